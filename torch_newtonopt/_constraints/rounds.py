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
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from .._result import CODES, COUNTERS, Status
from .._rounding import LONG_SUM
from . import scales
from .penalty import Penalty
from .program import Program

# A constraint is met within the first share of its scale, plus the rounding of its value. The
# second is enough where the runs have no more digits: a round has not halved the error, or that
# error changes the loss by less than its rounding.
_FEASIBLE = {torch.float32: (2e-6, 1e-5), torch.float64: (1e-12, 1e-9)}
# For that test a variable counts as no smaller than this share of its start, as it may tend to 0.
_LEAST_SIZE = {torch.float32: 1e-1, torch.float64: 1e-3}
# A stiff penalty could mislead a run's own verdict. So the Lagrangian's slope over the variables'
# sizes must also be below this share of F.
_STATIONARY = {torch.float32: 1e-2, torch.float64: 1e-5}

_FIRST_STIFFNESS, _GROWTH = 100.0, 10.0  # of μ
_MOST_STIFFNESS = {torch.float32: 1e6, torch.float64: 1e12}  # beyond it, rounding hides f
_FAST = 0.01  # of the last error: a round that leaves more makes μ grow
# A problem is infeasible once this many rounds in a row have each left this share of the violation,
# and μ has passed the root of its limit.
_STUCK_ROUNDS, _STUCK = 3, 0.95
_RUNAWAY = 1e3  # times its scale: a violation that shows a penalty too weak to bound f from below
_MOVED = 0.5  # of a variable's size: after a longer move, the scales are measured again
# The first round's iterations. A round that uses them all doubles them for the next, so that the
# multipliers are updated also where no run converges, as in a network.
_FIRST_ITERATIONS = 50
_MOST_ROUNDS = 60
_VANISHED = 3 / 2  # the power of eps, times F, below which a loss counts as zero
_CALLS_AFTER_A_RUN = 1 + 2 * scales.CALLS  # at most
LEAST_EVALUATIONS = 1 + scales.CALLS + _CALLS_AFTER_A_RUN + 2

_EVALUATIONS, _ITERATIONS = COUNTERS.index("n_eval"), COUNTERS.index("n_iter")


@dataclass
class Run:
    """The ends of some starts' runs on their augmented Lagrangians."""

    x: Tensor
    status: Tensor  # the codes
    counts: Tensor  # [starts, len(COUNTERS)]


# Takes the numbers of some starts, their points, their penalties, options that limit the run, and
# whether an earlier run of theirs has stalled.
Solver = Callable[[Tensor, Tensor, Penalty, dict[str, Any], bool], Run]


@dataclass
class Iterate:
    """The state of the outer loop. Every field has a row for each start."""

    x: Tensor
    multipliers: Tensor
    values: Tensor  # f and then g
    gradient: Tensor  # of the Lagrangian; zero for the variables that a bound holds
    status: Tensor
    counts: Tensor
    first_sizes: Tensor  # of the variables at the start
    scales: Tensor  # F and then G
    scaled_at: Tensor  # the point at which they were measured
    stiffness: Tensor  # μ
    error: Tensor  # the largest after the last round, over its scale
    stuck: Tensor  # rounds in a row that have not lowered the violation
    iterations: Tensor  # the most for the next run
    has_stalled: Tensor  # in any run so far

    def take(self, rows: Tensor) -> "Iterate":
        return Iterate(*(getattr(self, field.name)[rows] for field in fields(self)))

    def put(self, rows: Tensor, part: "Iterate") -> None:
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(part, field.name)

    def has(self, *statuses: Status) -> Tensor:
        return torch.isin(self.status, self.status.new_tensor([CODES[s] for s in statuses]))

    def end(self, mask: Tensor, status: Status) -> None:
        """Give this status to the starts in ``mask`` that are still running."""
        self.status[mask & self.has(Status.RUNNING)] = int(CODES[status])

    @property
    def sizes(self) -> Tensor:
        return self.x.abs().maximum(self.first_sizes)


