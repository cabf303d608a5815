"""The line search for the strong Wolfe conditions, by bracketing and cubic interpolation."""

from dataclasses import dataclass

from ..._batch.records import select
from ..._batch.rows import Flag, Number, clamp, divide, finite, magnitude, sqrt, where
from ..rule import NoMemory
from .base import LineSearch
from .bracketing import still_wide
from .line import Line, Trial

_INSIDE = (0.1, 0.9)  # trials stay within these shares of the bracket, so that it shrinks
_WITHOUT_CUBIC = 0.25  # the share where the cubic has no minimum, as after a loss that is NaN
_BEYOND = (2.0, 4.0)  # without a bracket, the last increase of the length is multiplied by so much


@dataclass(frozen=True)
class StrongWolfe(LineSearch[NoMemory]):
    """Searches for Armijo's condition and ``|g(x + αd)ᵀd| ≤ σ |gᵀd|``, with ``σ = curvature``."""

    curvature: float = 0.9

    uses_slope = True
    interpolates = True
    lengthens = True

    def passes(self, line: Line, trial: Trial) -> Flag:
        return super().passes(line, trial) & (trial.change <= line.low.change)

    def satisfied(self, line: Line, trial: Trial) -> Flag:
        return magnitude(trial.slope) <= -self.curvature * line.slope

    def advance(self, line: Line, trial: Trial, passed: Flag) -> Flag:
        """Keep a minimum between ``low`` and ``high``, and try the minimum of their cubic next.

        ``high`` may be the shorter of the two. Until there is a bracket, the cubic through the last
        two trials extrapolates.
        """
        old = line.low
        overshot = trial.slope * (line.high.length - old.length) >= 0
        line.high = select(passed, select(overshot, old, line.high), trial)
        line.low = select(passed, trial, old)
        bracketed = finite(line.high.length)
        near, far = select(bracketed, line.low, old), select(bracketed, line.high, trial)
        share = _cubic_minimum(near, far)
        inside = clamp(where(finite(share), share, _WITHOUT_CUBIC), *_INSIDE)
        # A slope that is as steep as before points to a wall ahead. A cubic would only creep up to
        # the wall, so bisect.
        inside = where(passed & (divide(trial.slope, old.slope) >= 1), 0.5, inside)
        beyond = clamp(where(share > 1, share, _BEYOND[1]), *_BEYOND)
        line.length = near.length + where(bracketed, inside, beyond) * (far.length - near.length)
        return still_wide(line)


def _cubic_minimum(near: Trial, far: Trial) -> Number:
    """Return the minimiser of the cubic that has the losses and slopes of two trials.

    It is given as a share of the way from ``near`` to ``far``, and is NaN if there is none.
    """
    width = far.length - near.length
    decrease = -near.slope * width
    # In units of the decrease that the near slope predicts, the cubic is −t + b t² + c t³.
    change = divide(far.change - near.change, decrease)
    end_slope = divide(far.slope * width, decrease)
    b, c = 3 * change + 2 - end_slope, end_slope - 1 - 2 * change
    return divide(1.0, b + sqrt(b * b + 3 * c))
