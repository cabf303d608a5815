"""A run on compiled code, with a real call as the judge of where it ends."""

from collections.abc import Callable

from .._batch.rows import Flag, not_
from .._objectives.base import Objective
from .._objectives.point import Point
from .._result import CODES, Status
from .iteration import Method, State, run
from .stopping import Goal, Limits, Outcome


def run_confirmed(
    method: Method,
    objective: Objective,
    state: State,
    goal: Goal | None = None,
    observe: Callable[[Point], None] | None = None,
) -> Outcome:
    """``run`` for one start. The outcome and ``state`` hold the values of a real call."""
    start, counters = state.point, objective.counters
    before = counters.counts["n_iter"]
    while True:
        outcome = run(method, objective, state, goal, observe)
        unmoved = outcome.point.x is start.x  # it stands on a real call, whatever its trials did
        if unmoved or (real := objective.confirmed(outcome.point)) is outcome.point:
            return outcome
        if real is not None:
            break
        vars(state).update(vars(State.at(start, method)))
        counters.counts["n_iter"] = before
    state.point = real
    if not overturned(method.limits, outcome, real):
        return Outcome(real, outcome.status)
    left = method.limits.max_iter - (counters.counts["n_iter"] - before)
    return run(method.with_steps(left), objective.without_shortcuts(), state, goal, observe)


def overturned(limits: Limits, outcome: Outcome, real: Point) -> Flag:
    """Whether a success holds only by the rounding of a shortcut."""
    claimed, lost = outcome.point, outcome.status == CODES[Status.CONVERGED]
    lost &= (claimed.grad_norm <= limits.grad_tol) & not_(real.grad_norm <= limits.grad_tol)
    if limits.target_loss is None:
        return lost
    return lost | ((claimed.loss <= limits.target_loss) & not_(real.loss <= limits.target_loss))
