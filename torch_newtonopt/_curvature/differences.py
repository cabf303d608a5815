"""Hessian-vector products from differences of gradients, and the check of exact ones by them."""

import math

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
from .._rounding import SHORT_FORMULA

# How far two estimates of a product may lie apart, relative to their size.
_AGREEMENT = {torch.float32: 5e-2, torch.float64: 1e-3}
# Further spacings, as multiples of the first: on alternate sides, and far apart.
_MULTIPLES = (-1 / 8, 1 / 512, -1 / 4096, 64.0, -8.0)
# Beyond this norm, x may be an offset and no size, so a spacing of few roundings is tried as well.
_MAY_BE_OFFSET, _FEW_ROUNDINGS = 1e3, 2048


def difference(
    objective: Objective, point: Point, v: Tensor, needed: Flag, multiple: float = 1.0
) -> Tensor:
    """``(g(x + hv) − g(x)) / h`` with ``‖hv‖ = multiple √ε (1 + ‖x‖)``; NaN past ``max_eval``."""

    def quotient(objective: Objective, point: Point, v: Tensor) -> Tensor:
        h = _spacing(point, v, multiple)
        if point.held is not None:
            return _inside(objective, point, v, h)
        gradient = objective.evaluate(add(point.x, h, v))[1]
        return scale(gradient() - point.grad, divide(1.0, h))

    if point.held is not None:
        v = v.masked_fill(point.held, 0)
        needed = needed & (norm(v) > 0)
    needed, undefined = needed & not_(objective.spent()), torch.full_like(point.x, math.nan)
    return only_where(needed, undefined, quotient, objective, point, v)


def _inside(objective: Objective, point: Point, v: Tensor, h: Number) -> Tensor:
    """``(g(x + hv₊) − g(x − hv₋)) / h``, where ``v₋`` is the part of ``v`` that lacks the room."""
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
        ends.append(
            only_where(moves & not_(objective.spent()), known, gradient, objective, x + part)
        )
    assert point.held is not None
    return scale(ends[0] - ends[1], divide(1.0, h * share)).masked_fill_(point.held, 0)


def _spacing(point: Point, v: Tensor, multiple: float) -> Number:
    return divide(multiple * math.sqrt(point.eps) * (1 + norm(point.x)), norm(v))


def agree(a: Tensor, b: Tensor, point: Point) -> Flag:
    return norm(a - b) <= _AGREEMENT[point.precision] * maximum(norm(a), norm(b))


def second_opinions(
    objective: Objective, point: Point, v: Tensor, exact: Tensor, first: Tensor
) -> tuple[Flag, Flag]:
    """Whether ``exact`` is confirmed and whether it is refuted, given a ``first`` difference.

    Rounding, a kink or a small parameter can spoil any one difference. So a product is refuted only
    by two, on opposite sides and at different distances, that agree with each other.
    """
    confirmed: Flag = agree(exact, first, point)
    if any_(far := not_(confirmed) & (norm(point.x) > _MAY_BE_OFFSET)):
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
        rounding = scale(
            point.grad, divide(SHORT_FORMULA * point.eps, _spacing(point, v, multiple))
        )
        resolved = estimate.where((estimate - exact).abs() > rounding.abs(), exact)
        differs = not_(confirmed | agree(exact, resolved, point)) & (norm(estimate) > 0)
        refuted = refuted | (differs & agree(last, estimate, point))
        last = estimate
    return confirmed, refuted
