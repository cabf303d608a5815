"""The method of multipliers, for a batch of starts.

Each round minimizes the augmented Lagrangian by an ordinary run, and then sets::

    z = g(x) + λ/ρ          λ ← ρ (z − clamp(z, low, high))          error = g(x) − clamp(z)

The run's gradient is then ``∇f + Σ λᵢ ∇gᵢ``, so its convergence is stationarity. The error vanishes
only if ``x`` is feasible and each constraint with a multiplier is at its limit. The penalties are
``ρᵢ = μ F / Gᵢ²``, with the scales ``F`` of ``f`` and ``Gᵢ`` of ``gᵢ``, and ``μ`` has no units. It
grows whenever the error falls too slowly.
"""

import math
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._result import CODES, COUNTERS, Status
from . import escaping, newton, restoring, scales
from .iterate import EVALUATIONS, ITERATIONS, Iterate, largest
from .judging import RoundEnd
from .penalty import Penalty
from .program import Program

_FIRST_STIFFNESS, _GROWTH = 100.0, 10.0  # of μ
_FEW = 10  # more constraints share this many first μ's, down to 1 each, lest they drown the loss
_MOST_STIFFNESS = {torch.float32: 1e6, torch.float64: 1e12}  # beyond it, rounding hides f
# A start is given up after this many rounds in a row without progress. To be called infeasible, its
# μ must also have passed the root of its limit.
_STUCK_ROUNDS = 3
_MOVED = 0.5  # of a variable's size: after a longer move, the scales are measured again
# The first round's iterations. A round that uses them all doubles them for the next, so that the
# multipliers are updated also where no run converges, as in a network.
_FIRST_ITERATIONS = 50
_MOST_ROUNDS = 60
_LIMITS = Status.ITERATION_LIMIT, Status.EVALUATION_LIMIT, Status.TIME_LIMIT
# At most: the calls that judge a run's end, those of a restart or a leap, and those at a limit.
_CALLS_AFTER_A_RUN = (
    (1 + scales.CALLS + scales.SLOPE_CALLS) + max(1 + scales.CALLS, newton.CALLS) + restoring.CALLS
)
LEAST_EVALUATIONS = 1 + scales.CALLS + _CALLS_AFTER_A_RUN + 2


@dataclass
class Run:
    """The ends of some starts' runs on their augmented Lagrangians."""

    x: Tensor
    status: Tensor  # the codes
    counts: Tensor  # [starts, len(COUNTERS)]


# Takes the numbers of some starts, their points, their penalties, options that limit the run, and
# whether an earlier run of theirs has stalled.
Solver = Callable[[Tensor, Tensor, Penalty, dict[str, Any], bool], Run]


def solve(
    program: Program,
    x: Tensor,
    solver: Solver,
    limits: Mapping[str, Any],
    on_round: Callable[[Iterate], None] = lambda state: None,
) -> Iterate:
    """Return where the starts ``x`` end.

    ``limits`` holds ``max_iter``, ``max_eval`` and ``max_time`` for all rounds together, and
    ``grad_tol``. ``on_round`` sees the start and each round, and may end starts.
    """
    deadline = math.inf if limits["max_time"] is None else time.perf_counter() + limits["max_time"]
    state = _first_iterate(program, x)
    for count in range(_MOST_ROUNDS + 1):
        iterations = limits["max_iter"] - state.counts[:, ITERATIONS]
        calls = (limits["max_eval"] or math.inf) - state.counts[:, EVALUATIONS]
        calls = calls - _CALLS_AFTER_A_RUN
        was_running = state.has(Status.RUNNING)
        state.end(iterations <= 0, Status.ITERATION_LIMIT)
        state.end(calls < 1, Status.EVALUATION_LIMIT)
        state.end(was_running & (time.perf_counter() >= deadline), Status.TIME_LIMIT)
        state.end(was_running & (count == _MOST_ROUNDS), Status.STALLED)
        cut_short = was_running & state.has(*_LIMITS) & (state.counts[:, ITERATIONS] > 0)
        _change(restoring.restore, program, state, cut_short)
        on_round(state)
        if not (running := state.has(Status.RUNNING)).any():
            break
        iterations = iterations.minimum(state.iterations)
        kinds = torch.stack((iterations, state.has_stalled.long()), dim=1)
        for kind in kinds[running].unique(dim=0):  # a batch has one max_iter and one method
            rows = (running & (kinds == kind).all(1)).nonzero()[:, 0]
            most, has_stalled = kind.tolist()
            own: dict[str, Any] = {"max_iter": most}
            if limits["max_eval"]:
                own["max_eval"] = int(calls[rows].min())
            if deadline < math.inf:
                own["max_time"] = max(deadline - time.perf_counter(), 0.0)
            part = state.take(rows)
            penalty = _penalty(part, keep_units=limits["grad_tol"] is not None)
            with warnings.catch_warnings():  # the penalty's terms are meant to outweigh the loss
                warnings.filterwarnings("ignore", ".*pass balance=True")
                run = solver(rows, part.x.clone(), penalty, own, bool(has_stalled))
            state.put(rows, _after(program.part(rows), part, run, x[rows], limits))
    return state


