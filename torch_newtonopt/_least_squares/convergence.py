"""Whether the parameters of a least-squares fit have their digits.

A small gradient does not show that: in a narrow valley it is tiny far from the minimum. The
undamped Gauss–Newton step ``d = −(JᵀJ)⁻¹g`` does, as it estimates the way that is left.

The residuals' rounding is about ``ε ‖J diag(x)‖``, unless some ``xᵢ`` is an offset that the model
subtracts exactly. So that figure may excuse a step that has failed, but never one that is untried.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._batch.rows import Flag, Number, any_, dot, flags, magnitude, norm, not_, numbers
from .._objectives.point import Point, rounding_noise
from .model import Model

# Relative steps: one that is not worth taking, and one that is small if no more can be had.
_NEGLIGIBLE = {torch.float32: 1e-7, torch.float64: 1e-12}
_SMALL = {torch.float32: 1e-3, torch.float64: 1e-7}
_ROUNDINGS = 4  # of each parameter, in the arithmetic that gives a residual
_FLOOR = 16  # times the residuals' rounding: what is left of them in an exact fit
# Times the noise of the loss: the falls, by the whole step and by one parameter's own, that a
# stalled run cannot be expected to find.
_HIDDEN_FALL, _HIDDEN_FALL_OF_ONE = 1e3, 1e2
# A column has merged with the others if its pivot has lost six digits, from one that lay three
# digits above the factorisation's resolution.
_PIVOT_LOSS, _CLEAR_PIVOT = 1e-6, 1e3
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
    misfit: Tensor | None = None  # the norm of the residuals

    def without_offsets(self, effects: Tensor) -> Tensor:
        """How far each parameter's size moves the residuals, from how far its whole value does."""
        assert self.misfit is not None
        return effects.where(effects <= _OFFSET * self.misfit, self.misfit)

    def note(self, point: Point, model: Model) -> None:
        self.columns = _larger(self.columns, model.columns)
        self.largest_x = _larger(self.largest_x, point.x.abs().to(model.columns))
        self.misfit = _larger(self.misfit, model.misfit)
        self.pivots = _larger(
            self.pivots if self.pivots is None else self.pivots.sort()[0], model.pivots
        )


def _larger(old: Tensor | None, new: Tensor | None) -> Tensor | None:
    return new if old is None or new is None else torch.maximum(old, new)


def _rounding(effects: Tensor, point: Point) -> Tensor:
    return _ROUNDINGS * point.eps * effects.norm(dim=1, keepdim=True)


def rounding_of_residuals(point: Point, model: Model) -> Tensor:
    """How far the rounding of the parameters may move the weighted residuals."""
    return _rounding(model.columns.sqrt() * point.x.abs(), point)


def negligible(
    step: Tensor, point: Point, model: Model, records: FitRecords, share: float | None = None
) -> Flag:
    """Whether each parameter moves by at most a share of its size, or by rounding."""
    assert records.largest_x is not None
    share, lengths = share or _NEGLIGIBLE[point.precision], model.columns.sqrt()
    move, value = step.abs(), point.x.abs()
    size = torch.fmin(value, records.without_offsets(value * lengths) / lengths)
    small = move <= share * size + point.eps * value + point.eps**1.5 * records.largest_x
    unseen = (move * lengths <= _rounding(size * lengths, point)) & (lengths > 0)
    return flags((small | unseen).all(1)) | _vanished(point, model, records)


def _vanished(point: Point, model: Model, records: FitRecords) -> Flag:
    """At a singular minimum at zero, ``x`` only halves with each step, and never settles."""
    if records.largest_x is None or model.partial or model.diagonal.any():
        return False
    effects = records.without_offsets(model.columns.sqrt() * records.largest_x)
    return norm(model.residuals * model.scales) <= point.eps**1.5 * norm(effects)


def judge(
    point: Point, model: Model, records: FitRecords, fixed: Tensor, damping: Tensor, least: Tensor
) -> Verdict:
    """``least`` is the damping that keeps a free direction of the fit from drifting."""
    g, noise, dtype = point.grad.to(fixed), rounding_noise(point), point.precision
    resolution = max(model.system.resolution, (_ROUNDINGS * point.eps) ** 2)
    least = (resolution * model.columns + least).where(model.columns > 0, damping)
    rounding = numbers(rounding_of_residuals(point, model))
    floor = _FLOOR * rounding
    stationary = _no_parameter_descends(g, model.columns + least + fixed, noise, floor)
    if not model.system.exact:
        if not any_(stationary):
            return Verdict(False, False)
        least = least.amax(1, keepdim=True).expand_as(least)
    d = model.system.factor(fixed, least, thorough=True).solve(g)
    fall = magnitude(0.5 * dot(g, d))
    small = negligible(d, point, model, records, _SMALL[dtype])
    settled = negligible(d, point, model, records) | (
        small & (fall <= noise) & (dtype is torch.float64)
    )
    unprofitable = settled | small | (fall <= _HIDDEN_FALL * noise + floor * floor)
    if not model.system.exact:  # d may fall short, so it counts only beside the real gradient
        return Verdict(False, unprofitable)
    now, best = model.pivots, records.pivots
    if now is None or best is None or model.partial:  # the matrix need not determine the parameters
        return Verdict(settled, unprofitable | stationary)
    exact = norm(model.residuals * model.scales) <= floor
    determined = exact | _vanished(point, model, records) | _keeps_rank(now, best, resolution)
    return Verdict(settled & determined, unprofitable & determined)


def _no_parameter_descends(g: Tensor, curvature: Tensor, noise: Number, floor: Number) -> Flag:
    """``max gᵢ²/Hᵢᵢ``, which is twice the best fall along one axis, is lost in rounding."""
    best = (g.square() / curvature).amax(1, keepdim=True)
    return flags(best <= _HIDDEN_FALL_OF_ONE * noise + floor * floor)


def _keeps_rank(pivots: Tensor, best: Tensor, resolution: float) -> Flag:
    """No two terms have merged, and no parameter has run off to a plateau."""
    lost = (pivots < _PIVOT_LOSS * best) & (best > _CLEAR_PIVOT * resolution**0.5)
    return not_(flags(lost.any(1)))
