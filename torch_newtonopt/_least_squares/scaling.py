"""The diagonal ``D`` of the damping, and the least damping that a fit can do with.

``D ∝ 1/size²`` charges for relative changes, so a parameter whose column fades cannot run off. A
parameter's size is its largest value so far, with two exceptions. An offset, such as a Unix time,
is worth only the change that would move the residuals by their own norm. A start at or near zero
is worth its own Gauss–Newton step.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._batch.rows import Flag, Number, any_, column, flags, numbers, where
from .._objectives.point import Point
from .convergence import FitRecords
from .geodesic import Probe
from .model import Model

_TINY = 1e3  # a parameter's own step, over a size that is no scale
_FADED = 1e15  # times the size, or 1: a longer step comes from a column that has all but vanished
_TRIED_SHARE, _BORNE_OUT = 0.1, 0.5  # of that step, and of the fall that the model expects there
_RETRY = 1e4  # the growth of a column's square after which a step that failed is tried again
_DEPENDENT = 2 / 3  # the power of eps below which a pivot shows a free direction
_DRIFT = 1e-4  # of the parameters' sizes: what the gradient's rounding may add to one step


@dataclass
class Sizes(FitRecords):
    typical: Tensor | None = None  # for a parameter that began near zero, its own step squared
    refuted: Tensor | None = None  # the entry of columns at which that step last failed
    # The parameters that stay for one step while a tiny one grows, which gives them their columns.
    waiting: Tensor | None = None


def note_tiny_starts(sizes: Sizes, point: Point, probe: Probe) -> None:
    """A tiny amplitude and the rate that it hides both ask for huge steps. A call tests each."""
    columns, largest_x = sizes.columns, sizes.largest_x
    assert columns is not None
    assert largest_x is not None
    steps = (-point.grad / columns).nan_to_num_(0.0, 0.0, 0.0)
    if sizes.typical is None:
        sizes.typical = steps.square().where(largest_x == 0, 0)
    if sizes.refuted is None:
        sizes.refuted = torch.zeros_like(columns)
    size = torch.maximum(largest_x, sizes.typical.sqrt())
    suspects = (steps.abs() > _TINY * size) & (columns > _RETRY * sizes.refuted)
    suspects &= steps.abs() < _FADED * size.clamp_min(1)
    if not suspects.any():
        return
    grown = torch.zeros_like(suspects)
    for i in suspects.any(0).nonzero().view(-1).tolist():
        axis = suspects & (torch.arange(steps.shape[1], device=steps.device) == i)
        step = steps.where(axis, 0)
        rise = column(probe(step, _TRIED_SHARE, flags(axis.any(1)))[1], steps)
        real = rise < _BORNE_OUT * _TRIED_SHARE * point.grad * step
        grown |= axis & real
        sizes.typical = step.square().where(axis & real, sizes.typical)
        sizes.refuted = columns.where(axis & ~real, sizes.refuted)
    if any_(found := flags(grown.any(1))):
        waiting = ~grown & found
        sizes.waiting = waiting if sizes.waiting is None else sizes.waiting | waiting


def damping_metric(scaling: str, sizes: Sizes) -> tuple[Tensor, Tensor]:
    """The diagonal of ``D``, and the largest ``Dᵢᵢ sizeᵢ²`` of each start."""
    columns, largest_x = sizes.columns, sizes.largest_x
    assert columns is not None
    assert largest_x is not None
    squares = largest_x.square()
    squares = squares if sizes.typical is None else torch.maximum(squares, sizes.typical)
    if scaling == "none":
        return torch.ones_like(columns), squares.amax(1, keepdim=True)
    largest = columns.amax(1, keepdim=True)
    columns = columns.where(columns > 0, largest).where(largest > 0, 1)
    extent = sizes.without_offsets((columns * squares).sqrt_()).amax(1, keepdim=True).square_()
    if scaling == "columns":
        return columns, extent
    return torch.maximum(columns, (extent / squares).nan_to_num(0.0, 0.0)), extent


def damping_against_drift(point: Point, model: Model, extent: Tensor) -> Number:
    """Along a free direction the gradient is rounding, ``ε‖r‖``, which a tiny ``λ`` magnifies."""
    if (pivots := model.pivots) is None:
        return 0.0
    dependent = (pivots < point.eps**_DEPENDENT).sum(1) > (model.columns == 0).sum(1)
    free: Flag = flags(dependent)
    if not any_(free):
        return 0.0
    least = point.eps * model.misfit / (_DRIFT * extent.sqrt())
    return where(free, numbers(least.nan_to_num_(0.0, 0.0)), 0.0)
