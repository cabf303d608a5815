"""Backtracking line searches, which halve the step until a condition of decrease holds.

In the formulas, ``α`` is the step length, ``d`` the direction, ``g`` the gradient at ``x``, and
``γ`` the setting ``decrease``.
"""

import math
from dataclasses import dataclass, field
from functools import reduce

from ..._batch.rows import Flag, Number, any_, maximum, norm, where
from ..._objectives.point import Point
from ..rule import Direction, M, NoMemory, Step
from .base import LineSearch
from .line import Line, Trial


@dataclass(frozen=True)
class Armijo(LineSearch[M]):
    """Backtracks until Armijo's condition ``f(x + αd) ≤ f(x) + γ α gᵀd`` holds."""

    contraction = 0.5  # the next length, as a share of one that has failed

    def advance(self, line: Line, trial: Trial, passed: Flag) -> Flag:
        line.high, line.length = trial, self.contraction * trial.length
        return True


@dataclass(frozen=True)
class FullStep(Armijo[NoMemory]):
    """Takes the whole step, and halves it only where the loss or the gradient is not finite."""

    keeps_lr = fixed = True

    def passes(self, line: Line, trial: Trial) -> Flag:
        return True


@dataclass(frozen=True)
class Cubic(Armijo[NoMemory]):
    """Backtracks until ``f(x + αd) ≤ f(x) − γ α³‖d‖³`` (Lampariello and Sciandrone's LS)."""

    decrease: float = 1e-9

    def passes(self, line: Line, trial: Trial) -> Flag:
        size = trial.length * norm(line.vector)
        return trial.change <= -self.decrease * size * size * size


@dataclass
class NonmonotoneMemory:
    losses: list[Number] = field(
        default_factory=list
    )  # the latest losses, oldest first; −∞ is none


@dataclass(frozen=True)
class Nonmonotone(Armijo[NonmonotoneMemory]):
    """Backtracks until ``f(x + αd) ≤ max(recent losses) + γ α gᵀd`` (Grippo et al.'s NL)."""

    window: int = 10  # how many earlier losses count: the paper's M

    Memory = NonmonotoneMemory

    def allowance(self, memory: NonmonotoneMemory, point: Point, direction: Direction) -> Number:
        """Return ``max(recent losses) − f(x)``. A steepest descent step forgets those first."""
        if any_(direction.steepest):
            self.reset(memory, direction.steepest)
        return reduce(maximum, memory.losses, point.loss) - point.loss

    def update(self, memory: NonmonotoneMemory, step: Step) -> None:
        if self.window:
            memory.losses = [*(memory.losses or [-math.inf] * self.window)[1:], step.old.loss]

    def reset(self, memory: NonmonotoneMemory, flag: Flag) -> None:
        memory.losses = [where(flag, -math.inf, loss) for loss in memory.losses]

    def rebase(self, memory: NonmonotoneMemory) -> None:
        memory.losses = []
