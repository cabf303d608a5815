"""A search for a lower loss near a point that is claimed to be a minimum. It uses no model.

Along a direction with the slope ``−s``, the first trial is at ``t = 4τ/s``, where ``τ`` is the
least fall that counts. On a parabola whose whole fall is ``F``, the loss then changes by::

    −4τ + (4τ)²/4F,    which is below −τ if and only if F > 4τ/3

So one evaluation settles a direction, whatever its scale. Longer trials follow only while the slope
has not eased, and a fall counts only if the slopes at its two ends bear it out.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._batch.records import only_where, select
from .._batch.rows import (
    Flag,
    Number,
    add,
    any_,
    clamp,
    column,
    divide,
    dot,
    finite,
    magnitude,
    maximum,
    measure,
    minimum,
    not_,
    numbers,
    read,
    where,
)
from .._least_squares.regimes import LARGEST_FIT
from .._objectives.base import Objective
from .._objectives.point import Point, rounding_noise
from .._rounding import SHORT_FORMULA

# A small gradient leaves about the first power of eps of the first loss, and a fit that has its
# digits the second.
_LEFT_BY_GRADIENT, _LEFT_BY_DIGITS, _MARGIN = 1.0, 1.5, 16
# Toward a minimum at infinity, as of saturated units, the loss can always creep a little lower. A
# small gradient leaves this share of the loss, of the run's own fall, or of 1, whichever is least.
_CREEP = 1e-8
_AIM = 4.0  # times the least fall
_LAST_DIGITS = 2 / 3  # the power of eps up to which a relative move changes only those
# Until the loss has fallen, a parameter moves by at most this power of eps, times its size. So the
# user's code is called only where a converged parameter is still valid.
_REACH = 1 / 4
_EASED = 0.5  # of the first slope: three quarters of a parabola's fall lie before it
_LEAST_GROWTH, _MOST_GROWTH, _MOST_TRIALS = 2.0, 1e3, 10
_BORNE_OUT = 4.0  # the factor by which a fall may differ from what the two slopes give


class Floor(NamedTuple):
    """A loss that tends to zero can always fall by a share of itself. These falls do not count."""

    least: Number
    in_last_digits: Number  # for a move that changes only the last digits of a parameter
    creep: Number = 0.0  # for the whole fall along a direction, however far it is followed

    @classmethod
    def of(cls, point: Point, first_loss: Number, by_digits: bool = False) -> "Floor":
        share = _MARGIN * point.eps ** (_LEFT_BY_DIGITS if by_digits else _LEFT_BY_GRADIENT)
        gained = minimum(maximum(first_loss - point.loss, 0.0), 1.0)
        creep = 0.0 if by_digits else _CREEP * minimum(magnitude(point.loss), gained)
        return cls(
            share * minimum(magnitude(first_loss), 1.0), share * magnitude(first_loss), creep
        )


def lower_point(
    objective: Objective, point: Point, floor: Floor, asked: Flag, cleared: Number = 0.0
) -> tuple[Point, Flag, Number]:
    """A lower point for the ``asked`` starts that have one, who those are, and the new ``cleared``.

    That counts the directions that have shown nothing, and is infinite once all have. A start that
    ``max_eval`` interrupts can go on from there.
    """
    best, eps, size = point, point.eps, point.x.abs()
    found: Flag = False
    least_fall = rounding_noise(point) + floor.least
    inward = point.grad * point.x > 0
    reach = eps**_REACH * (size + torch.ones_like(size).masked_fill_(inward, eps**_REACH))
    # Within its reach, the gradient allows these no fall that counts.
    idle = column(least_fall, size) > point.grad.abs() * reach
    number = 0
    for number, (vector, optional) in enumerate(_directions(point, idle)):
        due = asked & (cleared == number) & not_(found)
        if not any_(due):
            continue
        slope, span = -dot(point.grad, vector), vector.abs()
        searched = due & (slope > 0) & not_(optional)
        finished: Flag = True
        if any_(searched):
            own = numbers((size / span).nan_to_num_(math.inf, math.inf).amin(1))
            shortest = divide(_AIM * floor.in_last_digits, slope)
            shortest = clamp(shortest, SHORT_FORMULA * eps * own, eps**_LAST_DIGITS * own)
            longest = numbers((reach / span).amin(1))
            first = minimum(maximum(divide(_AIM * least_fall, slope), shortest), longest)
            trials = _Trials(point, vector, first, longest, least_fall)
            lower, fell, finished = trials.search(objective, best, searched)
            fell = fell & (point.loss - lower.loss > floor.creep)
            best, found = select(fell, lower, best), found | fell
        cleared = where(due & finished & not_(found), cleared + 1, cleared)
    return best, found, where(cleared > number, math.inf, cleared)


def _directions(point: Point, idle: Tensor) -> Iterator[tuple[Tensor, Flag]]:
    """The scaled gradient; then each parameter of a small problem, or else the plain gradient.

    Each comes with the starts for which it needs no evaluation.
    """
    size = point.x.abs().clamp_min_(1)
    yield _unit(-point.grad * size) * size, False
    if (n := size.shape[1]) > LARGEST_FIT:
        yield _unit(-point.grad), numbers(size.amax(1)) == 1
    elif n > 1:
        downhill, axes = -point.grad.sign(), torch.eye(n, dtype=size.dtype, device=size.device)
        skipped = [value > 0 for value in read(idle)]
        yield from ((downhill * axis, skip) for axis, skip in zip(axes, skipped, strict=True))


def _unit(v: Tensor) -> Tensor:
    return (v / v.abs().amax(1, keepdim=True)).nan_to_num_(0.0)


class _Trials:
    """Those along one direction."""

    def __init__(
        self, origin: Point, vector: Tensor, length: Number, longest: Number, least_fall: Number
    ) -> None:
        self._origin, self._vector, self._least_fall = origin, vector, least_fall
        self._length, self._longest = length, longest

    def search(self, objective: Objective, best: Point, going: Flag) -> tuple[Point, Flag, Flag]:
        """The lowest points so far, who has found one, and whom the budget has let finish."""
        origin = self._origin
        found: Flag = False
        finished: Flag = True
        for _ in range(_MOST_TRIALS):
            finished = finished & not_(going & objective.spent())
            if not any_(going := going & finished):
                break
            new = self._point(objective, going)
            move, fall = new.x - origin.x, origin.loss - new.loss
            near, far = (-slope for slope in measure((origin.grad, move), (new.grad, move)))
            ratio = divide(fall, 0.5 * (near + far))
            fell = going & (fall > self._least_fall) & (new.loss < best.loss)
            fell = fell & finite(new.grad_norm)
            fell = fell & (found | ((ratio > 1 / _BORNE_OUT) & (ratio < _BORNE_OUT)))
            best, found = select(fell, new, best), found | fell
            growth = where(far < near, divide(near, near - far), math.inf)  # to a slope of zero
            longer = self._length * clamp(growth, _LEAST_GROWTH, _MOST_GROWTH)
            room = fell | (not_(found) & (self._length < self._longest))
            going = going & room & (far >= _EASED * near)
            self._length = where(fell, longer, minimum(longer, self._longest))
        return best, found, finished

    def _point(self, objective: Objective, going: Flag) -> Point:
        x = add(self._origin.x, self._length, self._vector)
        return only_where(going, self._origin, Objective.point, objective, x)