def _first_iterate(program: Program, x: Tensor) -> Iterate:
    zeros, unknown = x.new_zeros(len(x), dtype=torch.long), x[:, :0]
    m = len(program.constraints.low)
    state = Iterate(
        x=unknown,
        multipliers=unknown,
        values=unknown,
        gradient=unknown,
        status=zeros + int(CODES[Status.RUNNING]),
        counts=zeros.new_zeros(len(x), len(COUNTERS)),
        first_sizes=scales.sizes_of(x),
        scales=unknown,
        scaled_at=unknown,
        stiffness=x.new_full((len(x),), max(1.0, _FIRST_STIFFNESS * _FEW / max(_FEW, m))),
        errors=x.new_full((len(x), m), math.inf),
        stuck=zeros,
        iterations=zeros + _FIRST_ITERATIONS,
        has_stalled=zeros.bool(),
        has_restarted=zeros.bool(),
    )
    state.move(program, x.clone(), torch.zeros_like)
    _rescale(program, state)
    state.end(~state.values.isfinite().all(1), Status.NON_FINITE)
    return state


def _penalty(state: Iterate, keep_units: bool) -> Penalty:
    """Return the penalty of the next round. ``keep_units`` leaves ``f`` as it is, for grad_tol."""
    of_f, of_g, stiffness = state.scales[:, :1], state.scales[:, 1:], state.stiffness[:, None]
    factor = torch.ones_like(of_f) if keep_units else 1 / of_f
    weights = (stiffness / 2 * (factor * of_f)).sqrt() / of_g
    return Penalty(factor[:, 0], weights, state.multipliers * of_g / of_f * of_g / stiffness)


