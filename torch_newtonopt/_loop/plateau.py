"""Tells a plateau from a minimum. On both, the gradient and the Newton step are zero.

On a plateau some parameters have lost their effect on the loss: a rate has grown huge, or a peak
has left the data. The loss then stays when they travel on as far again, but changes when they go
back. At a flat minimum it rises both ways, and for a parameter that is unused it stays both ways.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._batch.records import only_where
from .._batch.rows import Flag, Number, any_, column, flags, magnitude, not_
from .._curvature.newton_step import NewtonStep
from .._objectives.base import Objective
from .._objectives.point import Point


def on_plateau(
    objective: Objective, point: Point, newton: NewtonStep, x0: Tensor, least: Number, asked: Flag
) -> Flag:
    """Return which of the ``asked`` starts are on a plateau, having come from ``x0`` to ``point``.

    A change of the loss up to ``least`` counts as none. If ``max_eval`` cuts the test short, the
    answer is yes.
    """
    x, way = point.x, point.x - x0
    # One that has hardly moved, but has a slope, may have been on its plateau from the start. Its
    # way is counted from zero.
    way = x.where((point.grad != 0) & (x.abs() > way.abs()), way)
    faded = (newton.stiffness * way * way <= column(least, way)) & newton.free & (way != 0)
    if not any_(flat := asked & flags(faded.any(1))):
        return False

    def change(needed: Flag, moving: Tensor, to: Tensor) -> Number:
        needed, there = needed & not_(objective.spent()), torch.where(moving, to, x)
        return only_where(needed, point.loss, _loss_at, objective, there) - point.loss

    # One that has shrunk to less than half, as a peak's width may, can regain its effect beyond
    # zero. So a second trial leaves those behind.
    rises = flat & not_(change(flat, faded, x + way) <= least)
    onward = faded & (2 * x.abs() >= x0.abs())
    again = rises & flags(onward.any(1) & (onward != faded).any(1))
    flat = (flat & not_(rises)) | (again & (change(again, onward, x + way) <= least))
    unused = flat
    for back in _ways_back(x0, faded):
        if not any_(unused := unused & (magnitude(change(unused, faded, back)) <= least)):
            break
    return flat & (objective.spent() | not_(unused))


def _ways_back(x0: Tensor, faded: Tensor) -> Iterator[Tensor]:
    """Yield ``x0``, and then ``x0`` with parts of the ``faded`` entries set to zero.

    The zeros serve a run that began on its plateau. With its height at zero too, a peak would not
    show that its centre is among the data. So the entries are numbered, and split by each binary
    digit: any two of them part at some digit.
    """
    yield x0
    numbers = faded.cumsum(1)
    for digit in range(int(numbers.max()).bit_length()):
        odd = numbers // 2**digit % 2 == 1
        yield x0.masked_fill(faded & odd, 0)
        yield x0.masked_fill(faded & ~odd, 0)


def _loss_at(objective: Objective, x: Tensor) -> Number:
    return objective.evaluate(x)[0]
