"""Hessian-vector products by finite differences of the gradient.

They stand in where autograd has no second derivative, and they check autograd's where it has one.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._batch.records import only_where
from .._batch.rows import (
    Flag,
    Number,
    add,
    any_,
    column,
    divide,
    flags,
    maximum,
    minimum,
    norm,
    not_,
    numbers,
    scale,
    where,
)
from .._objectives.base import Objective
from .._objectives.point import Point
from .._rounding import DIFFERENCE_TOLERANCE, SHORT_FORMULA, within_tolerance

# Further spacings, as multiples of the first: on alternate sides, and far apart.
_MULTIPLES = (-1 / 8, 1 / 512, -1 / 4096, 64.0, -8.0)
# Beyond this norm, x may be a large offset from a feature of ordinary size, which the usual spacing
# would step over. So a spacing of a few thousand roundings of x is tried as well.
_MAY_BE_OFFSET, _FEW_ROUNDINGS = 1e3, 2048


def difference(
    objective: Objective, point: Point, v: Tensor, needed: Flag, multiple: float = 1.0
) -> Tensor:
    """Return the forward difference ``(g(x + hv) − g(x)) / h ≈ H v``, as ``[starts, n]``.

    The spacing has ``‖hv‖ = multiple √ε (1 + ‖x‖)``. A start's row is NaN if it is not ``needed``,
    if ``v`` is zero in the free variables, or if the start has reached ``max_eval``.
    """
    return _difference(objective, point, v, needed, lambda v: _spacing(point, v, multiple))


def difference_at_scale(
    objective: Objective, point: Point, v: Tensor, needed: Flag, sizes: Tensor
) -> Tensor:
    """Return ``difference``, with a spacing that moves no parameter by over ``√ε`` of its size."""
    most = math.sqrt(point.eps) * sizes + _FEW_ROUNDINGS * point.eps * point.x.abs()
    return _difference(objective, point, v, needed, lambda v: numbers((most / v.abs()).amin(1)))


def _difference(
    objective: Objective, point: Point, v: Tensor, needed: Flag, spacing: Callable[[Tensor], Number]
) -> Tensor:
    def quotient(objective: Objective, point: Point, v: Tensor, h: Number) -> Tensor:
        if point.held is not None:
            return _difference_in_box(objective, point, v, h)
        gradient = objective.evaluate(add(point.x, h, v))[1]
        return scale(gradient() - point.grad, divide(1.0, h))

    if point.held is not None:
        v = v.masked_fill(point.held, 0)
    needed = needed & (norm(v) > 0) & not_(objective.spent())
    undefined = torch.full_like(point.x, math.nan)
    return only_where(needed, undefined, quotient, objective, point, v, spacing(v))


def _difference_in_box(objective: Objective, point: Point, v: Tensor, h: Number) -> Tensor:
    """Return ``(g(x + hv₊) − g(x − hv₋)) / h``, a difference that stays within the bounds.

    ``v = v₊ + v₋``, where ``v₋`` holds the entries that have no room to move forward.
    """
    x, shift = point.x, scale(v, h)
    ahead, behind = objective.domain.room(x, shift), objective.domain.room(x, -shift)
    share = minimum(numbers(torch.maximum(ahead, behind).amin(1)), 1.0)  # for a narrow box
    back, shift = ahead < column(share, x), scale(shift, share)

    def gradient(objective: Objective, at: Tensor) -> Tensor:
        return objective.evaluate(at)[1]()

    ends = []
    for part in (shift.masked_fill(back, 0), -shift.masked_fill(~back, 0)):
        moves = flags(part.any(1))
        known = where(moves, torch.full_like(x, math.nan), point.true_grad)
        needed = moves & not_(objective.spent())
        ends.append(only_where(needed, known, gradient, objective, x + part))
    assert point.held is not None
    return scale(ends[0] - ends[1], divide(1.0, h * share)).masked_fill_(point.held, 0)


def _spacing(point: Point, v: Tensor, multiple: float) -> Number:
    return divide(multiple * math.sqrt(point.eps) * (1 + norm(point.x)), norm(v))


def agree(a: Tensor, b: Tensor, point: Point) -> Flag:
    """Return whether two estimates of a product agree as well as a finite difference can."""
    size = maximum(norm(a), norm(b))
    return within_tolerance(norm(a - b), size, DIFFERENCE_TOLERANCE[point.precision])


def check_product(
    objective: Objective, point: Point, v: Tensor, exact: Tensor, first: Tensor
) -> tuple[Flag, Flag]:
    """Return whether differences confirm autograd's product ``exact``, and whether they refute it.

    ``first`` is the difference at the usual spacing. Rounding, a kink or a small parameter can
    spoil any one difference. So one that agrees confirms the product, but it is refuted only by
    two, on opposite sides and at different distances, that agree with each other.
    Both answers may be no.
    """
    confirmed: Flag = agree(exact, first, point)
    far = not_(confirmed) & (norm(point.x) > _MAY_BE_OFFSET)
    if any_(far):
        close = difference(objective, point, v, far, _FEW_ROUNDINGS * math.sqrt(point.eps))
        confirmed = confirmed | (far & agree(exact, close, point))
    refuted: Flag = False
    last = first
    for multiple in _MULTIPLES:
        undecided = not_(confirmed | refuted)
        if not any_(undecided):
            break
        estimate = difference(objective, point, v, undecided, multiple)
        confirmed = confirmed | (undecided & agree(exact, estimate, point))
        h = _spacing(point, v, multiple)
        rounding = scale(point.grad, divide(SHORT_FORMULA * point.eps, h))
        # Entries that differ by no more than the rounding of the gradient refute nothing.
        resolved = estimate.where((estimate - exact).abs() > rounding.abs(), exact)
        differs = not_(confirmed | agree(exact, resolved, point)) & (norm(estimate) > 0)
        refuted = refuted | (differs & agree(last, estimate, point))
        last = estimate
    return confirmed, refuted
