"""A run on compiled code, with a real call as the judge of where it ends."""

from collections.abc import Callable
from dataclasses import replace

from .._batch.rows import Flag, Number, not_
from .._objectives.base import Objective
from .._objectives.compiled import compiled_part, uncompiled
from .._objectives.point import Point
from .._result import CODES, Status
from .iteration import Method, State, run
from .stopping import Goal, Limits, Outcome
from .verdict import run_to_verdict

Observer = Callable[[Point], None] | None


def run_confirmed(
    method: Method,
    objective: Objective,
    state: State,
    goal: Goal | None = None,
    observe: Observer = None,
) -> Outcome:
    """The whole run of one start. The outcome and ``state`` hold the values of a real call."""
    return run_to_verdict(method, objective, state, goal, observe, runner=_to_a_real_end)


def _to_a_real_end(
    method: Method,
    objective: Objective,
    state: State,
    goal: Goal | None,
    observe: Observer,
    departed: None,
    steps: Number,
) -> Outcome:
    start, counters = state.point, objective.counters
    before = counters.counts["n_iter"]
    while True:
        outcome = run(method, objective, state, goal, observe, steps=steps)
        unmoved = outcome.point.x is start.x  # it stands on a real call, whatever its trials did
        if unmoved or not ((code := compiled_part(objective)) and code.unconfirmed):
            return outcome
        if (evaluation := code.confirm(outcome.point.x)) is not None:
            real = objective.at(outcome.point.x, *evaluation)
            break
        vars(state).update(vars(State.at(start, method)))
        counters.counts["n_iter"] = before
    state.point = real
    if not overturned(method.limits, outcome, real):
        return replace(outcome, point=real)
    steps = steps + counters.counts["n_iter"] - before
    return run(method, uncompiled(objective), state, goal, observe, steps=steps)


def overturned(limits: Limits, outcome: Outcome, real: Point) -> Flag:
    """Whether a success holds only by the rounding of a shortcut."""
    claimed, lost = outcome.point, outcome.status == CODES[Status.CONVERGED]
    grad_tol = limits.gradient_tolerance(real)
    lost &= (claimed.grad_norm <= grad_tol) & not_(real.grad_norm <= grad_tol)
    if limits.target_loss is None:
        return lost
    return lost | ((claimed.loss <= limits.target_loss) & not_(real.loss <= limits.target_loss))
