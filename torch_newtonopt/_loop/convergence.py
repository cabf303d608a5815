"""Cheap signs of whether a small gradient comes from a minimum, or only from a large ``x``."""

from torch import Tensor

from .._batch.rows import Flag, Number, divide, flags, norm, sqrt
from .._objectives.point import Point

_LARGE, _GROWTH = 10, 1.05  # an x beyond usual starts, and a growth that is no mere settling


def scaled_norm(grad: Tensor, x: Tensor) -> Number:
    """Return ``‖g ∘ max(1, |x|)‖``, the slope of the loss for relative changes of large values."""
    return norm(grad * x.abs().clamp_min_(1))


def vanishes(grad: Tensor) -> Flag:
    """Return whether every entry is zero. The norm can also be zero by underflow."""
    return flags((grad == 0).all(1))


def running_away(old: Point, new: Point) -> Flag:
    """Return whether a large ``x`` grew by 5%, and the gradient fell by under its eighth power.

    That is how ``1/x`` flattens out. Near a minimum, the gradient falls while ``x`` settles.
    """
    size = norm(new.x)
    growth, decay = divide(size, norm(old.x)), divide(old.grad_norm, new.grad_norm)
    return (size > _LARGE) & (growth > _GROWTH) & (sqrt(sqrt(sqrt(decay))) < growth)
