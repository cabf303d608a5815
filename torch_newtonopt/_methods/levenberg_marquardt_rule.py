"""Levenberg–Marquardt with the damping of H. B. Nielsen (1999).

With ``J`` the Jacobian of the weighted residuals, and ``g`` the true gradient::

    v = −(JᵀJ + λD)⁻¹ g                    the step, which ``geodesic.py`` then bends
    ρ = (fall of the loss) / ½(λ vᵀDv − gᵀv)
    λ ← λ max(1/3, 1 − (2ρ − 1)³)          after a success
    λ ← 2λ, 4λ, 8λ, …                      after one failure, two, three
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from .._batch.rows import (
    Flag,
    Number,
    all_,
    any_,
    clamp,
    divide,
    dot,
    magnitude,
    maximum,
    not_,
    numbers,
    positive,
    scale,
    sqrt,
    where,
)
from .._least_squares.assembly import Request
from .._least_squares.convergence import FitRecords, judge, negligible, rounding_of_residuals
from .._least_squares.geodesic import Geodesic
from .._least_squares.linearizer import Linearizer
from .._least_squares.memory import naming_lack_of_memory
from .._least_squares.model import Model
from .._least_squares.regimes import regime_of
from .._least_squares.router import Router
from .._least_squares.solvers.base import Effort, Factor
from .._least_squares.solvers.bounded import RIGID, step_within
from .._loop.rule import Direction, Rule, Step
from .._objectives.base import Objective
from .._objectives.domains import Domain
from .._objectives.point import Point, rounding_noise

_FIRST_DAMPING = 1e-3  # as a share of the largest diagonal entry of D⁻¹JᵀJ
_LEAST_DAMPING = 1e-30  # as a share of the smallest
_MOST_FAILURES = 40
_SMALLEST_DAMPING = 1e-290  # which can still be multiplied without underflow
# Where the model is all but exact, as in a linear fit, λ may fall by 10 √|1 − ρ|, down to 1/100.
_FALL_PER_MISFIT, _FASTEST_FALL = 10, 1e-2
_RELEASE, _MOST_RELEASES = 1e-4, 8  # of a λ that leaves no visible step: 32 digits in all
_ABOVE_ROUNDING = 1e3  # a second difference magnifies the rounding of the residuals some 200 times


@dataclass
class LevenbergMarquardtMemory(FitRecords, Effort):
    damping: Number = 0.0  # λ; zero before the first Jacobian
    failures: Number = 0.0  # proposals that were rejected at this point
    predicted: Number = 0.0  # the fall of the loss that the model expects of the last proposal
    below_rounding: Flag = False  # that proposal is lost in rounding
    converged: Flag = False  # if no step can be found, the parameters have their digits
    typical: Tensor | None = None  # for a parameter that began at zero, its Newton step squared
    secant: Tensor | None = None  # yᵢ/sᵢ, the curvature of a parameter that enters no square


@dataclass
class _Damped:
    """The linear problem at one point, for any ``λ``."""

    point: Point
    model: Model
    metric: Tensor  # the diagonal of D
    fixed: Tensor  # the diagonal that is added whatever λ is
    domain: Domain

    def inside(self, step: Tensor) -> Tensor:
        return self.domain.shorten(self.point.x, step)

    def velocity(self, memory: LevenbergMarquardtMemory) -> tuple[Factor, Tensor]:
        """``v``, with what the model expects of it noted in ``memory``."""
        g, damping = self.point.grad.to(self.metric), scale(self.metric, memory.damping)
        system, held = self.model.system, self.point.held
        if held is None:
            factor = system.factor(self.fixed, damping)
            v = -factor.solve(g)
            memory.predicted = 0.5 * dot(v, factor.damped(v) - g)
        else:
            factor, v = step_within(system, self.fixed, damping, g, held, self.inside)
            memory.predicted = -dot(v, g + 0.5 * (system.times(v) + self.fixed * v))
        factor.advise(memory)
        unseen = magnitude(memory.predicted) <= rounding_noise(self.point)
        memory.below_rounding = unseen | negligible(v, self.point, self.model, memory)
        return factor, v


@dataclass(frozen=True)
class LevenbergMarquardtRule(Rule[LevenbergMarquardtMemory]):
    acceleration: bool
    scaling: str
    max_size: int
    lr: float
    grad_tol: float | None
    linearizer: Linearizer = field(default_factory=lambda: Linearizer(Router()), kw_only=True)

    Memory = LevenbergMarquardtMemory
    evaluates = True
    linearizes = True

    def for_run(self, cache: dict[str, Any]) -> Self:
        return replace(self, linearizer=Linearizer(cache.setdefault("router", Router())))

    @property
    def reader(self) -> Linearizer:
        return self.linearizer

    def details(self) -> dict[str, Any]:
        return {"terms": self.linearizer.router.terms, "solver": self.linearizer.router.solver}

    def direction(
        self, memory: LevenbergMarquardtMemory, point: Point, objective: Objective
    ) -> Direction:
        """The whole step. NaN proposes nothing, and counts as a failure."""
        with naming_lack_of_memory(self.max_size):
            return self._direction(memory, point, objective)

    def _direction(
        self, memory: LevenbergMarquardtMemory, point: Point, objective: Objective
    ) -> Direction:
        # Only an unscaled step keeps to the tangent of a closure's own projection.
        plain = objective.diagnostics.projects
        sign, shared = float(objective.signed(1.0)), objective.team is not None
        rescales = self.scaling == "auto" and not plain
        request = Request(sign, self.max_size, memory, shared, rescales)
        model = self.linearizer.model(objective, point, request)
        if model is None:
            return Direction(torch.full_like(point.x, math.nan))
        memory.note(point, model)
        fixed = self._fixed(memory, model, point, objective.held(point))
        metric = torch.ones_like(fixed) if plain else self._metric(memory, model, point)
        problem = _Damped(point, model, metric, fixed, objective.domain)
        shares = model.columns / metric
        if not all_(memory.damping > 0):
            first = _FIRST_DAMPING * numbers(shares.amax(1))
            first = where(positive(first), first, point.grad_norm) / min(self.lr, 1.0)
            memory.damping = where(memory.damping > 0, memory.damping, first)
        # A smaller λ would change no step, and only take longer to raise again.
        least = _LEAST_DAMPING * numbers(shares.where(shares > 0, math.inf).amin(1))
        memory.damping = maximum(where(positive(least), least, 0.0), memory.damping)
        factor, v = problem.velocity(memory)
        memory.converged = False
        if any_(memory.below_rounding):
            factor, v = self._near_the_end(memory, problem, factor, v)
        if self.acceleration and model.side:
            clear = sqrt(memory.predicted) > _ABOVE_ROUNDING * numbers(
                rounding_of_residuals(point, model)
            )
            if any_(wanted := clear & not_(memory.below_rounding)):
                probe = partial(self.linearizer.probe, objective, point, model)
                path = Geodesic(model, factor, v, probe, problem.inside)
                v = path.step(point.x, metric, memory.predicted, wanted)
        return Direction(v.to(point.x.dtype))

    def _fixed(
        self, memory: LevenbergMarquardtMemory, model: Model, point: Point, held: Tensor | None
    ) -> Tensor:
        if memory.secant is None:  # at first, enough for a step of the parameter's own size
            memory.secant = (point.grad / point.x.abs().clamp_min(1)).abs().to(model.columns)
        fixed = model.diagonal.where(model.columns > 0, memory.secant)
        return fixed if held is None else fixed.masked_fill(held, RIGID)

    def _metric(self, memory: LevenbergMarquardtMemory, model: Model, point: Point) -> Tensor:
        """The diagonal of ``D``."""
        columns, largest_x = memory.columns, memory.largest_x
        scaling = regime_of(point.x.shape[1]).scaling if self.scaling == "auto" else self.scaling
        if scaling == "none" or columns is None or largest_x is None:
            return torch.ones_like(model.columns)
        largest = columns.amax(1, keepdim=True)
        columns = columns.where(columns > 0, largest).where(largest > 0, 1)
        if scaling == "columns":
            return columns
        # D ∝ 1/x² charges for relative changes, so a parameter whose column fades cannot run off.
        if memory.typical is None:
            memory.typical = (point.grad / columns).square().where(largest_x == 0, 0)
        sizes = torch.maximum(largest_x.square(), memory.typical)
        effects = (columns * sizes).amax(1, keepdim=True)
        return torch.maximum(columns, (effects / sizes).nan_to_num(0.0, 0.0))

    def _near_the_end(
        self, memory: LevenbergMarquardtMemory, problem: _Damped, factor: Factor, v: Tensor
    ) -> tuple[Factor, Tensor]:
        """A proposal that is lost in rounding means a minimum, or too much damping."""
        damping = scale(problem.metric, memory.damping)
        verdict = judge(problem.point, problem.model, memory, problem.fixed, damping)
        memory.converged = memory.below_rounding & verdict.converged_if_stalled
        done = memory.below_rounding & verdict.converged
        for _ in range(_MOST_RELEASES):
            overdamped = memory.below_rounding & not_(memory.converged) & (memory.failures == 0)
            if not any_(overdamped):
                break
            memory.damping = memory.damping * where(overdamped, _RELEASE, 1.0)
            factor, v = problem.velocity(memory)
        return factor, where(done & (self.grad_tol is None), v * math.nan, v)

    def update(self, memory: LevenbergMarquardtMemory, step: Step) -> None:
        rho = clamp(divide(step.old.loss - step.new.loss, memory.predicted), 0.0, 2.0)
        least = clamp(_FALL_PER_MISFIT * sqrt(magnitude(1 - rho)), _FASTEST_FALL, 1 / 3)
        factor = where(memory.below_rounding, 1 / 3, maximum(1 - (2 * rho - 1) ** 3, least))
        if slowest := regime_of(step.vector.shape[1]).factor_after_failure:
            factor = where(memory.failures > 0, maximum(factor, slowest), factor)
        memory.damping, memory.failures = maximum(memory.damping * factor, _SMALLEST_DAMPING), 0.0
        if memory.secant is not None:
            s, y = step.pair()
            quotient = (y / s).to(memory.secant)
            memory.secant = quotient.where((quotient > 0) & (s != 0), memory.secant / 3)

    def retry(self, memory: LevenbergMarquardtMemory, failed: Flag) -> Flag:
        again = failed & not_(memory.below_rounding) & (memory.failures < _MOST_FAILURES)
        memory.failures = where(again, memory.failures + 1, memory.failures)
        memory.damping = memory.damping * where(again, 2.0**memory.failures, 1.0)
        return again

    def rebase(self, memory: LevenbergMarquardtMemory) -> None:
        """The damping carries over to new data, unless the old ones had nothing left to give."""
        if any_(memory.below_rounding | (memory.failures >= _MOST_FAILURES)):
            memory.damping, memory.columns = 0.0, None
        memory.failures, memory.below_rounding, memory.converged, memory.pivots = (
            0.0,
            False,
            False,
            None,
        )

    def verdict(self, memory: LevenbergMarquardtMemory) -> Flag:
        return memory.converged

    def footprint(self, n: int) -> int:
        return 6 * n * n + 24 * n

    @property
    def guarded(self) -> bool:
        return False
