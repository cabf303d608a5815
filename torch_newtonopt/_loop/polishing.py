"""Decides whether a point is a minimum, by taking Newton steps from it until they end.

A small gradient proves nothing, as its size depends on the units. Newton's step does not, and it
estimates the way that is left. The Hessian only proposes that step: real losses and gradients
decide whether it is taken. The steps end in one of four ways.

converged           The step is negligible, or it fails while rounding explains what it promised.
stalled             It fails although it promised more, or it leads to infinity or to a plateau.
running             The steps do not shrink, but they lower the loss: the minimum is far away.
evaluation limit    ``max_eval`` is used up.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._batch.records import Collector, only_where, select, take
from .._batch.rows import (
    Column,
    Flag,
    Number,
    add,
    all_,
    any_,
    clamp,
    column,
    divide,
    dot,
    finite,
    flags,
    indices,
    magnitude,
    maximum,
    measure,
    minimum,
    not_,
    numbers,
    sqrt,
    where,
)
from .._curvature.newton_step import NewtonStep, newton_step
from .._objectives.base import Objective
from .._objectives.point import Point, rounding_noise
from .._result import CODES, RUNNING, Status
from .._rounding import LONG_SUM, NEGLIGIBLE_MOVE, SHORT_FORMULA, SMALL_MOVE
from .convergence import running_away
from .plateau import on_plateau

_HIDDEN = 1e3  # times the rounding of the loss: a decrease that its cancelling terms may hide
# A loss that tends to zero can always fall by a share of itself. It has got there at this power of
# eps times the first loss, where residuals have one and a half times the digits of the dtype.
_VANISHED = 3
_CREEP = 1e-8  # of the loss: a smaller gain is that of saturated units, and no reason to go on
_WANDERED = 10  # the factor by which a parameter grows in a step that has lost its bearings
_LARGE_GRADIENT = 1 / 4  # the power of eps, times the loss, above which a gradient is tried too
# Toward a minimum each step is below this share of the last, and toward infinity it is not.
_SHRINKING, _MOST_SLOW_STEPS, _MOST_STEPS = 0.8, 2, 12

# A search ends where the slope is below the first share of that at its start. Where the loss is
# lost in rounding, the second share shows a decrease.
_FLAT, _EASED = 0.1, 0.5
_LEAST_GROWTH, _MOST_GROWTH, _CUT, _MOST_TRIALS = 2.0, 1e3, 0.1, 12
_BORNE_OUT = 4.0  # a decrease beyond this multiple of what the slopes allow is noise
_FAR, _ERRATIC = 1e3, 0.1  # a step in units of a parameter's size, and a relative change of a slope
# A slope that is only rounding takes few values, so one trial in three finds it unchanged.
_NUDGES = (1.0, -1.0, 0.7, -0.7, 0.4, -0.4)


@dataclass
class Origin:
    """Where a run began on the present data. The way from there gives each parameter a scale."""

    x: Tensor
    loss: Number


@dataclass
class Polished:
    point: Point
    status: Number
    refuted: Flag = False  # real losses have shown that the first point is no minimum


@dataclass
class _Landing:
    """The point that is tested for a plateau, with its Newton step."""

    point: Point
    newton: NewtonStep


@dataclass
class _End(Polished):
    landing: _Landing | None = None
    may_be_plateau: Flag = False


@dataclass
class _Steps:
    """The Newton steps of each start so far."""

    origin: Origin
    first_loss: Number  # before the first of them
    length: Number = math.inf  # of the last one, relative to the parameters' sizes
    slow: Number = 0.0  # how many were not much shorter than the one before
    running_away: Flag = False  # the last one
    landing: _Landing | None = None


def polish(objective: Objective, point: Point, origin: Origin) -> Polished:
    """Return where the Newton steps from ``point`` end, and the code of the status there."""
    end = _to_their_end(objective, point, origin)
    if end.landing is None:
        return Polished(end.point, end.status)
    point, newton = end.landing.point, end.landing.newton
    inexact = end.may_be_plateau & (newton.level > _rounding_of_x(point, newton))
    plateau = on_plateau(objective, point, newton, origin.x, _visible(point, newton), inexact)
    unconfirmed = where(objective.spent(), CODES[Status.EVALUATION_LIMIT], CODES[Status.STALLED])
    return Polished(end.point, where(plateau, unconfirmed, end.status), end.refuted | plateau)


def _to_their_end(objective: Objective, point: Point, origin: Origin) -> _End:
    """Take Newton steps until the status of every start is known, but for plateaus."""
    steps = _Steps(origin, point.loss)
    end, finished = _step(objective, point, steps, last=False)
    ends = Collector(end, point.x)
    rows: Column | None = None  # the starts that are still stepping, unless all are
    for count in range(2, _MOST_STEPS + 1):
        if all_(finished):
            break
        point = end.point
        if any_(finished):
            keep = indices(not_(finished))
            objective, point, steps = objective.take(keep), take(point, keep), take(steps, keep)
            rows = keep if rows is None else rows[keep]
        end, finished = _step(objective, point, steps, last=count == _MOST_STEPS)
        if any_(finished):
            ends.put(end, finished, rows)
    return ends.collect()


def _step(objective: Objective, point: Point, steps: _Steps, last: bool) -> tuple[_End, Flag]:
    """Take one Newton step. Return the point after it, and the starts whose status is now known."""
    origin, x = steps.origin, point.x
    if all_(objective.spent()):
        return _End(point, CODES[Status.EVALUATION_LIMIT], landing=steps.landing), True
    travel, gain = (x - origin.x).abs(), maximum(origin.loss - point.loss, 0.0)
    sizes = torch.maximum(x.abs(), travel)
    calls_before = objective.counters.get("n_eval")
    newton = newton_step(objective, point, travel, gain)
    if (idle := _without_effect(objective, point, newton, sizes)) is not None:
        newton = newton_step(objective, point, travel, gain, idle)
    # Without autograd's second derivatives, the step has taken evaluations that may have run out.
    cut_short = objective.spent() & (objective.counters.get("n_eval") > calls_before + 1)
    steps.landing = _latest(steps.landing, _Landing(point, newton))

    def within(shares: dict[torch.dtype, float], size: Tensor) -> Flag:
        allowed = shares[point.precision] * size + SHORT_FORMULA * point.eps * x.abs()
        return flags((newton.vector.abs() <= allowed).all(1))

    vanished = (gain > 0) & (magnitude(point.loss) <= point.eps**_VANISHED * magnitude(origin.loss))
    vanished = vanished & (newton.decrease <= LONG_SUM * point.eps * gain)
    vanished = vanished & not_(steps.running_away)
    settled = within(NEGLIGIBLE_MOVE, torch.minimum(x.abs(), travel))
    settled = settled | (within(SMALL_MOVE, travel) & (newton.decrease <= rounding_noise(point)))
    settled = ((settled & not_(newton.saddle)) | vanished) & not_(cut_short)

    length = numbers((newton.vector.abs() / sizes).nan_to_num_(0.0, math.inf).amax(1))
    steps.slow, steps.length = steps.slow + (length > _SHRINKING * steps.length), length
    # Without curvature the step is huge, but a loss can seldom lose more than its own size.
    first = minimum(divide(magnitude(point.loss) + gain, newton.decrease), 1.0)
    new, moved = _search(
        objective, point, newton.vector, where(first > 0, first, 1.0), not_(settled), gain
    )
    steps.running_away = where(moved, running_away(point, new), steps.running_away)

    hidden = (newton.decrease <= _hidden_decrease(point, newton)) & not_(steps.running_away)
    explained = within(SMALL_MOVE, sizes) | hidden
    gained = steps.first_loss - new.loss > _CREEP * newton.level
    gives_up = not_(moved) | (steps.slow >= _MOST_SLOW_STEPS) | last
    minimum_found = settled | (gives_up & explained & not_(moved & gained))
    new, fell = _down_the_gradient(objective, new, newton, minimum_found & not_(vanished))
    minimum_found, moved, gained = minimum_found & not_(fell), moved | fell, gained | fell

    status = where(moved & gained & not_(steps.running_away), RUNNING, CODES[Status.STALLED])
    status = where(minimum_found, CODES[Status.CONVERGED], status)
    out_of_calls = objective.spent() & not_(settled)
    status = where(out_of_calls, CODES[Status.EVALUATION_LIMIT], status)
    refuted = steps.first_loss - new.loss > _hidden_decrease(point, newton)
    may_be_plateau = (status != RUNNING) & not_(vanished | out_of_calls)
    end = _End(new, status, refuted, steps.landing, may_be_plateau)
    return end, settled | gives_up | out_of_calls


def _latest(old: _Landing | None, new: _Landing) -> _Landing:
    """Return the new landing, unless the steps have wandered far off without a visible gain."""
    if old is None:
        return new
    gained = old.point.loss - new.point.loss > _visible(new.point, new.newton)
    near = flags((new.point.x.abs() <= _WANDERED * old.point.x.abs()).all(1))
    return select(gained | near, new, old)


def _without_effect(
    objective: Objective, point: Point, newton: NewtonStep, sizes: Tensor
) -> Tensor | None:
    """Return the parameters whose slope is only rounding, or None if there are none.

    An offset that the loss removes again would take a step of ``1/eps``, where it wipes out the
    digits of the residuals, and the loss with them. A parameter in small units asks for such a step
    too, but its slope stays the same over a tiny part of that step.
    """
    slopes = point.grad.abs()
    unseen = slopes * sizes <= column(_HIDDEN * rounding_noise(point), sizes)
    suspects = unseen & (newton.alone > _FAR * sizes)
    if not any_(flags(suspects.any(1)) & not_(objective.spent())):
        return None
    nudge = (point.eps**0.5 * newton.alone).where(suspects, 0)
    idle = torch.zeros_like(suspects)
    for share in _NUDGES:
        asked = flags((suspects & ~idle).any(1)) & not_(objective.spent())
        near = only_where(asked, point, Objective.point, objective, point.x + share * nudge)
        idle |= suspects & ((near.grad - point.grad).abs() > _ERRATIC * slopes)
    return idle if idle.any() and not all_(objective.spent()) else None


def _visible(point: Point, newton: NewtonStep) -> Number:
    """Return the least change of the loss that is neither rounding nor creep."""
    return _CREEP * newton.level + rounding_noise(point)


def _rounding_of_x(point: Point, newton: NewtonStep) -> Number:
    """Return the loss that the rounding of ``x`` leaves in a fit that would be exact."""
    rounding = LONG_SUM * point.eps * point.x
    return dot(newton.stiffness * rounding, rounding)


def _hidden_decrease(point: Point, newton: NewtonStep) -> Number:
    """Return the decrease that may be lost in the loss's terms, or in the rounding of ``x``."""
    return _HIDDEN * LONG_SUM * point.eps * newton.level + _rounding_of_x(point, newton)


