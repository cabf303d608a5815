"""Bends a Gauss–Newton step ``v`` so that the residuals stay on their predicted line.

With ``M = JᵀJ + λD``, and ``r''`` the residuals' second derivative along ``v``::

    a = −M⁻¹ Jᵀ r''
    step = v + a/2
    step ← v − M⁻¹ Jᵀ (r(x + step) − r − J step)        up to eight times

The first two lines are the geodesic acceleration of M. K. Transtrum and J. P. Sethna (arXiv
1201.5885), which cancels the bending to second order. The third cancels the rest with the same
factor of ``M``, which lets a network take far longer steps. Its calls also show the loss, so the
corrections end once a step is good, and a step that is known to fail is not proposed.
"""

import math
from collections.abc import Callable

from torch import Tensor

from .._batch.rows import (
    Flag,
    Number,
    add,
    any_,
    divide,
    inner,
    not_,
    read,
    scale,
    sqrt,
    where,
)
from .model import Model
from .regimes import regime_of
from .solvers.base import Factor

_PROBE = 0.1  # the share of v at which the residuals are taken for r''
# A correction costs a call of the closure, which pays where the matrix costs several.
_SIDE_PER_CORRECTION, _MOST_CORRECTIONS = 100, 8
_GOOD_QUALITY = 0.7  # of a step that needs only the correction which its call has paid for
# A step is long at 3 times the parameters' size, and straight up to this bend.
_LONG, _STRAIGHT = 3, 0.04

# The changes of the weighted residuals and of the loss over h · step: (step, h, needed).
Probe = Callable[[Tensor, float, Flag], tuple[Tensor, Tensor]]


def refused(flag: Flag, step: Tensor) -> Tensor:
    """The step, with NaN for the flagged starts, which proposes nothing."""
    return scale(step, where(flag, math.nan, 1.0)) if any_(flag) else step


class Geodesic:
    """The path from ``x`` that begins with ``v``. ``inside`` cuts a step at the bounds."""

    def __init__(
        self,
        model: Model,
        factor: Factor,
        v: Tensor,
        probe: Probe,
        inside: Callable[[Tensor], Tensor],
    ) -> None:
        self._factor, self._v, self._probe, self._inside = factor, v, probe, inside
        self.ratio: Number = math.inf  # 2‖a‖/‖v‖, once it has been measured
        self._bend = factor.bends(model.jacobian, v)
        self._corrections = min(model.side // _SIDE_PER_CORRECTION, _MOST_CORRECTIONS)

    def _squared_length(self, u: Tensor) -> Tensor:
        return inner(u, self._factor.damped(u))

    def step(self, metric: Tensor, extent: Number, predicted: Number, wanted: Flag) -> Tensor:
        """The step, or NaN where ``v`` has proved far too long.

        ``metric`` is ``D``, and ``extent`` the parameters' size in its norm.
        """
        v = self._v
        a = -self._bend(self._probe(v, _PROBE, wanted)[0], v, _PROBE)
        longest = (metric * v).mul_(v).amax(1, keepdim=True)
        size, speed, stride = map(
            sqrt, read(self._squared_length(a), self._squared_length(v), longest)
        )
        self.ratio = ratio = 2 * divide(size, speed)
        if (regime := regime_of(v.shape[1])).straight_if_long:
            long = (stride > _LONG * extent) & (extent > 0)
            ratio = where(long & (ratio > _STRAIGHT), math.inf, ratio)
        bends, straight = ratio <= regime.bend_to_follow, refused(ratio > regime.bend_to_try, v)
        step = where(bends, self._inside(add(v, 0.5, a)), straight)
        return self._corrected(step, 0.5 * size, predicted, bends)

    def _corrected(self, step: Tensor, last: Number, predicted: Number, going: Flag) -> Tensor:
        """``last`` is the length of the latest correction, and ``going`` says who gets more."""
        best, best_quality = step, math.nan
        for _ in range(self._corrections):
            if not any_(going):
                break
            change, rise = self._probe(step, 1.0, going)
            corrected = self._inside(add(self._v, -0.5, self._bend(change, step, 1.0)))
            rises, squared = read(rise, self._squared_length(corrected - step))
            quality, length = divide(-rises, predicted), sqrt(squared)
            better = not_(quality < best_quality)
            best, best_quality = where(better, step, best), where(better, quality, best_quality)
            contracting, last = better & (length < last), length
            fallback = refused(best_quality < 0, best)
            step = where(going, where(contracting, corrected, fallback), step)
            going = going & contracting & (quality < _GOOD_QUALITY)
        return step
