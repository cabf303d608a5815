"""The one loop that runs every method, on one start or on many."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ._objectives.base import Objective, Point
from ._result import CODES, COUNTERS, RUNNING, STATUSES, Result, Status
from ._rows import (
    Collector,
    Flag,
    Number,
    all_,
    any_,
    dot,
    finite,
    magnitude,
    not_,
    positive,
    survivors,
    take,
    where,
)
from ._rule import Direction, Rule, Step, steepest
from ._searches.base import LineSearch, rounding_noise

# Steps in a row that may change neither the loss nor the gradient norm beyond rounding.
PATIENCE = 20


@dataclass(frozen=True)
class Limits:
    max_iter: int
    max_eval: int | None
    grad_tol: float
    target_loss: float | None


@dataclass(frozen=True)
class Method:
    """A direction rule, a line search and the conditions to stop."""

    rule: Rule[Any]
    search: LineSearch[Any]
    lr: float
    limits: Limits


@dataclass
class Watch:
    """What the loop knows about the progress of each start."""

    ceiling: Number  # the first loss on these data
    loss: Number  # the loss and gradient norm at the last real progress
    grad_norm: Number
    idle: Number = 0.0  # steps since then; infinite once no step can be found
    fresh: Flag = True  # no step has been taken since the memory was empty

    @classmethod
    def at(cls, point: Point, fresh: Flag = True) -> "Watch":
        return cls(point.loss, point.loss, point.grad_norm, fresh=fresh)

    def update(self, old: Point, new: Point) -> None:
        noise = rounding_noise(old)
        active = magnitude(new.loss - old.loss) > noise
        if not all_(active):
            active = active | (new.loss < self.loss - noise)
            active = active | (new.grad_norm < 0.999 * self.grad_norm)
        self.loss = where(active, new.loss, self.loss)
        self.grad_norm = where(active, new.grad_norm, self.grad_norm)
        self.idle = where(active, 0.0, self.idle + 1)


@dataclass
class State:
    """All that a run needs to go on."""

    point: Point
    rule: Any
    search: Any
    watch: Watch

    @classmethod
    def at(cls, point: Point, method: Method) -> "State":
        return cls(point, method.rule.Memory(), method.search.Memory(), Watch.at(point))

    def rebase(self, point: Point, method: Method) -> None:
        """Go on from ``point`` after the data or the weights have changed."""
        self.point, self.watch = point, Watch.at(point, self.watch.fresh)
        method.rule.rebase(self.rule)
        method.search.rebase(self.search)


@dataclass
class Outcome:
    point: Point
    status: Number


def run(
    method: Method,
    objective: Objective,
    state: State,
    goal: Callable[[Tensor], Flag] | None = None,
    observe: Callable[[Point], None] | None = None,
) -> Outcome:
    """Iterate until every start has stopped. Starts that stop leave the batch.

    With one start, ``state`` holds the last accepted point at all times, also after an exception.
    """
    outcomes = Collector(Outcome(state.point, RUNNING), state.point.x)
    rows: Tensor | None = None
    steps: Number = 0.0
    while True:
        stalled = state.watch.idle >= PATIENCE
        status = stop_reason(method.limits, objective, state.point, steps, stalled, goal)
        running = status == RUNNING
        if not all_(running):
            outcomes.put(Outcome(state.point, status), not_(running), rows)
            if not any_(running):
                return outcomes.collect()
            keep = survivors(running)
            state, steps = take(state, keep, in_place=True), take(steps, keep)
            objective = objective.take(keep)
            rows = keep if rows is None else rows[keep]
        moved = _iterate(method, objective, state)
        steps = steps + moved
        if observe is not None and any_(moved):
            observe(state.point)


def _iterate(method: Method, objective: Objective, state: State) -> Flag:
    """Try one step. A start that fails forgets its memory, and stalls if it had none."""
    rule, search, old, watch = method.rule, method.search, state.point, state.watch
    direction = rule.direction(state.rule, old, objective)
    direction, slope = _descending(direction, old, rule.guarded)
    first = search.first_length(state.search, method.lr * direction.length)
    new, length = search.run(state.search, objective, old, direction, slope, first, watch.ceiling)
    moved = length > 0
    if any_(moved):
        state.point = new
        objective.tally.add("n_iter", moved)
        step = Step(old, new, direction.vector, slope, first, length)
        rule.update(state.rule, step)
        search.update(state.search, step)
        watch.update(old, new)
    failed: Flag = False
    if not all_(moved):
        # A search that the budget cut short says nothing about the direction.
        failed = not_(moved | objective.spent())
        if any_(failed):
            watch.idle = where(failed & watch.fresh, math.inf, where(failed, 0.0, watch.idle))
            rule.reset(state.rule, failed)
            search.reset(state.search, failed)
    watch.fresh = failed | (watch.fresh & not_(moved))
    return moved


def _descending(direction: Direction, point: Point, guarded: bool) -> tuple[Direction, Number]:
    """The direction and its slope, with the gradient in place of one that is of no use."""
    slope = dot(point.grad, direction.vector)
    usable = positive(-slope * direction.length)
    if not guarded or all_(usable):
        return direction, slope
    safe = steepest(point)
    direction = Direction(
        where(usable, direction.vector, safe.vector),
        where(usable, direction.length, safe.length),
        direction.steepest | not_(usable),
    )
    return direction, where(usable, slope, -point.grad_norm * point.grad_norm)


def stop_reason(
    limits: Limits,
    objective: Objective,
    point: Point,
    steps: Number,
    stalled: Flag,
    goal: Callable[[Tensor], Flag] | None,
) -> Number:
    """The code of each start's status, or ``RUNNING``."""
    reached: Flag = limits.target_loss is not None and point.loss <= limits.target_loss
    if goal is not None:
        reached = reached | goal(point.x)
    status: Number = RUNNING
    for flag, reason in (  # a later reason overrides an earlier one
        (steps >= limits.max_iter, Status.ITERATION_LIMIT),
        (objective.spent(), Status.EVALUATION_LIMIT),
        (stalled, Status.STALLED),
        (point.grad_norm <= limits.grad_tol, Status.CONVERGED),
        (reached, Status.TARGET_REACHED),
        (not_(finite(point.loss + point.grad_norm)), Status.NON_FINITE),
    ):
        if flag is not False and any_(flag):
            status = where(flag, CODES[reason], status)
    return status


def report(outcome: Outcome, objective: Objective, shape: torch.Size | None = None) -> Result:
    """The outcome of a single start, for the user."""
    point = outcome.point
    counts: dict[str, Any] = {name: int(objective.tally.get(name)) for name in COUNTERS}
    x = point.x[0] if shape is None else point.x.view(shape)
    status = STATUSES[int(outcome.status)]
    return Result(x, float(point.loss), float(point.grad_norm), status, **counts)
