"""Line searches that can also lengthen the step: by doubling and bisection, or by Vogl's rule.

In the formulas, ``α`` is the step length, ``d`` the direction, ``g`` the gradient, and ``σ`` the
setting ``curvature``.
"""

from dataclasses import dataclass

import torch

from ..._batch.records import select
from ..._batch.rows import Flag, Number, divide, finite, magnitude, not_, where
from ..rule import M, NoMemory, Step
from .backtracking import Armijo
from .base import LineSearch
from .line import Line, Trial

# The usual constants of Vogl's rule: the relative rise of the loss that it accepts, and its factors
# for the step size after a larger rise and after a decrease.
_VOGL_RISE, _VOGL_CUT, _VOGL_GROWTH = 0.04, 0.7, 1.05
# The least relative width of a bracket is eps to this power. That is below the √eps to which losses
# can locate a smooth minimum, and well above the rounding of the lengths.
_LEAST_WIDTH_POWER = 2 / 3


def still_wide(line: Line) -> Flag:
    """Return where the bracket is wide enough to search on.

    A narrower one has closed in on a kink or on noise, and its low end will do.
    """
    least = torch.finfo(line.x.dtype).eps ** _LEAST_WIDTH_POWER
    return magnitude(line.high.length - line.low.length) > least * line.low.length


@dataclass(frozen=True)
class _Bisection(LineSearch[M]):
    """Doubles the length until a trial fails, and then bisects the bracket."""

    lengthens = True

    def advance(self, line: Line, trial: Trial, passed: Flag) -> Flag:
        line.low, line.high = select(passed, trial, line.low), select(passed, line.high, trial)
        low, high = line.low.length, line.high.length
        line.length = where(finite(high), 0.5 * (low + high), 2 * low)
        return still_wide(line)


@dataclass(frozen=True)
class Wolfe(_Bisection[NoMemory]):
    """Searches for Armijo's condition and the weak Wolfe condition ``g(x + αd)ᵀd ≥ σ gᵀd``."""

    curvature: float = 0.9

    uses_slope = True

    def satisfied(self, line: Line, trial: Trial) -> Flag:
        return trial.slope >= self.curvature * line.slope


@dataclass(frozen=True)
class Goldstein(_Bisection[NoMemory]):
    """Searches for Armijo's condition and Goldstein's ``f(x + αd) ≥ f(x) + σ α gᵀd``."""

    curvature: float = 0.9

    def satisfied(self, line: Line, trial: Trial) -> Flag:
        return trial.change >= self.curvature * trial.length * line.slope


@dataclass
class CarryingMemory:
    factor: Number = 1.0  # the last accepted length over the one that the rule proposed


@dataclass(frozen=True)
class _Carrying(LineSearch[CarryingMemory]):
    """Scales its first trial by the factor with which the last search ended."""

    Memory = CarryingMemory
    keeps_lr = True

    def first_length(self, memory: CarryingMemory, proposed: Number) -> Number:
        return proposed * memory.factor

    def update(self, memory: CarryingMemory, step: Step) -> None:
        memory.factor = memory.factor * divide(step.length, step.first)

    def reset(self, memory: CarryingMemory, flag: Flag) -> None:
        memory.factor = where(flag, 1.0, memory.factor)


@dataclass(frozen=True)
class TwoSided(_Carrying, _Bisection[CarryingMemory]):
    """Searches for a step that meets Armijo's condition while its double does not (Polak)."""

    decrease: float = 0.4

    def satisfied(self, line: Line, trial: Trial) -> Flag:
        return finite(line.high.length)

    def advance(self, line: Line, trial: Trial, passed: Flag) -> Flag:
        super().advance(line, trial, passed)
        return not_((line.low.length > 0) & finite(line.high.length))


@dataclass(frozen=True)
class Vogl(_Carrying, Armijo[CarryingMemory]):
    """Grows the step by 5% after a decrease, and retries at 70% after a rise of more than 4%."""

    contraction = _VOGL_CUT

    def passes(self, line: Line, trial: Trial) -> Flag:
        return trial.change <= _VOGL_RISE * magnitude(line.loss)

    def update(self, memory: CarryingMemory, step: Step) -> None:
        super().update(memory, step)
        memory.factor = memory.factor * where(step.new.loss < step.old.loss, _VOGL_GROWTH, 1.0)
