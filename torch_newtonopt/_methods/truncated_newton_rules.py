"""Truncated Newton directions: conjugate gradients on ``H d = −g``, to a residual of ``η ‖g‖``.

L. Grippo, F. Lampariello and S. Lucidi, "A truncated Newton method with nonmonotone line search for
unconstrained optimization", JOTA, 1989. Its Algorithm TNNL::

    Step 2.  Find d by Algorithm TN. If d = −g, empty the window of the search.
    Step 3.  Find α by Algorithm NL, the search "nonmonotone". Set η = min(θ/k, ‖g‖).

Algorithm TN sums its conjugate directions ``s`` as ``p = Σ a s`` and ``q = Σ |a| s``, with
``a = sᵀr/sᵀHs``. It also ends where ``|sᵀHs| ≤ ε ‖s‖²``, and gives ``−g`` if that is at once.
"""

from dataclasses import dataclass

from torch import Tensor

from .._batch.rows import (
    Flag,
    Number,
    divide,
    dot,
    magnitude,
    maximum,
    minimum,
    norm,
    scale,
    sqrt,
    where,
)
from .._curvature.hessians import Curvature
from .._linalg.conjugate_gradients import Solution, conjugate_gradients
from .._loop.rule import Direction, Rule, Step
from .._objectives.base import Objective
from .._objectives.point import Point

# The default η = min(½, 10 √(‖g‖ / max‖g‖)) is cheap early on, and converges superlinearly.
_LOOSEST, _FORCING = 0.5, 10
# Rounding keeps conjugate gradients from ending in n iterations, so they get a multiple of n.
_PAPER_ITERATIONS, _DEFAULT_ITERATIONS = 20, 2
# A full Newton step achieves half of the decrease that the slope predicts. A step that achieves
# more than this share was too short, and doubles the radius.
_TOO_SHORT = 0.75
_LARGEST_RADIUS = 1e30  # well within what float32 can hold
_LEAST_CURVATURE = _LEAST_SLOPE = 1e-8  # the paper's ε and c


@dataclass
class TruncatedNewtonMemory:
    k: Number = 0.0  # the number of steps so far
    largest_norm: Number = 0.0  # the largest ‖g‖ since the data last changed
    radius: Number = 1.0  # the longest first trial of the reflecting rule


@dataclass(frozen=True)
class TruncatedNewtonRule(Rule[TruncatedNewtonMemory]):
    """The base of the three variants, which share the forcing term ``η``."""

    forcing: float | None
    max_inner: int | None

    Memory = TruncatedNewtonMemory
    evaluates = True

    def forcing_term(self, memory: TruncatedNewtonMemory, grad_norm: Number) -> Number:
        """Return the relative residual ``η`` to solve to. The default records ``max‖g‖``."""
        if self.forcing is not None:
            return minimum(self.forcing / maximum(memory.k, 1.0), grad_norm)  # Step 3
        memory.largest_norm = maximum(memory.largest_norm, grad_norm)
        return minimum(_LOOSEST, _FORCING * sqrt(divide(grad_norm, memory.largest_norm)))

    def update(self, memory: TruncatedNewtonMemory, step: Step) -> None:
        memory.k = memory.k + 1

    def rebase(self, memory: TruncatedNewtonMemory) -> None:
        memory.largest_norm = 0.0


class TNNLRule(TruncatedNewtonRule):
    """Algorithm TN, which goes on through negative curvature."""

    on_negative = "continue"

    def direction(
        self, memory: TruncatedNewtonMemory, point: Point, objective: Objective
    ) -> Direction:
        down = -point.grad
        solution = conjugate_gradients(
            Curvature(objective, point).product,
            down,
            tolerance=self.forcing_term(memory, point.grad_norm) * point.grad_norm,
            max_iter=self.max_inner or _PAPER_ITERATIONS * down.shape[1],
            least_curvature=_LEAST_CURVATURE,
            on_negative=self.on_negative,
        )
        vector = where(solution.empty, down, self.choose(solution, point))
        return Direction(vector, steepest=solution.empty)  # Step 2

    def choose(self, solution: Solution, point: Point) -> Tensor:
        """Return whichever of ``±p`` descends if ``|gᵀp| ≥ c ‖g‖²``, and otherwise ``q``.

        This is Step 4 of Algorithm TN.
        """
        p, q = solution.signed, solution.reflected
        slope = dot(point.grad, p)
        steep = magnitude(slope) >= _LEAST_SLOPE * point.grad_norm * point.grad_norm
        return where(steep, scale(p, where(slope < 0, 1.0, -1.0)), q)


class TNNLARule(TNNLRule):
    """The paper's variant that returns ``p`` as soon as ``sᵀHs ≤ ε ‖s‖²``."""

    on_negative = "drop"

    def choose(self, solution: Solution, point: Point) -> Tensor:
        return solution.signed


class ReflectingRule(TruncatedNewtonRule):
    """The default variant, which returns ``q`` after the first direction of negative curvature.

    Its first trial is no longer than a radius that follows the accepted steps.
    """

    def direction(
        self, memory: TruncatedNewtonMemory, point: Point, objective: Objective
    ) -> Direction:
        # A right-hand side of unit length keeps the products in range at any scale of the loss.
        down = scale(point.grad, divide(-1.0, point.grad_norm))
        solution = conjugate_gradients(
            Curvature(objective, point).product,
            down,
            tolerance=self.forcing_term(memory, point.grad_norm),
            max_iter=self.max_inner or _DEFAULT_ITERATIONS * down.shape[1],
            least_curvature=0.0,
            on_negative="finish",
        )
        vector = where(solution.empty, down, solution.reflected)
        longest = divide(memory.radius, norm(vector))
        length = where(solution.empty, longest, minimum(point.grad_norm, longest))
        return Direction(vector, length, steepest=solution.empty)

    def update(self, memory: TruncatedNewtonMemory, step: Step) -> None:
        """Set the radius to the step's length if the search has changed the first trial.

        Otherwise keep the radius, or double it if the step was too short.
        """
        super().update(memory, step)
        short = step.new.loss - step.old.loss < _TOO_SHORT * step.length * step.slope
        grown = minimum(memory.radius * where(short, 2.0, 1.0), _LARGEST_RADIUS)
        memory.radius = where(step.length != step.first, step.length * norm(step.vector), grown)

    def reset(self, memory: TruncatedNewtonMemory, flag: Flag) -> None:
        memory.radius = where(flag, 1.0, memory.radius)

    def rebase(self, memory: TruncatedNewtonMemory) -> None:
        super().rebase(memory)
        memory.radius = maximum(memory.radius, 1.0)
