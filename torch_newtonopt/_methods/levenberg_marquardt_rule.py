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
    inner,
    magnitude,
    mask,
    maximum,
    not_,
    numbers,
    positive,
    read,
    scale,
    sqrt,
    where,
)
from .._least_squares.convergence import RoundingLimits, Verdict, judge, rounding_limits
from .._least_squares.geodesic import Geodesic, refused
from .._least_squares.linearizer import Linearizer
from .._least_squares.memory import naming_lack_of_memory
from .._least_squares.model import Model
from .._least_squares.regimes import regime_of
from .._least_squares.scaling import Sizes, damping_against_drift, damping_metric, note_tiny_starts
from .._least_squares.solvers.base import Factor, SolverState
from .._least_squares.solvers.bounded import step_within, stiffened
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
_LOST_SHARE = 0.01  # of the predicted fall, that may rest on moves too small for x to make
# A step needs no acceleration if that is below the first share of it, while it gains less than the
# second share of the squares. Such steps converge linearly, which it would not mend.
_STRAIGHT, _SLIGHT = 1e-2, 1e-2
_ABOVE_ROUNDING = 1e3  # a second difference magnifies the rounding of the residuals some 200 times


@dataclass
class LevenbergMarquardtMemory(Sizes, SolverState):
    damping: Number = 0.0  # λ; zero before the first Jacobian
    failures: Number = 0.0  # proposals that were rejected at this point
    predicted: Number = 0.0  # the fall of the loss that the model expects of the last proposal
    below_rounding: Flag = False  # that proposal is lost in rounding
    converged: Flag = False  # if no step can be found, the parameters have their digits
    bending: Number = math.inf  # the last 2‖a‖/‖v‖, over the root of its predicted fall
    secant: Tensor | None = None  # yᵢ/sᵢ, the curvature of a parameter that enters no square


@dataclass
class _Damped:
    """The linear problem at one point, for any ``λ``."""

    point: Point
    model: Model
    metric: Tensor  # the diagonal of D
    fixed: Tensor  # the diagonal that is added whatever λ is
    steady: Tensor | None  # the least of λD, which keeps a free direction from drifting
    held: Tensor | None  # the parameters that do not move
    domain: Domain
    digits: RoundingLimits

    def inside(self, step: Tensor) -> Tensor:
        return self.domain.shorten(self.point.x, step)

    def velocity(self, memory: LevenbergMarquardtMemory) -> tuple[Factor, Tensor]:
        """``v``, with what the model expects of it noted in ``memory``."""
        digits, damping = self.digits, scale(self.metric, memory.damping)
        damping = damping if self.steady is None else torch.maximum(damping, self.steady)
        factor, v, predicted, excess = self._solved(damping, self.held)
        if (lost := self._lost_in_rounding(v, predicted)) is not None:
            factor, v, predicted, excess = self._solved(damping, _either(self.held, lost))
        factor.advise(memory)
        rounding = where(memory.failures > 0, digits.rounding * digits.rounding, 0.0)
        unseen = magnitude(predicted) <= maximum(rounding, rounding_noise(self.point))
        memory.predicted, memory.below_rounding = (
            predicted,
            unseen | (excess <= 0) | digits.vanished,
        )
        return factor, v

    def _solved(
        self, damping: Tensor, held: Tensor | None
    ) -> tuple[Factor, Tensor, Number, Number]:
        """The factor, ``v``, its predicted decrease, and its ``RoundingLimits.excess``."""
        g, system = self.point.grad.to(self.metric), self.model.system
        if held is None:
            factor = system.factor(self.fixed, damping)
            v = -factor.solve(g)
            twice = inner(v, factor.damped(v) - g)
        else:
            factor, v = step_within(system, self.fixed, damping, g, held, self.inside)
            twice = -inner(v, 2 * g + system.times(v) + self.fixed * v)
        fall, excess = read(twice, self.digits.excess(v))
        return factor, v, 0.5 * fall, excess

    def _lost_in_rounding(self, v: Tensor, predicted: Number) -> Tensor | None:
        """A fit's parameters that ``v`` cannot change, if the others count on their change."""
        rounding = self.digits.rounding
        possible = (rounding * rounding > _LOST_SHARE * predicted) & (
            predicted > rounding_noise(self.point)
        )
        if self.digits.pivots is None or not any_(possible):
            return None
        x, precision = self.point.x, self.point.precision
        lost = (x + v).to(precision) == x.to(precision)
        effect, every = read(inner(self.model.columns * lost, v * v), lost.all(1, True))
        matters = possible & (effect > _LOST_SHARE * predicted) & (every == 0)
        return lost & mask(matters, lost) if any_(matters) else None

    def verdict(self, memory: LevenbergMarquardtMemory) -> Verdict:
        least = scale(self.metric, memory.damping).masked_fill_(self.model.columns > 0, 0)
        least = least if self.steady is None else least + self.steady
        return judge(self.point, self.model, self.digits, memory.pivots, self.fixed, least)


