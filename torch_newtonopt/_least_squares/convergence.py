"""Whether the parameters of a least-squares fit have their digits.

A small gradient does not show that: in a narrow valley it is tiny far from the minimum. The
undamped Gauss–Newton step ``d = −(JᵀJ)⁻¹g`` does, as it estimates the way that is left.

The residuals' rounding is about ``ε ‖J diag(x)‖``, unless some ``xᵢ`` is an offset that the model
subtracts exactly. So that figure may excuse a step that has failed, but never one that is untried.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._batch.rows import (
    Flag,
    Number,
    any_,
    column,
    inner,
    magnitude,
    maximum,
    norm,
    numbers,
    read,
    sqrt,
    where,
)
from .._objectives.point import Point, rounding_noise
from .._rounding import SHORT_FORMULA
from .model import Model
from .solvers.direct import Triangular

# Relative steps: one that is not worth taking, and one that is small if no more can be had.
_NEGLIGIBLE = {torch.float32: 1e-7, torch.float64: 1e-12}
_SMALL = {torch.float32: 1e-3, torch.float64: 1e-7}
_FLOOR = 16  # times the residuals' rounding: what is left of them in an exact fit
# Times the noise of the loss: the falls, by the whole step and by one parameter's own, that a
# stalled run cannot be expected to find.
_HIDDEN_FALL, _HIDDEN_FALL_OF_ONE = 1e3, 1e2
# A column has merged with the others if its pivot has lost six digits, from one that lay three
# digits above the factorisation's resolution.
_PIVOT_LOSS, _CLEAR_PIVOT = 1e-6, 1e3
_DEPENDENT = 2 / 3  # the power of eps below which a pivot shows a free direction
# A parameter whose whole value moves the residuals by more than this many times their largest norm
# is mostly an offset.
_OFFSET = 100


class Verdict(NamedTuple):
    converged: Flag
    converged_if_stalled: Flag


@dataclass
class FitRecords:
    """The largest values that a run has seen."""

    columns: Tensor | None = None  # the diagonal of JᵀJ
    largest_x: Tensor | None = None  # |x|
    pivots: Tensor | None = None  # in order of size
    misfit: Number = 0.0  # the norm of the weighted residuals

    def without_offsets(self, effects: Tensor) -> Tensor:
        """How far each parameter's size moves the residuals, from how far its whole value does."""
        misfit = column(self.misfit, effects)
        return effects.where(effects <= _OFFSET * misfit, misfit)


@dataclass
class RoundingLimits:
    """What can be told apart at one point."""

    misfit: Number  # the norm of the weighted residuals
    rounding: Number  # how far the parameters' rounding may move them
    vanished: Flag  # they are zero, on the scale of the run
    free: Flag  # some direction has no effect on them
    pivots: Tensor | None  # of a small fit: each column's sine to those before it, in order of size
    sizes: Tensor  # |x|, without offsets
    invisible: Tensor  # the moves of the parameters that are lost in rounding
    negligible: float  # the share of its size by which a parameter's move is not worth making

    def excess(self, step: Tensor, share: float | None = None) -> Tensor:
        """``[starts, 1]``: zero or less if no parameter moves by more than that share."""
        allowed = torch.add(self.invisible, self.sizes, alpha=share or self.negligible)
        return (step.abs() - allowed).amax(1, keepdim=True)


def rounding_limits(point: Point, model: Model, records: FitRecords) -> RoundingLimits:
    """It also brings the records up to date."""
    eps, lengths, value = point.eps, model.columns.sqrt(), point.x.abs().to(model.columns)
    effects, pivots = lengths * value, _pivots(model, lengths)
    wanted = [_row_norms(model.residuals * model.scales), _row_norms(effects)]
    if pivots is not None:  # a column of zeros has a pivot of zero, and a curvature of its own
        wanted.append((pivots < eps**_DEPENDENT).sum(1, True) > (lengths == 0).sum(1, True))
    misfit, extent, *free = read(*wanted)
    records.misfit = maximum(
        where(misfit > 0, misfit, sqrt(2 * magnitude(point.loss))), records.misfit
    )
    records.columns = _larger(records.columns, model.columns)
    records.largest_x = largest_x = _larger(records.largest_x, value)
    records.pivots = None if pivots is None else _larger(records.pivots, pivots)
    effects = records.without_offsets(effects)
    unseen = (_row_norms(effects) / lengths).nan_to_num_(0.0, 0.0)
    invisible = (
        torch.add(value, unseen, alpha=SHORT_FORMULA).add_(largest_x, alpha=eps**0.5).mul_(eps)
    )
    return RoundingLimits(
        misfit,
        SHORT_FORMULA * eps * extent,
        _vanished(misfit, eps, model, records),
        free[0] > 0 if free else False,
        pivots,
        torch.fmin(value, effects / lengths),
        invisible,
        _NEGLIGIBLE[point.precision],
    )


