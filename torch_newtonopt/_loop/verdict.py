"""A run whose ``converged`` stands only if real evaluations fail to lower the loss.

The default tests for convergence rest on a model, or on a scale that they assume. A ``grad_tol``
that the user gives is a statement about the real gradient, and needs no verdict.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from .._batch.records import Collector, select, take
from .._batch.rows import Column, Flag, Number, all_, any_, indices, not_, where
from .._objectives.base import Objective
from .._objectives.compiled import uncompiled
from .._objectives.point import Point
from .._result import CODES, RUNNING, Status
from .iteration import Method, State, run
from .probes import Floor, lower_point
from .stopping import Goal, Outcome


def examined(
    method: Method,
    objective: Objective,
    outcome: Outcome,
    first_loss: Number,
    cleared: Number = 0.0,
) -> tuple[Outcome, Number]:
    """The outcome, with refuted starts ``RUNNING`` at lower points, and the new ``cleared``."""
    claims = (outcome.status == CODES[Status.CONVERGED]) & (cleared < math.inf)
    if not (method.limits.relative and any_(claims)):
        return outcome, cleared
    floor = Floor.of(outcome.point, first_loss, method.rule.linearizes)
    real = uncompiled(objective)
    lower, refuted, cleared = lower_point(real, outcome.point, floor, claims, cleared)
    status = where(claims & (cleared < math.inf), CODES[Status.EVALUATION_LIMIT], outcome.status)
    return replace(outcome, point=lower, status=where(refuted, RUNNING, status)), cleared


def run_to_verdict(
    method: Method,
    objective: Objective,
    state: State,
    goal: Goal | None = None,
    observe: Callable[[Point], None] | None = None,
    departed: Callable[[Collector[Outcome]], None] | None = None,
    runner: Callable[..., Outcome] = run,
) -> Outcome:
    """``run``, where a refuted start steps to the lower point, and goes on with an empty memory.

    A batch is examined once all of its starts have stopped, so ``departed`` hears of mere claims.
    """
    outcomes = Collector(Outcome(state.point, RUNNING), state.point.x)
    first_loss, before = state.watch.ceiling, objective.counters.get("n_iter")
    rows: Column | None = None
    steps: Number = 0.0
    while True:
        claimed = runner(method, objective, state, goal, observe, departed, steps)
        single = len(claimed.point.x) == 1
        cleared = state.watch.cleared if single else 0.0
        outcome, cleared = examined(method, objective, claimed, first_loss, cleared)
        state.watch.cleared = cleared if single else 0.0
        steps = objective.counters.get("n_iter") - before
        refuted: Flag = outcome.status == RUNNING
        if any_(late := refuted & (steps >= method.limits.max_iter)):
            stopped = replace(claimed, status=CODES[Status.ITERATION_LIMIT])
            outcome, refuted = select(late, stopped, outcome), refuted & not_(late)
        if not all_(refuted):
            outcomes.put(outcome, not_(refuted), rows)
            if not any_(refuted):
                return outcomes.collect()
            keep = indices(refuted)
            outcome = take(outcome, keep)
            steps, before, first_loss = take([steps, before, first_loss], keep)
            objective, rows = objective.take(keep), keep if rows is None else rows[keep]
        vars(state).update(vars(State.at(outcome.point, method)))
        state.watch.ceiling, steps, departed = first_loss, steps + 1.0, None
        objective.counters.add("n_iter")
        objective.count_start()
        try:
            if observe is not None:
                observe(state.point)
        except StopIteration:
            return Outcome(state.point, CODES[Status.STOPPED])
