"""One iteration of a line-search method: take a direction, search along it, and learn from it.

A batch makes one trial for each start in each iteration. The starts that are not done carry their
search into the next one, so none waits for another. The search of a single start runs to its end.
"""

import math
from typing import Any

from .._batch.records import placed, select, shallow_copy, take
from .._batch.rows import (
    Flag,
    Number,
    all_,
    any_,
    dot,
    finite,
    flags,
    indices,
    not_,
    positive,
    where,
)
from .._objectives.base import Objective
from .._objectives.point import Point
from .method import Method, State
from .rule import Direction, Rule, Step, steepest
from .searches.line import Found, Line
from .stopping import MOST_IDLE_STEPS


def iterate(method: Method, objective: Objective, state: State) -> Flag:
    """Advance ``state`` by one iteration, and return the starts that took a step."""
    line = _begin_searches(method, objective, state)
    searching: Flag
    # A direction that takes evaluations may be NaN, or have used up the budget.
    blocked = method.rule.evaluates and not all_(finite(line.slope) & not_(objective.spent()))
    if blocked or line.x.shape[0] == 1:
        found, searching = method.search.finish(line, objective), False
    else:
        searching, found = method.search.probe(line, objective), line.found
    state.line, state.searching = (line if any_(searching) else None), searching
    if line.nan_gradient is not False:
        state.progress.note_nan_gradient(line.nan_gradient)
    moved = not_(searching) & (found.length > 0)
    if any_(moved):
        _accept(method, state, line, found, moved)
        objective.counters.add("n_iter", moved)
    if not all_(moved):
        # A search that the budget cut short says nothing about the direction.
        _reject(method, state, not_(moved | searching | objective.spent()))
    return moved


def _begin_searches(method: Method, objective: Objective, state: State) -> Line:
    """Return the line searches, with a new one for each start that is not in the middle of one."""
    point, old = state.point, state.line
    if old is not None and all_(state.searching):
        return old
    rule, progress = method.rule, state.progress
    direction = _direction(rule, objective, state)
    if (held := objective.held(point)) is not None:
        direction.vector = direction.vector.masked_fill(held, 0)
        direction.vector = objective.domain.feasible(point.x, direction.vector)
    slope = dot(point.grad, direction.vector)
    descends = positive(-slope * direction.length)
    if rule.guarded and not all_(descends):
        rule.reset(state.rule, not_(descends | state.searching))
        direction, slope = _or_steepest(descends, direction, slope, point)
    may_grow = progress.empty_memory | (progress.idle_steps >= MOST_IDLE_STEPS / 2)
    line = method.search.begin(
        state.search, point, direction, slope, method.lr, progress.first_loss, rule.sized, may_grow
    )
    if old is None:
        return line
    # These fields have equal values already. Making them one object lets select pass over them.
    old.x, old.loss, old.noise, old.ceiling = line.x, line.loss, line.noise, line.ceiling
    old.grad, line.found.point = line.grad, old.found.point
    return select(state.searching, old, line)


def _direction(rule: Rule[Any], objective: Objective, state: State) -> Direction:
    """Ask the rule for directions. If they cost evaluations, ask only for the starts in need."""
    if not (rule.evaluates and any_(state.searching)):
        return rule.direction(state.rule, state.point, objective)
    in_need = not_(state.searching)
    rows = indices(in_need)
    memory = take(state.rule, rows)
    direction = rule.direction(memory, take(state.point, rows), objective.take(rows))
    state.rule = placed(in_need, memory, state.rule)
    return placed(in_need, direction, Direction(-state.point.grad))


def _or_steepest(
    usable: Flag, direction: Direction, slope: Number, point: Point
) -> tuple[Direction, Number]:
    """Return the direction and its slope, or those of steepest descent where it is not usable."""
    safe = steepest(point)
    direction = Direction(
        where(usable, direction.vector, safe.vector),
        where(usable, direction.length, safe.length),
        direction.steepest | not_(usable),
    )
    return direction, where(usable, slope, -point.grad_norm * point.grad_norm)


def _accept(method: Method, state: State, line: Line, found: Found, moved: Flag) -> None:
    """Move the ``moved`` starts to the points that they found, and update their memories."""
    old = state.point
    state.point = select(moved, found.point, old)
    step = Step(old, state.point, line.vector, line.slope, line.first, found.length)
    if old.held is not None:
        step = step.within_bounds()
    memories = [state.rule, state.search, state.progress]
    before = memories if moved is True else [*map(shallow_copy, memories)]
    method.rule.update(state.rule, step)
    if old.held is not None and state.point.held is not None:
        method.rule.new_face(state.rule, flags((old.held != state.point.held).any(1)))
    method.search.update(state.search, step)
    state.progress.update(old, state.point, method.limits)
    state.rule, state.search, state.progress = select(moved, memories, before)


def _reject(method: Method, state: State, failed: Flag) -> None:
    """Let the rule retry the failed searches. Other starts lose their memory, or stall without one.

    A rule with its own test of convergence has made its second attempts, and so stalls at once.
    """
    if not any_(failed):
        return
    rule, progress = method.rule, state.progress
    failed = failed & not_(rule.retry(state.rule, failed))
    hopeless = progress.empty_memory | (rule.converged_if_stalled(state.rule) is not None)
    progress.idle_steps = where(failed & hopeless, math.inf, progress.idle_steps)
    progress.empty_memory = progress.empty_memory | failed
    rule.reset(state.rule, failed)
    method.search.reset(state.search, failed)
