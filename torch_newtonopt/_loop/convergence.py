"""Whether a small gradient means a minimum, or only a small loss or a large ``x``."""

from torch import Tensor

from .._batch.records import only_where
from .._batch.rows import Flag, Number, divide, flags, norm, sqrt
from .._objectives.base import Objective
from .._objectives.point import Point

_LARGE, _GROWTH = 10, 1.05  # an x beyond usual starts, and a growth that is no mere settling
_NUDGE = 64  # roundings of x: enough to change its gradient beyond that gradient's own rounding


def scaled_norm(grad: Tensor, x: Tensor) -> Number:
    """``‖g ∘ max(1, |x|)‖``: how the loss answers a relative change of large parameters."""
    return norm(grad * x.abs().clamp_min_(1))


def vanishes(grad: Tensor) -> Flag:
    """Whether every entry is zero. The norm can also be zero by underflow."""
    return flags((grad == 0).all(1))


def running_away(old: Point, new: Point) -> Flag:
    """Whether a large ``x`` grew by 5%, while the gradient fell by less than its eighth power.

    That is how ``1/x`` flattens out. Near a minimum, the gradient falls while ``x`` settles.
    """
    size = norm(new.x)
    growth, fall = divide(size, norm(old.x)), divide(old.grad_norm, new.grad_norm)
    return (size > _LARGE) & (growth > _GROWTH) & (sqrt(sqrt(sqrt(fall))) < growth)


def at_rounding_limit(objective: Objective, point: Point, tolerance: Number, asked: Flag) -> Flag:
    """Whether the rounding of ``x`` explains the gradient, up to ``tolerance``.

    It costs the ``asked`` starts one evaluation, a few roundings downhill in each coordinate. At a
    minimum, that changes each entry of the gradient by more than its own size.
    """
    return only_where(asked, False, _explained_by_rounding, objective, point, tolerance)


def _explained_by_rounding(objective: Objective, point: Point, tolerance: Number) -> Flag:
    x, grad = point.x, point.grad
    nudge = _NUDGE * point.eps * x.abs().clamp_min_(1) * grad.sign()
    change = objective.point(x - nudge).grad - grad
    return scaled_norm((grad.abs() - change.abs()).clamp_min_(0), x) <= tolerance
