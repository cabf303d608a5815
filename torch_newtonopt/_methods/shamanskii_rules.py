"""The direction rules of Shamanskii's method, which uses one Hessian for several steps.

F. Lampariello and M. Sciandrone, "Global convergence technique for the Newton method with periodic
Hessian evaluation", JOTA 111, 2001. Its Algorithm AS, with the period ``p``::

    Step 2.  If k = ip or u = 1: make H(x) positive definite, as Ĥ, and set u by test (15).
    Step 3.  Otherwise keep Ĥ.
    Step 4.  Solve Ĥ d = −g, and find α by Algorithm LS (9), the search "cubic".
    Step 5.  If α ≥ c_α, or the loss decreased by at least c_f |f|, set u = 0.

Steps 0 and 1, the start and the stop, are the loop's.

As printed, one good step clears ``u`` until the next Hessian. The paper's text combines test (15)
with the last step at every iteration, and its counts fit that reading, which is ``recheck``::

    Step 5.  Set u = 1 if Ĥ failed test (15) and this step was neither long nor good, else u = 0.
"""

import math
from dataclasses import dataclass

from torch import Tensor

from .._batch.records import take
from .._batch.rows import Flag, Number, all_, any_, clamp, index, indices, magnitude, not_, where
from .._curvature.hessians import Curvature
from .._linalg.definite import absolute_factor, inverse, shifted_factor, solve
from .._linalg.gill_murray import gill_murray
from .._loop.rule import Direction, Rule, Step
from .._objectives.base import Objective
from .._objectives.point import Point
from .broyden_update import BroydenMemory, BroydenRule
from .regularized_newton import adapt_damping

_LONG_STEP = 0.1  # the paper's c_α: a step of this share of the first trial vouches for Ĥ
# The default period starts at the paper's value. The cap keeps a large Ĥ from going stale.
_FIRST_PERIOD, _LONGEST_PERIOD = 10.0, 100.0


@dataclass
class ShamanskiiMemory(BroydenMemory):
    """The state of Algorithm AS.

    The inherited ``matrix`` is the Cholesky factor of ``Ĥ``. Under the secant rule it is ``Ĥ⁻¹``
    with its BFGS updates, and only that rule uses the other inherited fields.
    """

    k: Number = 0.0  # steps since the start or the last reset
    last_scheduled: Number = 0.0  # k at the last Hessian that the period asked for
    modified: Flag = False  # Ĥ is far from the Hessian, by the paper's test (15)
    suspect: Flag = False  # the paper's u: the Hessian was much modified, and has not proved itself
    damping: Number = 1.0  # the multiple of ‖g‖ that the modification "shift" adds


