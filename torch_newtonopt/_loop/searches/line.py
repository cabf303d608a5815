"""The records of a line search along ``x + αd``, where ``α`` is called the length."""

import math
from dataclasses import dataclass

from torch import Tensor

from ..._batch.rows import Flag, Number
from ..._objectives.point import Point


@dataclass
class Trial:
    """A length ``α``, the change ``f(x + αd) − f(x)``, and the slope ``g(x + αd)ᵀd`` if known."""

    length: Number
    change: Number = math.nan
    slope: Number = math.nan
    nan_gradient: Flag = False  # the loss would have passed, but the gradient is not finite


@dataclass(slots=True)
class Judgement:
    """What the evaluation of a trial has shown."""

    trial: Trial
    passed: Flag  # the trial meets the search's condition of decrease
    in_noise: Flag = False  # rounding hides the change of the loss, so the slopes estimate it
    unmoved: Flag = False  # the step is so short that the trial point rounds to the origin
    point: Point | None = None  # None if no start needed the gradient there


@dataclass
class Found:
    """The last trial point that passed and its length, or the origin and zero if none has."""

    point: Point
    length: Number


@dataclass
class Line:
    """The state of a line search that is under way, with a row for each start."""

    x: Tensor  # the origin
    grad: Tensor  # the gradient g at the origin
    vector: Tensor  # the direction d
    loss: Number  # f(x)
    slope: Number  # gᵀd
    noise: Number  # the change of the loss that rounding alone may explain
    ceiling: Number  # the highest loss at which a trial may be judged by its slopes
    allowance: Number  # how far the loss may rise, in a nonmonotone search
    first: Number  # the length of the first trial
    length: Number  # the length of the next trial
    low: Trial  # the best trial that passed, or the origin
    high: Trial  # the other end of the bracket, at infinity until one is known
    found: Found
    trials: Number = 0.0  # how many trials have not ended the search
    full: Number = 0.0  # the rule's own length if lr < 1 has shortened the first trial, else zero
    may_grow: Flag = False  # the first length is a guess, and may grow if rounding hides the step
    grown: Flag = False  # a trial has been lengthened for that reason
    nan_gradient: Flag = False  # some trial has failed by its gradient alone
