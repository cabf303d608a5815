"""Bends a Gauss–Newton step ``v`` so that the residuals stay on their predicted line.

With ``M = JᵀJ + λD``, and ``r''`` the residuals' second derivative along ``v``::

    a = −M⁻¹ Jᵀ r''
    step = v + a/2
    step ← v − M⁻¹ Jᵀ (r(x + step) − r − J step)        up to eight times

The first two lines are the geodesic acceleration of M. K. Transtrum and J. P. Sethna (arXiv
1201.5885), which cancels the bending to second order. The third cancels the rest with the same
factor of ``M``, which lets a network take far longer steps. Its calls also show the loss, so the
corrections end once a step is good.
"""

import math

from torch import Tensor

from .._batch.rows import (
    Flag,
    Number,
    add,
    any_,
    divide,
    inner,
    not_,
    numbers,
    read,
    scale,
    sqrt,
    where,
)
from .probe import Probe
from .subproblem import Solution, Subproblem

_PROBE = 0.1  # the share of v at which the residuals are taken for r''
# A correction costs a call of the closure, which pays where the matrix costs several. So there is
# one for each hundred of the matrix's side. A network's Jacobian costs several by itself, so it
# gets at least one, unless the step promises only a slight decrease.
_SIDE_PER_CORRECTION, _MOST_CORRECTIONS = 100, 8
_GOOD_GAIN_RATIO = 0.7  # of a step that needs only the correction which its call has paid for
# A step is long at 3 times the parameters' size, and straight up to this value of 2‖a‖/‖v‖.
_LONG, _STRAIGHT = 3, 0.04


def refused(flag: Flag, step: Tensor) -> Tensor:
    """Return the step with NaN for the flagged starts, which proposes nothing for them."""
    return scale(step, where(flag, math.nan, 1.0)) if any_(flag) else step


class Geodesic:
    """The path that begins with the velocity ``v`` of a solution. Norms are those of ``λD``."""

    def __init__(self, problem: Subproblem, solution: Solution, probe: Probe) -> None:
        self._problem, self._solution, self._probe = problem, solution, probe
        self._curvature = solution.factor.bends(problem.model.jacobian, solution.velocity)

    def _squared_norm(self, u: Tensor) -> Tensor:
        return inner(u, self._solution.factor.damped(u))

    def step(self, wanted: Flag, slight: Flag) -> tuple[Tensor, Number]:
        """Return the step, or NaN where ``v`` has proved far too long, and the effect of ``a``.

        ``slight`` marks the starts whose step promises only a small share of the loss.
        """
        problem, v = self._problem, self._solution.velocity
        a = -self._curvature(self._probe(v, _PROBE, wanted)[0], v, _PROBE)
        largest_entry = (problem.metric * v).mul_(v).amax(1, keepdim=True)
        squares = read(self._squared_norm(a), self._squared_norm(v), largest_entry)
        a_norm, v_norm, reach = map(sqrt, squares)
        bend = 2 * divide(a_norm, v_norm)
        regime = problem.model.regime
        if regime.straight_if_long:
            long = (reach > _LONG * problem.extent) & (problem.extent > 0)
            bend = where(long & (bend > _STRAIGHT), math.inf, bend)
        follows = bend <= regime.bend_to_follow
        straight = refused(bend > regime.bend_to_try, v)
        step = where(follows, problem.inside(add(v, 0.5, a)), straight)
        count = problem.model.side // _SIDE_PER_CORRECTION
        if not count and problem.model.network:
            count, follows = 1, follows & not_(slight)
        return self._corrected(step, 0.5 * a_norm, follows, count), self._effect(a, slight)

    def _effect(self, a: Tensor, wanted: Flag) -> Number:
        """Return ``2‖a‖/‖v‖`` in the norm of ``M``, or infinity where it is not ``wanted``.

        That is the norm in which the loss feels a move: leaving ``a`` out costs a sixteenth of this
        ratio's square, as a share of the decrease. In the norm of ``λD``, an ``a`` along the stiff
        directions would look negligible, although the step fails without it.
        """
        if not any_(wanted):
            return math.inf
        squared = self._squared_norm(a) + inner(a, self._problem.model.system.times(a))
        return where(wanted, sqrt(divide(2 * numbers(squared), self._solution.predicted)), math.inf)

    def _corrected(self, step: Tensor, last_norm: Number, going: Flag, count: int) -> Tensor:
        """Correct the step of the ``going`` starts up to ``count`` times, while corrections shrink.

        ``last_norm`` is that of the latest correction.
        """
        problem, solution = self._problem, self._solution
        best, best_ratio = step, math.nan
        for _ in range(min(count, _MOST_CORRECTIONS)):
            if not any_(going):
                break
            change, rise = self._probe(step, 1.0, going)
            curvature = self._curvature(change, step, 1.0)
            corrected = problem.inside(add(solution.velocity, -0.5, curvature))
            increase, squared_norm = read(rise, self._squared_norm(corrected - step))
            gain_ratio, norm = divide(-increase, solution.predicted), sqrt(squared_norm)
            better = not_(gain_ratio < best_ratio)
            best, best_ratio = where(better, step, best), where(better, gain_ratio, best_ratio)
            shrinking, last_norm = better & (norm < last_norm), norm
            step = where(going, where(shrinking, corrected, best), step)
            going = going & shrinking & (gain_ratio < _GOOD_GAIN_RATIO)
        return step
