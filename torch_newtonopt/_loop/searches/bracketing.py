"""Searches that can also lengthen the step, by doubling and bisection."""

from dataclasses import dataclass

import torch

from ..._batch.records import select
from ..._batch.rows import Flag, Number, divide, finite, magnitude, not_, where
from ..rule import M, NoMemory, Step
from .base import LineSearch
from .line import Line, Trial

_VOGL_RISE, _VOGL_CUT, _VOGL_GROWTH = 0.04, 0.7, 1.05  # the usual constants of that rule


def still_wide(line: Line) -> Flag:
    """A narrower bracket has closed in on a kink or on noise, and its low end will do."""
    least = torch.finfo(line.x.dtype).eps ** (2 / 3)
    return magnitude(line.high.length - line.low.length) > least * line.low.length


@dataclass(frozen=True)
class _Bisection(LineSearch[M]):
    lengthens = True

    def advance(self, line: Line, trial: Trial, passed: Flag) -> Flag:
        line.low, line.high = select(passed, trial, line.low), select(passed, line.high, trial)
        low, high = line.low.length, line.high.length
        line.length = where(finite(high), 0.5 * (low + high), 2 * low)
        return still_wide(line)


@dataclass(frozen=True)
class Wolfe(_Bisection[NoMemory]):
    """Armijo's condition, and ``g(x + αd)ᵀd ≥ σ gᵀd``."""

    curvature: float = 0.9

    uses_slope = True

    def satisfied(self, line: Line, trial: Trial) -> Flag:
        return trial.slope >= self.curvature * line.slope


@dataclass(frozen=True)
class Goldstein(_Bisection[NoMemory]):
    """Armijo's condition, and ``f(x + αd) ≥ f(x) + σ α gᵀd``."""

    curvature: float = 0.9

    def satisfied(self, line: Line, trial: Trial) -> Flag:
        return trial.change >= self.curvature * trial.length * line.slope


@dataclass
class CarryingMemory:
    factor: Number = 1.0  # the last accepted length over the one that the rule proposed


@dataclass(frozen=True)
class Carrying(LineSearch[CarryingMemory]):
    """A search that begins where the last one ended."""

    Memory = CarryingMemory
    keeps_lr = True

    def first_length(self, memory: CarryingMemory, proposed: Number) -> Number:
        return proposed * memory.factor

    def update(self, memory: CarryingMemory, step: Step) -> None:
        memory.factor = memory.factor * divide(step.length, step.first)

    def reset(self, memory: CarryingMemory, flag: Flag) -> None:
        memory.factor = where(flag, 1.0, memory.factor)


@dataclass(frozen=True)
class TwoSided(Carrying, _Bisection[CarryingMemory]):
    """A step that meets Armijo's condition while its double does not (Polak's rule)."""

    decrease: float = 0.4

    def satisfied(self, line: Line, trial: Trial) -> Flag:
        return finite(line.high.length)

    def advance(self, line: Line, trial: Trial, passed: Flag) -> Flag:
        super().advance(line, trial, passed)
        return not_((line.low.length > 0) & finite(line.high.length))


@dataclass(frozen=True)
class Vogl(Carrying):
    """Vogl's rule: grow by 5% after a fall; retry at 70% after a rise of more than 4%."""

    def passes(self, line: Line, trial: Trial) -> Flag:
        return trial.change <= _VOGL_RISE * magnitude(line.loss)

    def advance(self, line: Line, trial: Trial, passed: Flag) -> Flag:
        line.high, line.length = trial, _VOGL_CUT * trial.length
        return True

    def update(self, memory: CarryingMemory, step: Step) -> None:
        super().update(memory, step)
        memory.factor = memory.factor * where(step.new.loss < step.old.loss, _VOGL_GROWTH, 1.0)