def _after(
    program: Program, old: Iterate, run: Run, starts: Tensor, limits: Mapping[str, Any]
) -> Iterate:
    """Return the state after a round's run: the new multipliers, the status, and the next ``μ``."""
    new = _updated(program, old, run)
    end = RoundEnd(program, old, new, run.status)
    new.has_stalled |= end.has_stalled
    new.iterations[run.status == CODES[Status.ITERATION_LIMIT]] *= 2
    new.stuck = (old.stuck + 1) * end.is_stuck
    given_up, most = new.stuck >= _STUCK_ROUNDS, _MOST_STIFFNESS[program.constraints.precision]
    new.end(end.is_undefined, Status.NON_FINITE)
    new.end(end.is_feasible & end.is_stationary(limits["grad_tol"]), Status.CONVERGED)
    new.end(given_up & end.is_feasible, Status.STALLED)
    new.end(given_up & end.is_infeasible & (old.stiffness >= math.sqrt(most)), Status.INFEASIBLE)
    new.end(given_up & (old.stiffness >= most), Status.STALLED)

    new.stiffness = (old.stiffness * _GROWTH).clamp(max=most).where(end.is_slow, old.stiffness)
    # Scales from too large a size leave a penalty too weak for any μ, so they follow the slopes.
    of_g, weak = new.scales[:, 1:], end.unmet & (end.is_slow & end.is_finished).unsqueeze(1)
    new.scales[:, 1:] = end.slopes_at_full_size.clamp(of_g / _GROWTH, of_g).where(weak, of_g)
    if (ran_away := end.ran_away).any():
        again = old.take(ran_away)
        again.counts = new.counts[ran_away]
        again.end(again.stiffness >= most, Status.STALLED)
        again.stiffness = (again.stiffness * _GROWTH**2).clamp(max=most)
        new.put(ran_away, again)
    calls = (limits["max_eval"] or math.inf) - new.counts[:, EVALUATIONS] - _CALLS_AFTER_A_RUN
    _change(_escape, program, new, new.has(Status.INFEASIBLE) & (calls >= escaping.CALLS))
    _change(_restart, program, new, new.has(Status.INFEASIBLE) & ~new.has_restarted, starts)
    hopeful = ~ran_away & ~end.is_infeasible & (new.stuck <= 1)
    _change(newton.leap, program, new, hopeful & new.has(Status.RUNNING))
    return new


def _updated(program: Program, old: Iterate, run: Run) -> Iterate:
    """Return the state at the run's end, with the multipliers, errors and scales there."""
    stacked, of_f, of_g = program.constraints, old.scales[:, :1], old.scales[:, 1:]
    shifts = _penalty(old, keep_units=False).shifts

    def multipliers(g: Tensor) -> Tensor:
        above, below = (g - stacked.high + shifts), (g - stacked.low + shifts)
        excess = above.clamp(min=0) + below.clamp(max=0)
        return old.stiffness[:, None] * (excess / of_g) * (of_f / of_g)

    new = old.copy()
    new.move(program, run.x, multipliers)
    new.counts += run.counts
    g = new.values[:, 1:].to(of_g.dtype)
    new.errors = g - (g + shifts).clamp(stacked.low, stacked.high)
    _rescale_if_moved(program, new)
    return new


def _change(
    fn: Callable[..., None], program: Program, state: Iterate, mask: Tensor, *data: Tensor
) -> None:
    """Let ``fn`` change the starts in ``mask``, given their part of the other arguments."""
    if len(rows := mask.nonzero()[:, 0]):
        part = state.take(rows)
        fn(program.part(rows), part, *(each[rows] for each in data))
        state.put(rows, part)


def _escape(program: Program, state: Iterate) -> None:
    """Begin anew from a point of less violation, for each start that has one nearby."""
    found, points = escaping.less_violated(program, state)
    if len(rows := found.nonzero()[:, 0]):
        fresh = _first_iterate(program.part(rows), points[rows])
        fresh.counts += state.counts[rows]
        fresh.has_restarted.fill_(True)  # the first start would lead back to the same point
        state.put(rows, fresh)


def _restart(program: Program, state: Iterate, starts: Tensor) -> None:
    """Go back to the starts with the present ``μ``, before a problem is called infeasible.

    A weak first penalty can let ``f`` lead to a point where the constraints have no slope.
    """
    state.move(program, starts, torch.zeros_like)
    state.status.fill_(int(CODES[Status.RUNNING]))
    state.errors.fill_(math.inf)
    state.stuck.zero_()
    state.has_restarted.fill_(True)
    _rescale_if_moved(program, state)


def _rescale_if_moved(program: Program, state: Iterate) -> None:
    _change(_rescale, program, state, largest((state.x - state.scaled_at) / state.sizes) > _MOVED)


def _rescale(program: Program, state: Iterate) -> None:
    """Measure the scales at the present points."""
    state.scales, state.scaled_at = scales.scales_at(program, state.x, state.sizes), state.x.clone()
    state.counts[:, EVALUATIONS] += scales.CALLS