def largest(values: Tensor) -> Tensor:
    """Return the largest magnitude in each row, which is 0 for an empty one."""
    return torch.nn.functional.pad(values.abs(), (0, 1)).amax(1)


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
        iterations = limits["max_iter"] - state.counts[:, _ITERATIONS]
        calls = (limits["max_eval"] or math.inf) - state.counts[:, _EVALUATIONS]
        calls = calls - _CALLS_AFTER_A_RUN
        everyone = torch.ones_like(state.status, dtype=torch.bool)
        state.end(iterations <= 0, Status.ITERATION_LIMIT)
        state.end(calls < 1, Status.EVALUATION_LIMIT)
        state.end(everyone & (time.perf_counter() >= deadline), Status.TIME_LIMIT)
        state.end(everyone & (count == _MOST_ROUNDS), Status.STALLED)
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
            run = solver(rows, part.x.clone(), penalty, own, bool(has_stalled))
            state.put(rows, _after(program.part(rows), part, run, limits["grad_tol"]))
    return state


def _first_iterate(program: Program, x: Tensor) -> Iterate:
    sizes, zeros = scales.sizes_of(x), x.new_zeros(len(x), dtype=torch.long)
    multipliers = x.new_zeros(len(x), len(program.constraints.low))
    values, _, gradient = _evaluate(program, x, lambda g: multipliers)
    state = Iterate(
        x=x.clone(),
        multipliers=multipliers,
        values=values,
        gradient=gradient,
        status=zeros + int(CODES[Status.RUNNING]),
        counts=zeros.new_zeros(len(x), len(COUNTERS)),
        first_sizes=sizes,
        scales=scales.scales_at(program, x, sizes),
        scaled_at=x.clone(),
        stiffness=x.new_full((len(x),), _FIRST_STIFFNESS),
        error=x.new_full((len(x),), math.inf),
        stuck=zeros,
        iterations=zeros + _FIRST_ITERATIONS,
        has_stalled=zeros.bool(),
    )
    state.counts[:, _EVALUATIONS] = 1 + scales.CALLS
    state.end(~values.isfinite().all(1), Status.NON_FINITE)
    return state


def _penalty(state: Iterate, keep_units: bool) -> Penalty:
    """Return the penalty of the next round. ``keep_units`` leaves ``f`` as it is, for grad_tol."""
    of_f, of_g, stiffness = state.scales[:, :1], state.scales[:, 1:], state.stiffness[:, None]
    factor = torch.ones_like(of_f) if keep_units else 1 / of_f
    weights = (stiffness / 2 * (factor * of_f)).sqrt() / of_g
    return Penalty(factor[:, 0], weights, state.multipliers * of_g / of_f * of_g / stiffness)


