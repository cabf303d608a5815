"""The one loop that runs every method, on one start or on many."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from .._batch.records import Collector, alone, placed, select, shallow_copy, survivors, take
from .._batch.rows import (
    Column,
    Flag,
    Number,
    all_,
    any_,
    dot,
    finite,
    flags,
    for_each,
    indices,
    not_,
    positive,
    where,
)
from .._objectives.base import Objective
from .._objectives.bounded import within
from .._objectives.compiled import Compiled
from .._objectives.domains import Box
from .._objectives.plain import PlainObjective
from .._objectives.point import Point
from .._result import CODES, RUNNING, Status
from .._tracing.compiled import Programs
from .rule import Direction, Rule, Step, steepest
from .searches.base import LineSearch
from .searches.line import Found, Line
from .stopping import PATIENCE, Goal, Limits, Outcome, Progress, stop_reason

_FEW, _FEW_COMPILED = 4, 12  # starts
_LEAST_COMPILED = 16  # evaluations; a smaller budget would go to the calls that trace and confirm


@dataclass(frozen=True)
class Method:
    """A direction rule, a line search and the conditions to stop."""

    rule: Rule[Any]
    search: LineSearch[Any]
    lr: float
    limits: Limits
    maximize: bool = False
    compile: bool = False
    box: Box | None = None
    name: str = ""

    @property
    def compiles(self) -> bool:
        return self.compile and (self.limits.max_eval or math.inf) >= _LEAST_COMPILED

    def for_run(self, cache: dict[str, Any] | None = None) -> "Method":
        """The method of one run, or of one ``step``. ``cache`` is what outlives that."""
        return replace(self, rule=self.rule.for_run({} if cache is None else cache))

    def wrap(self, plain: PlainObjective, programs: Programs) -> Objective:
        """The objective with this method's bounds, and compiled if it asks for that."""
        return within(self.box, Compiled(plain, programs) if self.compiles else plain)

    def with_steps(self, count: int) -> "Method":
        return replace(self, limits=replace(self.limits, max_iter=count))


@dataclass
class State:
    """All that a run needs to go on."""

    point: Point
    rule: Any
    search: Any
    watch: Progress
    line: Line | None = None  # the searches that a batch has under way
    searching: Flag = False

    @classmethod
    def at(cls, point: Point, method: Method) -> "State":
        return cls(point, method.rule.Memory(), method.search.Memory(), Progress.at(point))

    def rebase(self, point: Point, method: Method) -> None:
        """Go on from ``point`` after the data or the weights have changed."""
        self.point, self.watch = point, Progress.at(point, self.watch.fresh)
        method.rule.rebase(self.rule)
        method.search.rebase(self.search)


def run(
    method: Method,
    objective: Objective,
    state: State,
    goal: Goal | None = None,
    observe: Callable[[Point], None] | None = None,
    departed: Callable[[Collector[Outcome]], None] | None = None,
    steps: Number = 0.0,
) -> Outcome:
    """Iterate until every start has stopped. ``departed`` hears whenever some leave the batch.

    With one start, ``state`` holds the last accepted point at all times, also after an exception.
    ``observe`` sees each of its points, and may raise ``StopIteration``.
    """
    outcomes = Collector(Outcome(state.point, RUNNING), state.point.x)
    rows: Column | None = None
    few = _few(method, len(state.point.x))
    while True:
        watch, verdict = state.watch, method.rule.verdict(state.rule)
        stalled, first = watch.idle >= PATIENCE, watch.ceiling
        status = stop_reason(
            method.limits, objective, state.point, steps, stalled, first, goal, watch, verdict
        )
        running = status == RUNNING
        if not all_(running):
            outcomes.put(Outcome(state.point, status, watch.nan_gradient), not_(running), rows)
            if not any_(running):
                return outcomes.collect()
            keep = survivors(running)
            state, steps = take(state, keep, in_place=True), take(steps, keep)
            objective = objective.take(keep)
            rows = keep if rows is None else rows[keep]
            if departed is not None:
                departed(outcomes)
            if rows.shape[0] <= few:
                break
        moved = _iterate(method, objective, state)
        steps = steps + moved
        if observe is not None and any_(moved):
            try:
                observe(state.point)
            except StopIteration:
                return Outcome(state.point, CODES[Status.STOPPED])
    for row in range(len(rows)):
        with objective.alone(row) as own:
            taken = float(for_each(steps, len(rows))[row, 0])
            outcome = run(method, own, alone(state, row), goal, steps=taken)
        outcomes.put(outcome, True, rows[row : row + 1])
        if departed is not None:
            departed(outcomes)
    return outcomes.collect()


