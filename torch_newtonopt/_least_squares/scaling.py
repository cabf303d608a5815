"""The diagonal ``D`` of the damping, and the least damping that a fit can do with.

``D ∝ 1/size²`` charges for relative changes, so a parameter whose column fades cannot run off. A
parameter's size is its largest value so far, with two exceptions. An offset, such as a Unix time,
is worth only the change that would move the residuals by their own norm. A start at or near zero
is worth its own Gauss–Newton step.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._batch.rows import Number, any_, divide, flags, mask, where
from .._objectives.point import Point
from .convergence import FitRecords, RoundingLimits
from .geodesic import Probe

# A parameter's own step, over a size that is no scale. One that would reverse its sign may only
# be making up for another parameter.
_TINY, _TINY_IF_REVERSED = 1e3, 1e5
_FADED = 1e15  # times the size, or 1: a longer step comes from a column that has all but vanished
_TRIED_SHARE, _BORNE_OUT = 0.1, 0.5  # of that step, and of the fall that the model expects there
_RETRY = 1e4  # the growth of a column's square after which a step that failed is tried again
_DRIFT = 1e-4  # of the parameters' sizes: what the gradient's rounding may add to one step


@dataclass
class Sizes(FitRecords):
    typical: Tensor | None = None  # for a parameter that began near zero, its own step squared
    refuted: Tensor | None = None  # what its entry of columns must exceed for another try
    # The parameters that stay for one step while a tiny one grows, which gives them their columns.
    waiting: Tensor | None = None


def note_tiny_starts(sizes: Sizes, point: Point, probe: Probe) -> None:
    """A tiny amplitude and the rate that it hides both ask for huge steps. A call tests each."""
    columns, largest_x = sizes.columns, sizes.largest_x
    assert columns is not None
    assert largest_x is not None
    if sizes.typical is None or sizes.refuted is None:
        sizes.refuted = torch.zeros_like(columns)
        if sizes.typical is None:
            sizes.typical = (
                (point.grad / columns).nan_to_num_(0, 0, 0).square_().where(largest_x == 0, 0)
            )
    size = torch.maximum(largest_x, sizes.typical.sqrt())
    suspects = point.grad.abs() > (columns * size).mul_(_TINY)
    if not (suspects := suspects.logical_and_(columns > sizes.refuted)).any():
        return
    steps = -point.grad / columns
    plausible = (steps * point.x >= 0) | (steps.abs() > _TINY_IF_REVERSED * size)
    plausible &= steps.abs() < _FADED * size.clamp_min(1)
    sizes.refuted = (_RETRY * columns).where(suspects & ~plausible, sizes.refuted)
    suspects &= plausible
    grown = torch.zeros_like(suspects)
    for i in suspects.any(0).nonzero().view(-1).tolist():
        axis = suspects & (torch.arange(steps.shape[1], device=steps.device) == i)
        step = steps.where(axis, 0)
        rise = probe(step, _TRIED_SHARE, flags(axis.any(1)))[1]
        real = rise < _BORNE_OUT * _TRIED_SHARE * point.grad * step
        grown |= axis & real
        sizes.typical = step.square().where(axis & real, sizes.typical)
        sizes.refuted = (_RETRY * columns).where(axis & ~real, sizes.refuted)
    if any_(found := flags(grown.any(1))):
        waiting = ~grown & mask(found, grown)
        sizes.waiting = waiting if sizes.waiting is None else sizes.waiting | waiting


def damping_metric(scaling: str, sizes: Sizes) -> tuple[Tensor, Tensor]:
    """The diagonal of ``D``, and as ``[starts, 1]`` the largest size in its norm."""
    columns, size = sizes.columns, sizes.largest_x
    assert columns is not None
    assert size is not None
    size = size if sizes.typical is None else torch.maximum(size, sizes.typical.sqrt())
    if scaling == "none":
        return torch.ones_like(columns), size.amax(1, keepdim=True)
    largest = columns.amax(1, keepdim=True)
    columns = columns.where(columns > 0, largest.masked_fill_(largest == 0, 1))
    extent = sizes.without_offsets(columns.sqrt().mul_(size)).amax(1, keepdim=True)
    if scaling == "columns":
        return columns, extent
    return torch.maximum(columns, (extent / size).square_().nan_to_num_(0.0, 0.0)), extent


def damping_against_drift(point: Point, digits: RoundingLimits, extent: Number) -> Number:
    """``μ`` of the least damping, ``μ ‖Jᵢ‖ √Dᵢ`` for parameter ``i``.

    Along a free direction the gradient is rounding, ``ε‖Jᵢ‖‖r‖``, which a tiny ``λ`` magnifies. A
    faded column has as little of it, so a saturated unit keeps the long steps that free it.
    """
    return where(
        digits.free & (extent > 0), divide(point.eps * digits.misfit, _DRIFT * extent), 0.0
    )