def _evaluate(
    program: Program, x: Tensor, multipliers_of: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the values at ``x``, the multipliers for them, and the Lagrangian's gradient."""
    leaf = x.clone().requires_grad_()
    values = program.values(leaf)
    multipliers = multipliers_of(values.detach()[:, 1:].to(x.dtype))
    gradient = torch.full_like(x, math.nan)
    if values.requires_grad:
        seeds = torch.nn.functional.pad(multipliers, (1, 0), value=1.0).to(values.dtype)
        (gradient,) = torch.autograd.grad(values, leaf, seeds, materialize_grads=True)
    return values.detach(), multipliers, gradient.masked_fill(program.held(x, gradient), 0)


def _after(program: Program, old: Iterate, run: Run, grad_tol: float | None) -> Iterate:
    """Return the state after a round's run: the new multipliers, the status, and the next ``μ``."""
    stacked, precision = program.constraints, program.constraints.precision
    of_f, of_g = old.scales[:, :1], old.scales[:, 1:]
    shifts = _penalty(old, keep_units=False).shifts

    def updated(g: Tensor) -> Tensor:
        above, below = (g - stacked.high + shifts), (g - stacked.low + shifts)
        excess = above.clamp(min=0) + below.clamp(max=0)
        return old.stiffness[:, None] * (excess / of_g) * (of_f / of_g)

    new = old.take(torch.arange(len(old.x), device=old.x.device))
    new.x, new.status = run.x, run.status.clone()
    new.values, new.multipliers, new.gradient = _evaluate(program, run.x, updated)
    new.counts += run.counts
    new.counts[:, _EVALUATIONS] += 1
    converged, undefined = new.has(Status.CONVERGED), new.has(Status.NON_FINITE)
    finished = converged | new.has(Status.STALLED)
    # Where the loss vanishes, a run may go on lowering its rounding errors without end.
    vanished = new.values[:, 0].abs() <= torch.finfo(precision).eps ** _VANISHED * of_f[:, 0]
    new.has_stalled |= new.has(Status.STALLED) | (new.has(Status.ITERATION_LIMIT) & vanished)
    new.iterations[new.has(Status.ITERATION_LIMIT)] *= 2
    new.status = old.status.clone()
    new.end(undefined, Status.NON_FINITE)

    g = new.values[:, 1:].to(of_g.dtype)
    errors = g - (g + shifts).clamp(stacked.low, stacked.high)
    violation = largest(stacked.excess(g) / of_g)
    violation_before = largest(stacked.excess(old.values[:, 1:]) / of_g)
    ran_away = ~(violation <= _RUNAWAY * violation_before.clamp(min=1)) & ~undefined
    new.error = largest(errors / of_g)
    aim, enough = _FEASIBLE[precision]
    unseen = largest(new.multipliers * errors) <= torch.finfo(precision).eps * of_f[:, 0]
    tolerance = torch.where(unseen | (new.error > old.error / 2), enough, aim).unsqueeze(1)
    met = _within_tolerance(program, new, errors, tolerance, finished)
    if grad_tol is None:
        slope = largest(new.gradient * new.sizes)
        converged |= finished & vanished  # no step can show in a loss that is all rounding
        converged &= slope <= _STATIONARY[precision] * of_f[:, 0]
    new.end(met & converged, Status.CONVERGED)

    # A run that stalls at a feasible point gets further rounds, with its new multipliers.
    stuck = finished & (met | (violation > _STUCK * violation_before))
    new.stuck = (old.stuck + 1) * stuck
    given_up = new.stuck >= _STUCK_ROUNDS
    new.end(given_up & met, Status.STALLED)
    most = _MOST_STIFFNESS[precision]
    clearly = violation > math.sqrt(aim)  # a smaller one may be the limit of digits
    new.end(given_up & clearly & (old.stiffness >= math.sqrt(most)), Status.INFEASIBLE)
    new.end(given_up & (old.stiffness >= most), Status.STALLED)

    slow = (new.error > _FAST * old.error) & ~met
    new.stiffness = (old.stiffness * _GROWTH).clamp(max=most).where(slow, old.stiffness)
    if ran_away.any():
        again = old.take(ran_away)
        again.counts = new.counts[ran_away]
        again.end(again.stiffness >= most, Status.STALLED)
        again.stiffness = (again.stiffness * _GROWTH**2).clamp(max=most)
        new.put(ran_away, again)
    _rescale(program, new)
    return new


def _within_tolerance(
    program: Program, state: Iterate, errors: Tensor, tolerance: Tensor, asked: Tensor
) -> Tensor:
    """Return which of the ``asked`` starts have errors that are negligible at their present point.

    The penalties' scales may be those of a far larger start, so they only say where to look.
    """
    precision = program.constraints.precision
    beyond_rounding = (
        errors.abs() - LONG_SUM * torch.finfo(precision).eps * state.values[:, 1:].abs()
    )
    met = asked & (beyond_rounding <= tolerance * state.scales[:, 1:]).all(1)
    if met.any():
        rows = met.nonzero()[:, 0]
        sizes = state.x.abs().maximum(_LEAST_SIZE[precision] * state.first_sizes)
        here = scales.scales_at(program.part(rows), state.x[rows], sizes[rows])[:, 1:]
        state.counts[rows, _EVALUATIONS] += scales.CALLS
        met[rows] = (beyond_rounding[rows] <= tolerance[rows] * here).all(1)
    return met


def _rescale(program: Program, state: Iterate) -> None:
    """Measure the scales again, in place, for the running starts that have moved far."""
    sizes = state.sizes
    moved = largest((state.x - state.scaled_at) / sizes) > _MOVED
    rows = (moved & state.has(Status.RUNNING)).nonzero()[:, 0]
    if len(rows):
        state.scales[rows] = scales.scales_at(program.part(rows), state.x[rows], sizes[rows])
        state.scaled_at[rows] = state.x[rows]
        state.counts[rows, _EVALUATIONS] += scales.CALLS
