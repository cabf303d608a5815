"""The reasons for a start to stop, and the result that it then reports."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._batch.rows import Flag, Number, all_, any_, finite, magnitude, not_, where
from .._objectives.base import Objective
from .._objectives.point import Point, rounding_noise
from .._result import CODES, COUNTERS, RUNNING, STATUSES, Result, Status
from .clock import Deadline
from .convergence import running_away, scaled_norm, vanishes

# A test of success besides the target loss, for the objective's starts at these points.
Goal = Callable[[Objective, Tensor], Flag]

GRAD_TOL = {torch.float32: 1e-5, torch.float64: 1e-8}
# A start stalls after this many steps in a row that change neither the loss nor the gradient norm
# beyond rounding.
MOST_IDLE_STEPS = 20
# It also stalls after this many steps in a row whose gradient is small only as x runs away.
_MOST_RUNAWAY_STEPS = 5
_LOWER_GRADIENT = 0.999  # of the last gradient norm: a smaller decrease may be rounding


@dataclass(frozen=True)
class Limits:
    """The options that say when to stop."""

    max_iter: int
    max_eval: int | None
    grad_tol: float
    target_loss: float | None
    loss_tol: float
    default_test: bool  # the user gave no grad_tol, so convergence allows for the problem's scale
    max_time: float | None = None

    def gradient_tolerance(self, point: Point) -> float:
        return GRAD_TOL[point.precision] if self.default_test else self.grad_tol


@dataclass(frozen=True)
class Budget:
    """The limits of one run, which says which of them has been hit.

    The objective keeps to ``max_eval`` by itself, since searches and rules call it too.
    """

    limits: Limits
    last_iteration: float  # the value of the counter n_iter at which max_iter is used up
    deadline: Deadline | None

    @classmethod
    def of(cls, limits: Limits, objective: Objective, began: float | None = None) -> "Budget":
        """Return the budget from now on. All starts of a batch begin at the same count.

        The time counts from the ``perf_counter`` reading ``began``, if that is given.
        """
        last_iteration = float(np.max(objective.counters.get("n_iter"))) + limits.max_iter
        if limits.max_time is None:
            return cls(limits, last_iteration, None)
        began = time.perf_counter() if began is None else began
        return cls(limits, last_iteration, Deadline(began + limits.max_time))

    def out_of_iterations(self, objective: Objective) -> Flag:
        return objective.counters.get("n_iter") >= self.last_iteration

    def status(self, objective: Objective, point: Point) -> Number:
        """Return the code of the limit that each start has hit, or ``RUNNING``."""
        late = self.deadline is not None and self.deadline.has_passed(objective, point.x)
        status = _set_status(late, Status.TIME_LIMIT, RUNNING)
        status = _set_status(self.out_of_iterations(objective), Status.ITERATION_LIMIT, status)
        return _set_status(objective.spent(), Status.EVALUATION_LIMIT, status)


def _set_status(flag: Flag, status: Status, code: Number) -> Number:
    """Return ``code``, but that of ``status`` for the flagged starts."""
    return where(flag, CODES[status], code) if any_(flag) else code


@dataclass
class Progress:
    """What the loop knows about the progress of each start. Its fields are stored."""

    first_loss: Number  # on the present data
    loss: Number  # the loss and the gradient norm after the last step that changed either
    grad_norm: Number
    idle_steps: Number = 0.0  # the steps since then; infinite once no step can be found
    empty_memory: Flag = True  # no step has been taken since the memory was emptied
    runaway_steps: Number = 0.0  # steps in a row that met the tolerance only by running away
    first_grad_norm: Number = math.inf  # on the present data
    steps_since_nan: Number = math.inf  # since a trial failed by its gradient alone
    first_x: Tensor | None = None  # on the present data; None in the files of older releases
    verdict: Number = RUNNING  # the code of the status that it gave at this point, if it has one

    @classmethod
    def at(cls, point: Point, empty_memory: Flag = True) -> "Progress":
        loss, norm = point.loss, point.grad_norm
        return cls(loss, loss, norm, 0.0, empty_memory, first_grad_norm=norm, first_x=point.x)

    @property
    def stalled(self) -> Flag:
        return self.idle_steps >= MOST_IDLE_STEPS

    @property
    def nan_gradient(self) -> Flag:
        """Whether a recent trial had a lower loss, but no finite gradient."""
        return self.steps_since_nan <= MOST_IDLE_STEPS

    def note_nan_gradient(self, flag: Flag) -> None:
        self.steps_since_nan = where(flag, 0.0, self.steps_since_nan)

    def update(self, old: Point, new: Point, limits: Limits) -> None:
        """Take in a step from ``old`` to ``new``."""
        noise, change = rounding_noise(old), magnitude(new.loss - old.loss)
        active = change > noise
        if not all_(active):
            active = active | (new.loss < self.loss - noise)
            active = active | (new.grad_norm < _LOWER_GRADIENT * self.grad_norm)
        self.loss = where(active, new.loss, self.loss)
        self.grad_norm = where(active, new.grad_norm, self.grad_norm)
        self.idle_steps = where(active, 0.0, self.idle_steps + 1)
        if limits.loss_tol:
            too_small = change <= limits.loss_tol * magnitude(old.loss)
            self.idle_steps = where(too_small, math.inf, self.idle_steps)
        self.empty_memory, self.verdict = False, RUNNING
        self.steps_since_nan = self.steps_since_nan + 1
        grad_tol = limits.gradient_tolerance(new)
        if limits.default_test and any_(small := new.grad_norm <= grad_tol):
            tight = scaled_norm(new.grad, new.x) <= grad_tol * magnitude(self.first_loss)
            runs_away = small & tight & running_away(old, new)
            self.runaway_steps = where(runs_away, self.runaway_steps + 1, 0.0)
        else:
            self.runaway_steps = 0.0


@dataclass
class Outcome:
    """Where each start has stopped, and the code of its status."""

    point: Point
    status: Number
    nan_gradient: Flag = False  # at recent trials
    awaits_verdict: Flag = False  # the status is only a claim so far


def stop_reason(
    budget: Budget,
    objective: Objective,
    point: Point,
    progress: Progress,
    goal: Goal | None,
    converged_if_stalled: Flag | None = None,
) -> Outcome:
    """Return each start's reason to stop at ``point``, or ``RUNNING``.

    ``converged_if_stalled`` comes from a rule that has a test of its own, which then replaces the
    default test on the gradient.
    """
    limits, stalled = budget.limits, progress.stalled
    converged = small = point.grad_norm <= (grad_tol := limits.gradient_tolerance(point))
    asks: Flag = False
    if not limits.default_test:
        converged = small & vanishes(point.grad) if any_(small) and not grad_tol else small
    elif converged_if_stalled is not None:
        asks = converged = stalled & converged_if_stalled
    else:
        ran_away = progress.runaway_steps >= _MOST_RUNAWAY_STEPS
        converged = any_(small) and small & not_(ran_away) & _small_at_scale(point, progress)
        # A stall may be the rounding at a minimum, unless it is the end that loss_tol asks for.
        asks = converged | (stalled & not_(ran_away) & (small | (not limits.loss_tol)))
        stalled = stalled | ran_away
    status = _set_status(stalled, Status.STALLED, budget.status(objective, point))
    status = _set_status(converged, Status.CONVERGED, status)
    if limits.default_test and any_(known := progress.verdict != RUNNING):
        status, asks = where(known, progress.verdict, status), asks & not_(known)
    reached = reached_target(limits, objective, point, goal)
    undefined = not_(finite(point.loss + point.grad_norm))
    status = _set_status(
        undefined, Status.NON_FINITE, _set_status(reached, Status.TARGET_REACHED, status)
    )
    return Outcome(point, status, progress.nan_gradient, asks & not_(reached | undefined))


def reached_target(limits: Limits, objective: Objective, point: Point, goal: Goal | None) -> Flag:
    reached: Flag = limits.target_loss is not None and point.loss <= limits.target_loss
    return reached if goal is None else reached | goal(objective, point.x)


def _small_at_scale(point: Point, progress: Progress) -> Flag:
    """Return which gradients are small for the size of x and of the loss, and have become so."""
    tolerance = GRAD_TOL[point.precision] * magnitude(progress.first_loss)
    tight = scaled_norm(point.grad, point.x) <= tolerance
    settling = (point.grad_norm <= 0.5 * progress.first_grad_norm) & (progress.runaway_steps == 0)
    return (tight & settling) | vanishes(point.grad)


def overturned(limits: Limits, outcome: Outcome, real: Point) -> Flag:
    """Return whether a success on compiled code is lost with the values of a real call."""
    claimed, grad_tol = outcome.point, limits.gradient_tolerance(real)
    lost = outcome.status == CODES[Status.CONVERGED]
    lost &= (claimed.grad_norm <= grad_tol) & not_(real.grad_norm <= grad_tol)
    if limits.target_loss is None:
        return lost
    return lost | ((claimed.loss <= limits.target_loss) & not_(real.loss <= limits.target_loss))


def report(outcome: Outcome, objective: Objective, **details: Any) -> Result:
    """Return the outcome of a single start as the user's ``Result``."""
    point = outcome.point
    counts: dict[str, Any] = {name: int(objective.counters.get(name)) for name in COUNTERS}
    status = STATUSES[int(outcome.status)]
    loss = float(objective.signed(point.loss))
    details["_nan_gradient"] = bool(outcome.nan_gradient)
    return Result(point.x[0], loss, float(point.grad_norm), status, **counts, **details)