def _down_the_gradient(
    objective: Objective, point: Point, newton: NewtonStep, asked: Flag
) -> tuple[Point, Flag]:
    """Return a clearly lower point along a gradient that is still large, and who has found one.

    Beside a kink, as of a norm near zero, the curvature is huge and Newton's step says nothing.
    """
    least = _hidden_decrease(point, newton) + rounding_noise(point)
    asked = asked & (point.grad_norm > point.eps**_LARGE_GRADIENT * magnitude(point.loss))
    if not any_(asked := asked & (least > 0)):
        return point, False
    length = divide(divide(_BORNE_OUT * least, point.grad_norm), point.grad_norm)
    lower, _ = _search(objective, point, -point.grad, length, asked, 0.0, backtracks=False)
    fell = point.loss - lower.loss > least
    return select(fell, lower, point), fell


def _search(
    objective: Objective,
    start: Point,
    vector: Tensor,
    length: Number,
    going: Flag,
    gain: Number,
    backtracks: bool = True,
) -> tuple[Point, Flag]:
    """Search from ``length`` on for the ``going`` starts. Return the best points and who moved.

    A trial counts if it lowers the loss. If rounding hides the change, it counts if the slope has
    eased. Trials grow for as long as the slope has not, and are bisected once one is too long.
    ``gain`` is the run's decrease so far.
    """
    best, noise = start, rounding_noise(start)
    moved: Flag = False
    low: Number = 0.0
    high: Number = math.inf
    for _ in range(_MOST_TRIALS):
        if not any_(going := going & not_(objective.spent())):
            break
        x = add(start.x, length, vector)
        trial = only_where(going, start, Objective.point, objective, x)
        move, decrease = trial.x - start.x, start.loss - trial.loss
        near, far = (-slope for slope in measure((start.grad, move), (trial.grad, move)))
        no_higher = (trial.loss <= best.loss + noise) & finite(trial.loss + trial.grad_norm)
        lower = (decrease > noise) & (decrease <= _BORNE_OUT * maximum(near, far))
        eased = (magnitude(decrease) <= noise) & (magnitude(far) < _EASED * near)
        eased = eased & (-decrease <= gain)  # not even rounding may end a run above its first loss
        good = going & no_higher & (lower | eased)
        best, moved = select(good, trial, best), moved | good

        too_short = no_higher & (far > _FLAT * near)
        low, high = where(too_short, length, low), where(too_short, high, length)
        to_zero_slope = where(far < near, divide(near, near - far), math.inf)
        longer = length * clamp(to_zero_slope, _LEAST_GROWTH, _MOST_GROWTH)
        shorter = where(low > 0, sqrt(low * high), _CUT * high)
        length = where(finite(high), shorter, longer)
        going = going & not_((moved | (not backtracks)) & finite(high)) & flags(move.any(1))
    return best, moved