@dataclass(frozen=True)
class ShamanskiiRule(Rule[ShamanskiiMemory]):
    """Algorithm AS, which keeps the Cholesky factor of ``Ĥ`` between Hessians."""

    period: int | None
    adaptive: bool
    recheck: bool
    modification: str
    pivoting: bool
    min_decrease: float

    Memory = ShamanskiiMemory
    evaluates = True

    def direction(self, memory: ShamanskiiMemory, point: Point, objective: Objective) -> Direction:
        factor, _ = self._keep_or_renew(memory, point, objective)  # Steps 2 and 3
        return Direction(-solve(factor, point.grad))  # Step 4

    def update(self, memory: ShamanskiiMemory, step: Step) -> None:
        long = step.length >= _LONG_STEP * step.first
        good = step.old.loss - step.new.loss >= self.min_decrease * magnitude(step.old.loss)
        doubted = memory.modified if self.recheck else memory.suspect
        memory.suspect = doubted & not_(long | good)  # Step 5
        _update_damping(memory, step)
        memory.k = memory.k + 1

    def _keep_or_renew(
        self, memory: ShamanskiiMemory, point: Point, objective: Objective
    ) -> tuple[Tensor, Flag]:
        """Return the matrix to step with, and the starts for which it has just been renewed."""
        period = self.period or _growing_period(memory.last_scheduled, point.x.shape[1])
        scheduled = (memory.k == 0) | (memory.k - memory.last_scheduled >= period)
        due = scheduled | (memory.suspect & self.adaptive)
        if memory.matrix is None or all_(due):
            memory.matrix, memory.modified = self.new_matrix(objective, point, memory.damping)
        elif not isinstance(due, bool) and any_(due):  # evaluate only the Hessians that are due
            rows = indices(due)
            modified = memory.modified & ~due  # a new array, even if the old flag was one bool
            part = objective.take(rows), take(point, rows), take(memory.damping, rows)
            memory.matrix[index(rows, point.x)], modified[rows] = self.new_matrix(*part)
            memory.modified = modified
        memory.suspect = where(due, memory.modified, memory.suspect)
        memory.last_scheduled = where(scheduled, memory.k, memory.last_scheduled)
        return memory.matrix, due

    def new_matrix(
        self, objective: Objective, point: Point, damping: Number
    ) -> tuple[Tensor, Flag]:
        """Return the Cholesky factor of ``Ĥ`` at ``point``, and where it is much modified."""
        hessian = Curvature(objective, point).hessian()
        if self.modification == "shift":
            return shifted_factor(hessian, damping * point.grad_norm)
        if self.modification == "eigen":
            return absolute_factor(hessian)
        return gill_murray(hessian, self.pivoting)

    def reset(self, memory: ShamanskiiMemory, flag: Flag) -> None:
        memory.k, memory.damping = where(flag, 0.0, memory.k), where(flag, 1.0, memory.damping)
        memory.last_scheduled = where(flag, -math.inf, memory.last_scheduled)  # due at once

    def new_face(self, memory: ShamanskiiMemory, flag: Flag) -> None:
        memory.last_scheduled = where(
            flag, -math.inf, memory.last_scheduled
        )  # Ĥ is that of the old free variables

    def rebase(self, memory: ShamanskiiMemory) -> None:
        memory.k = 0.0

    def footprint(self, n: int) -> int:
        return 8 * n * n + 20 * n


class _ShortenedBFGSRule(BroydenRule):
    """BFGS that shortens its first trials as the self-scaled rule does, but does not scale.

    Self-scaling would undo the shift of the Hessian, and its long steps saturate a network's units.
    """

    shortens = True


_BFGS = _ShortenedBFGSRule(theta=0.0, self_scaling=False)


@dataclass(frozen=True)
class SecantShamanskiiRule(ShamanskiiRule):
    """Algorithm AS, where Step 3 applies the BFGS update to ``Ĥ⁻¹``."""

    def direction(self, memory: ShamanskiiMemory, point: Point, objective: Objective) -> Direction:
        _, renewed = self._keep_or_renew(memory, point, objective)
        if any_(renewed):
            memory.restart(renewed, 1.0)
        return _BFGS.direction(memory, point, objective)

    def update(self, memory: ShamanskiiMemory, step: Step) -> None:
        super().update(memory, step)
        _BFGS.update(memory, step)

    def new_matrix(
        self, objective: Objective, point: Point, damping: Number
    ) -> tuple[Tensor, Flag]:
        """Return ``Ĥ⁻¹`` at ``point``, and where ``Ĥ`` is much modified."""
        factor, modified = super().new_matrix(objective, point, damping)
        return inverse(factor), modified


def _growing_period(steps: Number, n: int) -> Number:
    """Return the default period: half the ``steps`` so far, up to half the ``n`` variables.

    The curvature changes fastest early on, and a Hessian costs ``n`` Hessian-vector products.
    """
    return clamp(steps / 2, _FIRST_PERIOD, clamp(n / 2, _FIRST_PERIOD, _LONGEST_PERIOD))


def _update_damping(memory: ShamanskiiMemory, step: Step) -> None:
    """Adapt the shift after the first step with a scheduled Hessian.

    Later steps say more about the age of the Hessian than about its shift.
    """
    first = memory.k == memory.last_scheduled
    if any_(first):
        memory.damping = where(first, adapt_damping(memory.damping, step), memory.damping)