def _few(method: Method, starts: int) -> int:
    """How many of a batch's last starts are faster one by one.

    A batch spends some hundreds of small operations on each round, however few it serves. One start
    keeps its numbers in Python, and needs some 20 beside those of the user's code.
    """
    if method.rule.linearizes:  # its routes and its last model are those of the batch
        return 0
    return min(_FEW_COMPILED if method.compiles else _FEW, max(starts // 4, 1))


def _iterate(method: Method, objective: Objective, state: State) -> Flag:
    """Advance the searches, and return the starts that took a step.

    A batch makes one trial for each start, and those that are not done carry their search into the
    next call, so none waits for another. The search of a single start runs to its end.
    """
    line = _lines(method, objective, state)
    searching: Flag
    # A direction that takes evaluations may be NaN, or have used up the budget.
    idle = method.rule.evaluates and not all_(finite(line.slope) & not_(objective.spent()))
    if idle or line.x.shape[0] == 1:
        found, searching = method.search.finish(line, objective), False
    else:
        searching, found = method.search.probe(line, objective), line.found
    state.line, state.searching = (line if any_(searching) else None), searching
    if line.nan_gradient is not False:
        state.watch.since_nan = where(line.nan_gradient, 0.0, state.watch.since_nan)
    moved = not_(searching) & (found.length > 0)
    if any_(moved):
        _commit(method, state, line, found, moved)
        objective.counters.add("n_iter", moved)
    if not all_(moved):
        # A search that the budget cut short says nothing about the direction.
        _retry(method, state, not_(moved | searching | objective.spent()))
    return moved


def _lines(method: Method, objective: Objective, state: State) -> Line:
    """A new search for each start that is not in the middle of one."""
    point, old = state.point, state.line
    if old is not None and all_(state.searching):
        return old
    rule, watch = method.rule, state.watch
    direction = _direction(rule, objective, state)
    if (held := objective.held(point)) is not None:
        direction.vector = direction.vector.masked_fill(held, 0)
        direction.vector = objective.domain.feasible(point.x, direction.vector)
    slope = dot(point.grad, direction.vector)
    descends = positive(-slope * direction.length)
    if rule.guarded and not all_(descends):
        rule.reset(state.rule, not_(descends | state.searching))
        direction, slope = _or_steepest(descends, direction, slope, point)
    may_grow = watch.fresh | (watch.idle >= PATIENCE / 2)
    line = method.search.begin(
        state.search, point, direction, slope, method.lr, watch.ceiling, rule.sized, may_grow
    )
    if old is None:
        return line
    # These agree already, and select passes over identical fields.
    old.x, old.loss, old.noise, old.ceiling = line.x, line.loss, line.noise, line.ceiling
    old.grad, line.found.point = line.grad, old.found.point
    return select(state.searching, old, line)


def _direction(rule: Rule[Any], objective: Objective, state: State) -> Direction:
    """A direction that costs evaluations is made only for the starts that need one."""
    if not (rule.evaluates and any_(state.searching)):
        return rule.direction(state.rule, state.point, objective)
    idle = not_(state.searching)
    rows = indices(idle)
    memory = take(state.rule, rows)
    direction = rule.direction(memory, take(state.point, rows), objective.take(rows))
    state.rule = placed(idle, memory, state.rule)
    return placed(idle, direction, Direction(-state.point.grad))


def _commit(method: Method, state: State, line: Line, found: Found, moved: Flag) -> None:
    old = state.point
    state.point = select(moved, found.point, old)
    step = Step(old, state.point, line.vector, line.slope, line.first, found.length)
    if old.held is not None:
        step = step.within_bounds()
    memories = [state.rule, state.search, state.watch]
    before = memories if moved is True else [*map(shallow_copy, memories)]
    method.rule.update(state.rule, step)
    if old.held is not None and state.point.held is not None:
        method.rule.new_face(state.rule, flags((old.held != state.point.held).any(1)))
    method.search.update(state.search, step)
    state.watch.update(old, state.point, method.limits)
    state.rule, state.search, state.watch = select(moved, memories, before)


def _retry(method: Method, state: State, failed: Flag) -> None:
    """A start whose search failed forgets its memory, and stalls if it had none.

    A rule that judges convergence makes its own second attempts, and needs no fresh start.
    """
    if any_(failed):
        watch, failed = state.watch, failed & not_(method.rule.retry(state.rule, failed))
        hopeless = watch.fresh | (method.rule.verdict(state.rule) is not None)
        watch.idle = where(failed & hopeless, math.inf, watch.idle)
        watch.fresh = watch.fresh | failed
        method.rule.reset(state.rule, failed)
        method.search.reset(state.search, failed)


def _or_steepest(
    usable: Flag, direction: Direction, slope: Number, point: Point
) -> tuple[Direction, Number]:
    """The direction and its slope, with the gradient in place of one that is of no use."""
    safe = steepest(point)
    direction = Direction(
        where(usable, direction.vector, safe.vector),
        where(usable, direction.length, safe.length),
        direction.steepest | not_(usable),
    )
    return direction, where(usable, slope, -point.grad_norm * point.grad_norm)
