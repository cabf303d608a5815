"""The strong Wolfe search, with cubic interpolation."""

from dataclasses import dataclass

from ..._batch.records import select
from ..._batch.rows import Flag, Number, clamp, divide, finite, magnitude, sqrt, where
from ..rule import NoMemory
from .base import LineSearch
from .bracketing import still_wide
from .line import Line, Trial

_INSIDE = (0.1, 0.9)  # shares of a bracket, which keep a trial away from its ends
_WITHOUT_CUBIC = 0.25  # the share where the cubic has no minimum
_BEYOND = (2.0, 4.0)  # multiples of the last stride, while there is no bracket


@dataclass(frozen=True)
class StrongWolfe(LineSearch[NoMemory]):
    """Armijo's condition, and ``|g(x + αd)ᵀd| ≤ σ |gᵀd|``."""

    curvature: float = 0.9

    uses_slope = True
    interpolates = True
    lengthens = True

    def passes(self, line: Line, trial: Trial) -> Flag:
        return super().passes(line, trial) & (trial.change <= line.low.change)

    def satisfied(self, line: Line, trial: Trial) -> Flag:
        return magnitude(trial.slope) <= -self.curvature * line.slope

    def advance(self, line: Line, trial: Trial, passed: Flag) -> Flag:
        old = line.low
        overshot = trial.slope * (line.high.length - old.length) >= 0
        line.high = select(passed, select(overshot, old, line.high), trial)
        line.low = select(passed, trial, old)
        bracketed = finite(line.high.length)
        near, far = select(bracketed, line.low, old), select(bracketed, line.high, trial)
        share = _cubic_minimum(near, far)
        inside = clamp(where(finite(share), share, _WITHOUT_CUBIC), *_INSIDE)
        # A slope that has not eased points to a wall ahead, which a cubic would only creep up to.
        inside = where(passed & (divide(trial.slope, old.slope) >= 1), 0.5, inside)
        beyond = clamp(where(share > 1, share, _BEYOND[1]), *_BEYOND)
        line.length = near.length + where(bracketed, inside, beyond) * (far.length - near.length)
        return still_wide(line)


def _cubic_minimum(near: Trial, far: Trial) -> Number:
    """Where the cubic through two trials is least, as a share of the way; NaN if nowhere."""
    width = far.length - near.length
    fall = -near.slope * width
    # In units of the first slope the cubic is -t + b t² + c t³.
    rise, end = divide(far.change - near.change, fall), divide(far.slope * width, fall)
    b, c = 3 * rise + 2 - end, end - 1 - 2 * rise
    return divide(1.0, b + sqrt(b * b + 3 * c))
