"""When a start stops, and with what result."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._batch.rows import (
    Flag,
    Number,
    all_,
    any_,
    finite,
    magnitude,
    not_,
    where,
)
from .._objectives.base import Objective
from .._objectives.point import Point, rounding_noise
from .._result import CODES, COUNTERS, RUNNING, STATUSES, Result, Status
from .convergence import at_rounding_limit, running_away, scaled_norm, vanishes

# A test of success besides the target loss, for the objective's starts at these points.
Goal = Callable[[Objective, Tensor], Flag]

GRAD_TOL = {torch.float32: 1e-5, torch.float64: 1e-8}
# Steps in a row that may change neither the loss nor the gradient norm beyond rounding.
PATIENCE = 20
# Steps in a row that may run away from the origin with a gradient that is within the tolerance.
_ESCAPES = 5
_PROGRESS = 0.999  # of the gradient norm: a smaller fall may be rounding
_REASONS = [  # a later one overrides an earlier one
    CODES[Status.ITERATION_LIMIT],
    CODES[Status.EVALUATION_LIMIT],
    CODES[Status.STALLED],
    CODES[Status.CONVERGED],
    CODES[Status.TARGET_REACHED],
    CODES[Status.NON_FINITE],
]


@dataclass(frozen=True)
class Limits:
    max_iter: int
    max_eval: int | None
    grad_tol: float
    target_loss: float | None
    loss_tol: float
    relative: bool  # grad_tol is the default, which shrinks with a small loss or large weights

    def gradient_tolerance(self, point: Point) -> float:
        return GRAD_TOL[point.precision] if self.relative else self.grad_tol


@dataclass
class Progress:
    """What the loop knows about the progress of each start."""

    ceiling: Number  # the first loss on these data
    loss: Number  # the loss and gradient norm at the last real progress
    grad_norm: Number
    idle: Number = 0.0  # steps since then; infinite once no step can be found
    fresh: Flag = True  # no step has been taken since the memory was empty
    escapes: Number = 0.0  # steps in a row that met the tolerance only by running away
    first_grad_norm: Number = math.inf  # on these data
    since_nan: Number = math.inf  # steps since a trial failed by its gradient alone
    cleared: Number = 0.0  # the directions along which the verdict has found nothing at this point

    @property
    def nan_gradient(self) -> Flag:
        return self.since_nan <= PATIENCE

    @classmethod
    def at(cls, point: Point, fresh: Flag = True) -> "Progress":
        return cls(
            point.loss, point.loss, point.grad_norm, fresh=fresh, first_grad_norm=point.grad_norm
        )

    def update(self, old: Point, new: Point, limits: Limits) -> None:
        noise, change = rounding_noise(old), magnitude(new.loss - old.loss)
        active = change > noise
        if not all_(active):
            active = active | (new.loss < self.loss - noise)
            active = active | (new.grad_norm < _PROGRESS * self.grad_norm)
        self.loss = where(active, new.loss, self.loss)
        self.grad_norm = where(active, new.grad_norm, self.grad_norm)
        self.idle = where(active, 0.0, self.idle + 1)
        if limits.loss_tol:
            self.idle = where(change <= limits.loss_tol * magnitude(old.loss), math.inf, self.idle)
        self.fresh, self.since_nan, self.cleared = False, self.since_nan + 1, 0.0
        grad_tol = limits.gradient_tolerance(new)
        if limits.relative and any_(small := new.grad_norm <= grad_tol):
            tight = scaled_norm(new.grad, new.x) <= grad_tol * magnitude(self.ceiling)
            self.escapes = where(small & tight & running_away(old, new), self.escapes + 1, 0.0)
        else:
            self.escapes = 0.0


@dataclass
class Outcome:
    point: Point
    status: Number
    nan_gradient: Flag = False  # at recent trials


def stop_reason(
    limits: Limits,
    objective: Objective,
    point: Point,
    steps: Number,
    stalled: Flag,
    first_loss: Number,
    goal: Goal | None,
    progress: Progress | None = None,
    verdict: Flag | None = None,
) -> Number:
    """The code of each start's status, or ``RUNNING``."""
    reached: Flag = limits.target_loss is not None and point.loss <= limits.target_loss
    if goal is not None:
        reached = reached | goal(objective, point.x)
    converged = point.grad_norm <= (grad_tol := limits.gradient_tolerance(point))
    if any_(converged) and not grad_tol:
        converged = converged & vanishes(point.grad)
    if limits.relative and verdict is not None:
        converged = stalled & verdict
    elif limits.relative and any_(converged):
        progress = progress or Progress(first_loss, point.loss, point.grad_norm)
        escaped = progress.escapes >= _ESCAPES
        small = converged & not_(escaped)
        converged = _confirmed(small, grad_tol, objective, point, stalled, progress)
        stalled = stalled | escaped
    status: Number = RUNNING
    undefined = not_(finite(point.loss + point.grad_norm))
    met = steps >= limits.max_iter, objective.spent(), stalled, converged, reached, undefined
    for flag, code in zip(met, _REASONS, strict=True):
        if flag is not False and any_(flag):
            status = where(flag, code, status)
    return status


def _confirmed(
    small: Flag,
    grad_tol: float,
    objective: Objective,
    point: Point,
    stalled: Flag,
    progress: Progress,
) -> Flag:
    """Which of the ``small`` gradients also meet the default tolerance at the problem's scale."""
    tolerance = grad_tol * magnitude(progress.ceiling)
    tight = scaled_norm(point.grad, point.x) <= tolerance
    # Near the origin, x does not show its scale: a gradient that was always this small may be far
    # from a minimum.
    settling = (point.grad_norm <= 0.5 * progress.first_grad_norm) & (progress.escapes == 0)
    undecided = small & stalled & not_(tight | objective.spent())
    limited = at_rounding_limit(objective, point, tolerance, undecided)
    return limited | (small & tight & (settling | stalled | vanishes(point.grad)))


def report(outcome: Outcome, objective: Objective, **details: Any) -> Result:
    """The outcome of a single start, for the user."""
    point = outcome.point
    counts: dict[str, Any] = {name: int(objective.counters.get(name)) for name in COUNTERS}
    status = STATUSES[int(outcome.status)]
    loss = float(objective.signed(point.loss))
    details["_nan_gradient"] = bool(outcome.nan_gradient)
    return Result(point.x[0], loss, float(point.grad_norm), status, **counts, **details)