@dataclass(frozen=True)
class LevenbergMarquardtRule(Rule[LevenbergMarquardtMemory]):
    acceleration: bool
    scaling: str
    max_size: int
    lr: float
    grad_tol: float | None
    linearizer: Linearizer = field(default_factory=lambda: Linearizer.for_run({}), kw_only=True)

    Memory = LevenbergMarquardtMemory
    evaluates = True
    linearizes = True

    def for_run(self, cache: dict[str, Any]) -> Self:
        return replace(self, linearizer=Linearizer.for_run(cache))

    @property
    def reader(self) -> Linearizer:
        return self.linearizer

    def details(self) -> dict[str, Any]:
        return self.linearizer.details()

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
        rescales = self.scaling == "auto" and not plain
        model = self.linearizer.linearize(objective, point, memory, self.max_size, rescales)
        if model is None:
            return Direction(torch.full_like(point.x, math.nan))
        digits = rounding_limits(point, model, memory)
        if memory.waiting is not None and not memory.waiting.any():
            memory.waiting = None
        probe = partial(self.linearizer.probe, objective, point, model)
        scaling = regime_of(point.x.shape[1]).scaling if self.scaling == "auto" else self.scaling
        if scaling == "relative" and not plain:
            note_tiny_starts(memory, point, probe)
        metric, size = damping_metric("none" if plain else scaling, memory)
        fixed = self._fixed(memory, model, point, _either(objective.held(point), model.still))
        held = _either(_either(point.held, model.still), memory.waiting)
        shares = model.columns / metric
        least, extent = read(shares.masked_fill(shares == 0, math.inf).amin(1, True), size)
        if not all_(memory.damping > 0):
            first = _FIRST_DAMPING * numbers(shares.amax(1))
            first = where(positive(first), first, point.grad_norm) / min(self.lr, 1.0)
            memory.damping = where(memory.damping > 0, memory.damping, first)
        least, mu = where(positive(least), least, 0.0), damping_against_drift(point, digits, extent)
        steady = scale(shares.sqrt_().mul_(metric), mu) if any_(mu > 0) else None
        # A smaller λ would change no step, and only take longer to raise again.
        memory.damping = maximum(_LEAST_DAMPING * least + mu * sqrt(least), memory.damping)
        problem = _Damped(point, model, metric, fixed, steady, held, objective.domain, digits)
        factor, v = problem.velocity(memory)
        memory.converged = False
        if any_(memory.below_rounding):
            factor, v = self._near_the_end(memory, problem, factor, v)
        if self.acceleration and model.side and any_(wanted := _may_bend(memory, digits)):
            path = Geodesic(model, factor, v, probe, problem.inside)
            v = path.step(metric, extent, memory.predicted, wanted)
            memory.bending = where(
                wanted, divide(path.ratio, sqrt(memory.predicted)), memory.bending
            )
        return Direction(v.to(point.x.dtype))

    def _fixed(
        self, memory: LevenbergMarquardtMemory, model: Model, point: Point, held: Tensor | None
    ) -> Tensor:
        if memory.secant is None:  # at first, enough for a step of the parameter's own size
            memory.secant = (point.grad / point.x.abs().clamp_min(1)).abs().to(model.columns)
        fixed = model.diagonal.where(model.columns > 0, memory.secant)
        return fixed if held is None else stiffened(fixed, held)

    def _near_the_end(
        self, memory: LevenbergMarquardtMemory, problem: _Damped, factor: Factor, v: Tensor
    ) -> tuple[Factor, Tensor]:
        """A proposal that is lost in rounding means a minimum, or too much damping."""
        verdict = problem.verdict(memory)
        memory.converged = memory.below_rounding & verdict.converged_if_stalled
        done = memory.below_rounding & verdict.converged
        for _ in range(_MOST_RELEASES):
            overdamped = memory.below_rounding & not_(memory.converged) & (memory.failures == 0)
            if not any_(overdamped):
                break
            memory.damping = memory.damping * where(overdamped, _RELEASE, 1.0)
            factor, v = problem.velocity(memory)
        return factor, refused(done & (self.grad_tol is None), v)

    def update(self, memory: LevenbergMarquardtMemory, step: Step) -> None:
        rho = clamp(divide(step.old.loss - step.new.loss, memory.predicted), 0.0, 2.0)
        least = clamp(_FALL_PER_MISFIT * sqrt(magnitude(1 - rho)), _FASTEST_FALL, 1 / 3)
        factor = where(memory.below_rounding, 1 / 3, maximum(1 - (2 * rho - 1) ** 3, least))
        if slowest := regime_of(step.vector.shape[1]).factor_after_failure:
            factor = where(memory.failures > 0, maximum(factor, slowest), factor)
        memory.damping, memory.failures = maximum(memory.damping * factor, _SMALLEST_DAMPING), 0.0
        if memory.waiting is not None:
            memory.waiting = torch.zeros_like(memory.waiting)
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
        memory.failures, memory.below_rounding, memory.converged = 0.0, False, False
        memory.pivots = memory.refuted = memory.waiting = None
        memory.misfit, memory.bending = 0.0, math.inf

    def converged_if_stalled(self, memory: LevenbergMarquardtMemory) -> Flag:
        return memory.converged

    def footprint(self, n: int) -> int:
        return 6 * n * n + 24 * n

    @property
    def guarded(self) -> bool:
        return False


def _may_bend(memory: LevenbergMarquardtMemory, digits: RoundingLimits) -> Flag:
    """Whether the acceleration could be measured, and could matter. It fades with the step."""
    speed = sqrt(memory.predicted)
    straight = (memory.bending * speed < _STRAIGHT) & (memory.failures == 0)
    slight = memory.predicted < _SLIGHT * digits.misfit * digits.misfit
    measurable = speed > _ABOVE_ROUNDING * digits.rounding
    return measurable & not_(memory.below_rounding | (straight & slight))


def _either(a: Tensor | None, b: Tensor | None) -> Tensor | None:
    return a if b is None else b if a is None else a | b
