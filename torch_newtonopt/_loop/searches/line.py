"""The records of a search under way."""

import math
from dataclasses import dataclass

from torch import Tensor

from ..._batch.rows import Flag, Number
from ..._objectives.point import Point


@dataclass
class Trial:
    """A step length, the change of the loss there, and the slope if it is known."""

    length: Number
    change: Number = math.nan
    slope: Number = math.nan
    nan_gradient: Flag = False  # it has failed by its gradient alone


@dataclass
class Found:
    """The last trial that passed, or the origin and zero."""

    point: Point
    length: Number


@dataclass
class Line:
    """A search under way."""

    x: Tensor
    grad: Tensor
    vector: Tensor
    loss: Number
    slope: Number
    noise: Number
    ceiling: Number
    allowance: Number  # how far the loss may rise
    first: Number
    length: Number  # of the next trial
    low: Trial  # the best trial that passed, or the origin
    high: Trial  # the other end of the bracket, at infinity until one is known
    found: Found
    trials: Number = 0.0
    full: Number = 0.0  # the rule's own length, where a small lr has shortened the first trial
    may_grow: Flag = False  # no memory vouches for the length of the first trial
    grown: Flag = False  # it was lost in rounding, and has been lengthened
    nan_gradient: Flag = False  # at some trial
