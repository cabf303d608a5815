"""The diagonal ``D`` of the damping, and the least damping that a fit can do with.

``D ∝ 1/size²`` charges for relative changes, so a parameter whose column fades cannot run off. A
parameter's size is its largest value so far, with two exceptions. An offset, such as a Unix time,
is worth only the change that would move the residuals by their own norm. A start at or near zero
is worth its own Gauss–Newton step.
"""

import torch
from torch import Tensor

from .._batch.rows import Number, divide, flags, where
from .._objectives.point import Point
from .._rounding import LONG_SUM
from .convergence import RoundingLimits, without_offsets
from .linearization import DenseJacobian
from .model import Model
from .probe import Probe
from .state import LevenbergMarquardtMemory as Memory

_TINY = 1e3  # a parameter has started near zero if its own step, −gᵢ/‖Jᵢ‖², is this times its size
_HIDES_OTHERS = 1e6  # the same ratio, from which the others' columns say nothing about their steps
# A call tries the first share of that step, and must gain the second share of what it predicts.
_TRIED_SHARE, _BORNE_OUT = 0.1, 0.5
_RETRY = 1e4  # the growth of a column's square after which a step that failed is tried again
_DRIFT = 1e-4  # of the parameters' sizes: what the gradient's rounding may add to one step


def note_tiny_starts(memory: Memory, point: Point, model: Model, probe: Probe) -> None:
    """Find the parameters that have started far below their size, and note it in ``memory``.

    An amplitude of 1e-10 and the rate that it hides both ask for huge steps. A call for each
    shows that only the amplitude's step is real. The other parameters wait until it has been taken.
    """
    columns, largest_x = memory.largest_columns, memory.largest_x
    assert columns is not None
    assert largest_x is not None
    if memory.waiting is not None and not memory.waiting.any():
        memory.waiting = None
    if memory.retry_above is None:
        memory.retry_above = torch.zeros_like(columns)
    if memory.squared_sizes is None:
        columns = memory.largest_columns = _without_rounding(columns, point, model)
        own_steps = (point.grad / columns).nan_to_num_(0, 0, 0)
        memory.squared_sizes = own_steps.square_().where(largest_x == 0, 0)
    size = torch.maximum(largest_x, memory.squared_sizes.sqrt())
    suspects = point.grad.abs() > (columns * size).mul_(_TINY)
    if not suspects.logical_and_(columns > memory.retry_above).any():
        return
    memory.largest_columns = _without_rounding(columns, point, model)
    suspects &= memory.largest_columns == columns
    steps = -point.grad / columns
    proved = torch.zeros_like(suspects)
    for i in suspects.any(0).nonzero().view(-1).tolist():
        axis = suspects & (torch.arange(steps.shape[1], device=steps.device) == i)
        step = steps.where(axis, 0)
        increase = probe(step, _TRIED_SHARE, flags(axis.any(1)))[1]
        proved |= axis & (increase < _BORNE_OUT * _TRIED_SHARE * point.grad * step)
    memory.squared_sizes = steps.square().where(proved, memory.squared_sizes)
    memory.retry_above = (_RETRY * columns).where(suspects & ~proved, memory.retry_above)
    hiding = proved & (steps.abs() > _HIDES_OTHERS * size)
    if hiding.any():
        waiting = ~proved & hiding.any(1, keepdim=True)
        memory.waiting = waiting if memory.waiting is None else memory.waiting | waiting


def _without_rounding(columns: Tensor, point: Point, model: Model) -> Tensor:
    """Return the squared lengths ``columns``, with the largest for those that are only rounding.

    A parameter without effect, such as a bias before BatchNorm, would ask for a step of ``1/eps``.
    Its column is tiny, but so is that of a parameter in small units. The gradient tells them apart:
    it equals ``Jᵀr``, unless each of the two is a rounding error of its own. This serves networks,
    as ``jacobians/idle.py`` has already set such columns of a fit to zero.
    """
    if model.partial or not model.network or not isinstance(model.jacobian, DenseJacobian):
        return columns
    tiny = columns < (LONG_SUM * point.eps) ** 2 * columns.sum(1, keepdim=True)
    residuals = model.residuals * model.scales
    gap = model.jacobian.transposed_times(residuals) - point.grad
    differs = gap.square() > point.eps * columns * residuals.square().sum(1, keepdim=True)
    return columns.amax(1, keepdim=True).where(tiny & differs, columns)


def damping_metric(scaling: str, memory: Memory) -> tuple[Tensor, Tensor]:
    """Return the diagonal of ``D``, and as ``[starts, 1]`` the largest size in its norm."""
    columns, size = memory.largest_columns, memory.largest_x
    assert columns is not None
    assert size is not None
    if memory.squared_sizes is not None:
        size = torch.maximum(size, memory.squared_sizes.sqrt())
    if scaling == "none":
        return torch.ones_like(columns), size.amax(1, keepdim=True)
    largest = columns.amax(1, keepdim=True)
    columns = columns.where(columns > 0, largest.masked_fill_(largest == 0, 1))
    extent = without_offsets(columns.sqrt().mul_(size), memory).amax(1, keepdim=True)
    if scaling == "columns":
        return columns, extent
    return torch.maximum(columns, (extent / size).square_().nan_to_num_(0.0, 0.0)), extent


def damping_against_drift(point: Point, limits: RoundingLimits, extent: Number) -> Number:
    """Return ``μ`` of the least damping, which is ``μ ‖Jᵢ‖ √Dᵢ`` for parameter ``i``.

    Along a direction that has no effect, the gradient is rounding, ``ε‖Jᵢ‖‖r‖``, which a tiny ``λ``
    magnifies. A faded column has as little of it, so a saturated unit keeps its long steps.
    """
    mu = divide(point.eps * limits.residual_norm, _DRIFT * extent)
    return where(limits.rank_deficient & (extent > 0), mu, 0.0)
