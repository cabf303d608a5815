"""Bends a Gauss–Newton step ``v`` so that the residuals stay on their predicted line.

With ``M = JᵀJ + λD``, and ``r''`` the residuals' second derivative along ``v``::

    a = −M⁻¹ Jᵀ r''
    step = v + a/2
    step ← v − M⁻¹ Jᵀ (r(x + step) − r − J step)        up to four times

The first two lines are the geodesic acceleration of M. K. Transtrum and J. P. Sethna (arXiv
1201.5885), which cancels the bending to second order. The third cancels the rest with the same
factor of ``M``, which lets a network take far longer steps.
"""

import math
from functools import partial

from torch import Tensor

from .._batch.rows import Flag, Number, add, any_, divide, dot, numbers, sqrt, where
from .._objectives.base import Objective, Point
from .model import SMALL, Model
from .solvers.direct import Solver

_PROBE = 0.1  # the share of v at which the residuals are taken for r''
# A correction costs a call of the closure, which pays where the matrix costs several.
_SIDE_PER_CORRECTION, _MOST_CORRECTIONS = 100, 4
# The values of 2‖a‖/‖v‖ above which a is left out, and above which the step is not even tried. One
# bold step can send a fit's parameter to a plateau, where a network has others to take its place.
_BENDS_OF_FITS, _BENDS_OF_NETWORKS = (1.0, 1.0), (1.5, 4.0)


def accelerated(
    objective: Objective,
    point: Point,
    model: Model,
    metric: Tensor,
    solve: Solver,
    v: Tensor,
    wanted: Flag,
) -> Tensor:
    """The step, or NaN where the bending shows that ``v`` is far too long. ``metric`` is ``D``."""
    n = v.shape[1]
    side = n if objective.shared else min(n, model.residuals.shape[1])
    if not (side and any_(wanted)):
        return v
    assert objective.linearizer is not None
    bend = partial(objective.linearizer.bend, objective, point, model)

    def length(u: Tensor) -> Number:
        return sqrt(dot(u, metric * u))

    def inside(u: Tensor) -> Tensor:
        return u if objective.box is None else objective.box.shorten(point.x, u)

    a = -solve(bend(v, _PROBE, wanted))
    ratio = 2 * divide(length(a), length(v))
    gentle, wild = _BENDS_OF_FITS if n <= SMALL else _BENDS_OF_NETWORKS
    if n <= SMALL:  # a step of several times the parameters' size must be all but straight
        reach, size = (numbers((metric * u * u).amax(1)) for u in (v, point.x))
        ratio = where((reach > 9 * size) & (size > 0) & (ratio > 0.04), math.inf, ratio)
    contracting, last = ratio <= gentle, 0.5 * length(a)
    step = where(contracting, inside(add(v, 0.5, a)), where(ratio > wild, v * math.nan, v))
    for _ in range(min(side // _SIDE_PER_CORRECTION, _MOST_CORRECTIONS)):
        if not any_(contracting):
            break
        corrected = inside(add(v, -0.5, solve(bend(step, 1.0, contracting))))
        change = length(corrected - step)
        contracting, last = contracting & (change < last), change
        step = where(contracting, corrected, step)
    return step