def _row_norms(values: Tensor) -> Tensor:
    return torch.linalg.vector_norm(values, dim=1, keepdim=True)


def _larger(old: Tensor | None, new: Tensor) -> Tensor:
    return new if old is None else torch.maximum(old, new)


def _pivots(model: Model, lengths: Tensor) -> Tensor | None:
    if not isinstance(model.system, Triangular):
        return None
    pivots = model.system.matrix.diagonal(dim1=1, dim2=2)
    return (
        torch.addcmul(model.diagonal, pivots, pivots)
        .sqrt_()
        .div_(lengths)
        .nan_to_num_(0.0)
        .sort()[0]
    )


def _vanished(misfit: Number, eps: float, model: Model, records: FitRecords) -> Flag:
    """At a singular minimum at zero, ``x`` only halves with each step, and never settles."""
    most = _OFFSET * math.sqrt(model.columns.shape[1]) * records.misfit
    if model.partial or not any_(misfit <= eps**1.5 * most):
        return False
    assert records.largest_x is not None
    effects = records.without_offsets(model.columns.sqrt() * records.largest_x)
    return (misfit <= eps**1.5 * norm(effects)) & (numbers(model.diagonal.amax(1)) == 0)


def judge(
    point: Point,
    model: Model,
    digits: RoundingLimits,
    best_pivots: Tensor | None,
    fixed: Tensor,
    least: Tensor,
) -> Verdict:
    """``least`` is a damping that keeps the directions without curvature from running off."""
    g, noise, dtype = point.grad.to(fixed), rounding_noise(point), point.precision
    resolution = max(model.system.resolution, (SHORT_FORMULA * point.eps) ** 2)
    least, floor = torch.add(least, model.columns, alpha=resolution), _FLOOR * digits.rounding

    def stationary() -> Flag:
        """``max gᵢ²/Hᵢᵢ``, which is twice the best fall along one axis, is lost in rounding."""
        best = numbers((g.square() / (model.columns + least + fixed)).amax(1))
        return best <= _HIDDEN_FALL_OF_ONE * noise + floor * floor

    if not model.system.exact:
        if not any_(stationary()):
            return Verdict(False, False)
        least = least.amax(1, keepdim=True).expand_as(least)
    d = model.system.factor(fixed, least, thorough=True).solve(g)
    fall, beyond_small, beyond_negligible = read(
        inner(g, d), digits.excess(d, _SMALL[dtype]), digits.excess(d)
    )
    fall, small = magnitude(0.5 * fall), (beyond_small <= 0) | digits.vanished
    settled = (beyond_negligible <= 0) | digits.vanished
    settled = settled | (small & (fall <= noise) & (dtype is torch.float64))
    unprofitable = small | (fall <= _HIDDEN_FALL * noise + floor * floor)
    if not model.system.exact:  # d may fall short, so it counts only beside the real gradient
        return Verdict(False, unprofitable)
    if digits.pivots is None or best_pivots is None or model.partial:
        return Verdict(settled, unprofitable | stationary())  # the matrix need not determine x
    determined = (digits.misfit <= floor) | digits.vanished
    determined = determined | _keeps_rank(digits.pivots, best_pivots, resolution)
    return Verdict(settled & determined, unprofitable & determined)


def _keeps_rank(pivots: Tensor, best: Tensor, resolution: float) -> Flag:
    """No two terms have merged, and no parameter has run off to a plateau."""
    lost = (pivots < _PIVOT_LOSS * best) & (best > _CLEAR_PIVOT * resolution**0.5)
    return numbers(lost.any(1)) == 0
