"""The Levenberg–Marquardt iteration, as a direction rule.

With ``J`` the Jacobian of the weighted residuals, and ``g`` the true gradient, a proposal takes
four steps. Their files are in ``_least_squares``::

    linearize    J at the present point                    linearizer.py
    damp         choose the diagonal D, and bound λ        scaling.py
    solve        v = −(JᵀJ + λD)⁻¹ g                       subproblem.py
    bend         follow the curvature of the residuals     geodesic.py

The loop accepts the proposal if it lowers the loss, and ``damping.py`` gives the next ``λ``.
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from typing_extensions import Self

from .._batch.rows import (
    Flag,
    all_,
    any_,
    clamp,
    divide,
    either,
    flags,
    maximum,
    not_,
    numbers,
    positive,
    read,
    scale,
    sqrt,
    where,
)
from .._least_squares import damping
from .._least_squares.balance import REFRESH_EVERY, Balanced, trace_weights
from .._least_squares.convergence import judge, rounding_limits
from .._least_squares.geodesic import Geodesic, refused
from .._least_squares.linearizer import Linearizer
from .._least_squares.memory import naming_lack_of_memory
from .._least_squares.model import Model
from .._least_squares.probe import Probe
from .._least_squares.probe import probe as plain_probe
from .._least_squares.scaling import damping_against_drift, damping_metric, note_tiny_starts
from .._least_squares.solvers.bounded import stiffened
from .._least_squares.state import LevenbergMarquardtMemory as _Memory
from .._least_squares.subproblem import Solution, Subproblem
from .._loop.rule import Direction, Rule, Step
from .._objectives.base import Objective
from .._objectives.point import Point

_FIRST_DAMPING = 1e-3  # as a share of the largest diagonal entry of D⁻¹JᵀJ
# The same for the smallest entry. A lower λ would change no step, and could not be raised in time.
_LEAST_DAMPING = 1e-30
_MOST_FAILURES = 40  # at one point: they raise λ by 2^820, which is near the largest float
# A λ that leaves no visible step, away from a minimum, is multiplied by this up to so many times.
_RELEASE, _MOST_RELEASES = 1e-4, 8
# The acceleration is skipped if its effect (see geodesic.py) is expected below _STRAIGHT, where it
# adds 1% to the decrease, and that decrease is below _SLIGHT ‖r‖². Such steps converge linearly,
# which it would not mend.
_STRAIGHT, _SLIGHT = 0.4, 1e-2
_ABOVE_ROUNDING = 1e3  # a second difference magnifies the rounding of the residuals some 200 times
_MOMENTUM_PER_FAILURE = 0.7  # more damping alone would not shorten the step below p
_SECANT_DECAY = 3  # divides a parameter's own curvature after a step that gives no new estimate


@dataclass(frozen=True)
class LevenbergMarquardtRule(Rule[_Memory]):
    acceleration: bool
    balance: bool
    scaling: str
    max_size: int
    lr: float
    grad_tol: float | None
    linearizer: Linearizer = field(default_factory=lambda: Linearizer.for_run({}), kw_only=True)

    Memory = _Memory
    evaluates = True
    linearizes = True

    def direction(self, memory: _Memory, point: Point, objective: Objective) -> Direction:
        """Propose the whole step. A step filled with NaN is no proposal, and counts as failed."""
        # Only an unscaled step keeps to the tangent of a projection that the closure applies.
        scaling = "none" if objective.diagnostics.projects else self.scaling
        with naming_lack_of_memory(self.max_size):
            rescales = scaling == "auto"
            model = self.linearizer.linearize(objective, point, memory, self.max_size, rescales)
            if model is None:  # max_eval is used up
                return Direction(torch.full_like(point.x, math.nan))
            probe: Probe = partial(plain_probe, objective, point, model)
            if self.balance:
                point, probe = self._balanced(memory, point, objective, model, probe)
            elif model.network and not any_(memory.failures > 0):
                self.linearizer.hint_if_slow(model, objective, point)
            problem = self._damp(memory, point, objective, model, scaling, probe)
            solution = self._solve(memory, problem)
            step = self._bend(memory, problem, solution, probe)
            if self.balance:  # the loop cannot judge the step, as it sees only the user's loss
                proposed = flags(step.isfinite().all(1))
                memory.achieved = -numbers(probe(step, 1.0, proposed)[1])
                step = refused(not_(memory.achieved > 0), step)
        return Direction(step.to(point.x.dtype))

    def _balanced(
        self, memory: _Memory, point: Point, objective: Objective, model: Model, probe: Probe
    ) -> tuple[Point, Probe]:
        """Return the point and the probe of the balanced loss, and renew the weights when due."""
        weights, count = memory.term_weights, self.linearizer.term_count
        if weights is None or weights.shape[1] != count:  # the model has not been weighted
            weights = memory.next_weights = model.loss.new_ones(len(point.x), count)
            memory.term_weights, memory.steps = weights, 0.0
        if any_(due := (memory.steps % REFRESH_EVERY == 0) & not_(memory.released)):
            renewed = trace_weights(self.linearizer.traces(model, objective), weights)
            memory.next_weights = where(due, renewed, memory.next_weights)
        balanced = Balanced.of(model, objective, weights)
        return balanced.point(point), partial(balanced.probe, probe)

    def _damp(
        self,
        memory: _Memory,
        point: Point,
        objective: Objective,
        model: Model,
        scaling: str,
        probe: Probe,
    ) -> Subproblem:
        """Set up the damped problem, and bring ``memory.damping`` into its range."""
        limits = rounding_limits(point, model, memory)
        memory.squares = limits.residual_norm * limits.residual_norm / 2
        if scaling == "auto":
            scaling = model.regime.scaling
        if scaling == "relative":
            note_tiny_starts(memory, point, model, probe)
        metric, size = damping_metric(scaling, memory)

        diagonal = model.columns / metric  # of D⁻¹JᵀJ
        smallest, extent = read(diagonal.masked_fill(diagonal == 0, math.inf).amin(1, True), size)
        smallest = where(positive(smallest), smallest, 0.0)
        if not all_(memory.damping > 0):
            first = _FIRST_DAMPING * numbers(diagonal.amax(1))
            first = where(positive(first), first, point.grad_norm) / min(self.lr, 1.0)
            memory.damping = where(memory.damping > 0, memory.damping, first)
        # Dependent columns need λDᵢ ≥ μ ‖Jᵢ‖ √Dᵢ. Below μ √smallest, λ itself has no effect.
        mu = damping_against_drift(point, limits, extent)
        memory.damping = maximum(_LEAST_DAMPING * smallest + mu * sqrt(smallest), memory.damping)
        floor = scale(diagonal.sqrt_().mul_(metric), mu) if any_(mu > 0) else None

        fixed_diagonal = _fixed_diagonal(memory, point, model)
        if (pinned := either(objective.held(point), model.still)) is not None:
            fixed_diagonal = stiffened(fixed_diagonal, pinned)
        held = either(either(point.held, model.still), memory.waiting)
        momentum = None
        # A network that is small enough for an exact solver gains nothing, and fits noise sooner.
        if held is None and memory.momentum is not None and not model.system.exact:
            momentum = scale(memory.momentum.to(metric), _MOMENTUM_PER_FAILURE**memory.failures)
        return Subproblem(
            point,
            model,
            metric,
            extent,
            fixed_diagonal,
            floor,
            held,
            objective.domain,
            limits,
            momentum,
        )

    def _solve(self, memory: _Memory, problem: Subproblem) -> Solution:
        """Solve for ``v``. One that is lost in rounding means a minimum, or too much damping."""
        solution, memory.converged = _solve_and_note(memory, problem), False
        if not any_(memory.below_rounding | problem.may_be_hidden(solution)):
            return solution
        least = scale(problem.metric, memory.damping).masked_fill_(problem.model.columns > 0, 0)
        if problem.least_damping is not None:
            least = least + problem.least_damping
        convergence = judge(
            problem.point, problem.model, problem.limits, problem.fixed_diagonal, least
        )
        memory.converged = memory.below_rounding & convergence.if_stalled
        finished = memory.below_rounding & convergence.at_once & (self.grad_tol is None)
        for _ in range(_MOST_RELEASES):
            too_short = memory.below_rounding | problem.may_be_hidden(solution)
            overdamped = too_short & not_(convergence.if_stalled) & (memory.failures == 0)
            if not any_(overdamped):
                break
            memory.damping = memory.damping * where(overdamped, _RELEASE, 1.0)
            solution = _solve_and_note(memory, problem)
        return solution._replace(velocity=refused(finished, solution.velocity))

    def _bend(
        self, memory: _Memory, problem: Subproblem, solution: Solution, probe: Probe
    ) -> Tensor:
        """Return ``v`` with its geodesic acceleration, if that can be measured and matters."""
        if not (self.acceleration and problem.model.side):  # without rows in J, nothing bends
            return solution.velocity
        speed, residual_norm = sqrt(solution.predicted), problem.limits.residual_norm
        straight = (memory.bending * speed < _STRAIGHT) & (memory.failures == 0)
        slight = solution.predicted < _SLIGHT * residual_norm * residual_norm
        measurable = speed > _ABOVE_ROUNDING * problem.limits.residual_rounding
        wanted = measurable & not_(memory.below_rounding | (straight & slight))
        if not any_(wanted):
            return solution.velocity
        step, effect = Geodesic(problem, solution, probe).step(wanted, slight)
        memory.bending = where(wanted, divide(effect, speed), memory.bending)
        return step

    def update(self, memory: _Memory, step: Step) -> None:
        achieved = memory.achieved if self.balance else step.old.loss - step.new.loss
        gain_ratio = memory.gain_ratio = divide(achieved, memory.predicted)
        memory.term_weights, memory.steps = memory.next_weights, memory.steps + 1
        self.linearizer.accept(step.new)
        regime = self.linearizer.regime
        memory.damping = damping.after_success(memory.damping, gain_ratio, memory.failures, regime)
        memory.failures = 0.0
        if memory.waiting is not None:
            memory.waiting = torch.zeros_like(memory.waiting)
        if self.acceleration and regime.momentum:
            # Momentum helps a slow run, and would disturb one that converges fast.
            remaining = clamp(1 - divide(achieved, memory.squares), 0.0, 1.0)
            memory.momentum = scale(step.new.x - step.old.x, regime.momentum * remaining**2)
        if memory.secant is not None:
            s, y = step.pair()
            quotient = (y / s).to(memory.secant)
            memory.secant = quotient.where((quotient > 0) & (s != 0), memory.secant / _SECANT_DECAY)

    def retry(self, memory: _Memory, failed: Flag) -> Flag:
        again = failed & not_(memory.below_rounding) & (memory.failures < _MOST_FAILURES)
        memory.failures = where(again, memory.failures + 1, memory.failures)
        raised = damping.after_failure(memory.damping, memory.failures)
        memory.damping = where(again, raised, memory.damping)
        return again | self._release(memory, failed & not_(again))

    def _release(self, memory: _Memory, finished: Flag) -> Flag:
        """Let the starts that have finished the balanced loss go on with the user's own."""
        released = finished & not_(memory.released)
        if memory.term_weights is None or not any_(released):
            return False
        weights = where(released, torch.ones_like(memory.term_weights), memory.term_weights)
        memory.term_weights = weights
        memory.next_weights = where(released, weights, memory.next_weights)
        memory.released = memory.released | released
        memory.converged = memory.converged & not_(released)
        memory.damping = where(released, 0.0, memory.damping)
        memory.failures = where(released, 0.0, memory.failures)
        self.linearizer.forget()
        return released

    def rebase(self, memory: _Memory) -> None:
        """Carry the damping over to new data, unless the old ones had nothing left to give."""
        if any_(memory.below_rounding | (memory.failures >= _MOST_FAILURES)):
            memory.damping, memory.largest_columns = 0.0, None
        memory.failures, memory.below_rounding, memory.converged = 0.0, False, False
        memory.retry_above, memory.waiting, memory.released = None, None, False
        memory.largest_residual_norm, memory.bending = 0.0, math.inf

    def converged_if_stalled(self, memory: _Memory) -> Flag:
        return memory.converged

    def for_run(self, cache: dict[str, Any]) -> Self:
        return replace(self, linearizer=Linearizer.for_run(cache))

    @property
    def reader(self) -> Linearizer:
        return self.linearizer

    def details(self, memory: _Memory) -> dict[str, Any]:
        details = self.linearizer.details(memory.term_weights)
        return {**details, "damping": float(memory.damping), "gain_ratio": float(memory.gain_ratio)}

    def footprint(self, n: int) -> int:
        return 6 * n * n + 24 * n

    @property
    def guarded(self) -> bool:
        return False


def _fixed_diagonal(memory: _Memory, point: Point, model: Model) -> Tensor:
    """Return the curvature of the penalties, and a secant's for parameters in no square."""
    if memory.secant is None:  # at first, enough for a step of the parameter's own size
        memory.secant = (point.grad / point.x.abs().clamp_min(1)).abs().to(model.columns)
    return model.diagonal.where(model.columns > 0, memory.secant)


def _solve_and_note(memory: _Memory, problem: Subproblem) -> Solution:
    """Solve with the present damping, and note in ``memory`` what is expected of the step."""
    solution = problem.solve(memory.damping)
    solution.factor.advise(memory)
    memory.predicted = solution.predicted
    memory.below_rounding = problem.is_below_rounding(solution)
    return solution
