"""Searches that halve the step until a condition holds."""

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
    """``f(x + αd) ≤ f(x) + γ α gᵀd``."""

    def advance(self, line: Line, trial: Trial, passed: Flag) -> Flag:
        line.high, line.length = trial, 0.5 * trial.length
        return True


@dataclass(frozen=True)
class FullStep(Armijo[NoMemory]):
    """No search: the step is halved only where the loss or the gradient is not finite."""

    keeps_lr = fixed = True

    def passes(self, line: Line, trial: Trial) -> Flag:
        return True


@dataclass(frozen=True)
class Cubic(Armijo[NoMemory]):
    """``f(x + αd) ≤ f(x) − γ α³‖d‖³``: Algorithm LS of Lampariello and Sciandrone."""

    decrease: float = 1e-9

    def passes(self, line: Line, trial: Trial) -> Flag:
        size = trial.length * norm(line.vector)
        return trial.change <= -self.decrease * size * size * size


@dataclass
class NonmonotoneMemory:
    losses: list[Number] = field(default_factory=list)  # of the points before this one


@dataclass(frozen=True)
class Nonmonotone(Armijo[NonmonotoneMemory]):
    """Armijo's condition against the largest recent loss: Algorithm NL of Grippo et al."""

    window: int = 10

    Memory = NonmonotoneMemory

    def allowance(self, memory: NonmonotoneMemory, point: Point, direction: Direction) -> Number:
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
