"""The direction rule, which is what a method supplies to the loop beside its line search."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, TypeVar

from torch import Tensor
from typing_extensions import Self

from .._batch.rows import Flag, Number, any_, divide, dot, minimum, positive, scale, where
from .._objectives.base import Objective
from .._objectives.plain import TapeReader
from .._objectives.point import Point

M = TypeVar("M")

_LEAST_CURVATURE = 1e-10  # of the slope along a step: an sᵀy below it is rounding error
_OLD_WEIGHT, _NEW_WEIGHT = 0.7, 0.3  # the weights of a geometric mean over some three steps
# On a small physics-informed network, runs that went on to gain had pauses of up to 9 iterations
# with Gauss–Newton steps, and of up to 66 with quasi-Newton steps.
_GAUSS_NEWTON_PATIENCE, _NEWTON_PATIENCE, _GRADIENT_PATIENCE = 20, 30, 100


@dataclass
class Direction:
    """Where to search. The first trial point is ``x + lr * length * vector``."""

    vector: Tensor
    length: Number = 1.0
    steepest: Flag = False  # the rule has fallen back on the gradient


def steepest(point: Point) -> Direction:
    """Return a step of unit length down the gradient, whatever the scale of the loss."""
    return Direction(-point.grad, divide(1.0, point.grad_norm), steepest=True)


@dataclass
class Step:
    """A finished line search: ``new.x = old.x + length * vector``."""

    old: Point
    new: Point
    vector: Tensor
    slope: Number  # of the loss along the vector, at the old point
    first: Number  # the length of the first trial
    length: Number

    def pair(self) -> tuple[Tensor, Tensor]:
        """Return the secant pair: the changes ``s`` of the point and ``y`` of the gradient."""
        s, y = self.new.x - self.old.x, self.new.true_grad - self.old.true_grad
        if self.old.held is None or self.new.held is None:
            return s, y
        # Without the variables that stayed on a bound, it is a pair of the free ones' problem.
        return s, y.masked_fill_((self.old.held | self.new.held) & (s == 0), 0)

    def within_bounds(self) -> "Step":
        """Return the straight step between the same points, as bounds may have bent the search."""
        vector = scale(
            self.new.x - self.old.x, where(self.length > 0, divide(1.0, self.length), 0.0)
        )
        return replace(self, vector=vector, slope=dot(self.old.grad, vector))

    def has_curvature(self, sy: Number) -> Flag:
        """Return whether the pair, with this ``sᵀy``, can update a positive definite matrix."""
        return positive(sy) & (sy > -_LEAST_CURVATURE * self.length * self.slope)

    def best_length(self, sy: Number) -> Number:
        """Return the length at which the slope along the line would vanish if it were linear."""
        best = divide(-self.length * self.length * self.slope, sy)
        if any_(overflowed := best == math.inf):
            best = where(overflowed, self.length * divide(-self.length * self.slope, sy), best)
        return best


def next_trial_length(trial_length: Number, best: Number, valid: Flag) -> Number:
    """Return the running geometric mean of the best step lengths, capped at 1.

    A rule whose full steps overshoot takes it as the length of its first trial.
    """
    valid = valid & positive(best)
    return where(
        valid,
        minimum(1.0, trial_length**_OLD_WEIGHT * where(valid, best, 1.0) ** _NEW_WEIGHT),
        trial_length,
    )


@dataclass
class NoMemory:
    """The state of a rule or a search that has none."""


class Rule(ABC, Generic[M]):
    """The settings of a direction rule. Its state is a separate ``Memory``.

    ``Memory`` is a dataclass whose defaults are the state at the start, and whose tensors all have
    the leading axis of starts. Its field names are part of the stored format.
    """

    Memory: ClassVar[type[Any]] = NoMemory
    # Whether direction calls the objective. If not, it must also leave the memory alone: a batch
    # then asks for it at every evaluation, also for the starts that are in the middle of a search.
    evaluates: ClassVar[bool] = False
    # Whether a direction's length estimates the best step. If not, lr is the step size.
    sized: ClassVar[bool] = True
    # Whether it works on the residuals, whose routes are those of a whole batch.
    linearizes: ClassVar[bool] = False

    def for_run(self, cache: dict[str, Any]) -> Self:
        """Return the rule with work space of its own. ``cache`` keeps what later steps can use."""
        return self

    @property
    def reader(self) -> TapeReader | None:
        """The part of the rule that needs the autograd graph of each call, if it has one."""
        return None

    def details(self, memory: M) -> dict[str, Any]:
        """Return the fields of a ``Result`` that only this rule can fill."""
        return {}

    @abstractmethod
    def direction(self, memory: M, point: Point, objective: Objective) -> Direction:
        """Propose a direction at ``point``."""

    def update(self, memory: M, step: Step) -> None:
        """Learn from a step.

        Starts that did not move have a zero step. The loop puts back the fields that were assigned
        for them, so only a change in place has to spare them.
        """

    def reset(self, memory: M, flag: Flag) -> None:
        """Forget everything about the flagged starts."""

    def new_face(self, memory: M, flag: Flag) -> None:
        """Take note that the active set of the bounds has changed for the flagged starts."""

    def retry(self, memory: M, failed: Flag) -> Flag:
        """Return which of the failed starts get another proposal from the same memory."""
        return False

    def converged_if_stalled(self, memory: M) -> Flag | None:
        """Return which starts have converged if they stall, or None if the rule cannot tell."""
        return None

    def rebase(self, memory: M) -> None:
        """Forget what is only valid on the old data, or at the old weights."""

    def footprint(self, n: int) -> int:
        """Return about how many values a start of ``n`` parameters needs, with its work space."""
        return 16 * n

    @property
    def patience(self) -> int:
        """The default number of iterations without a gain on the validation value that end a run.

        The more curvature a rule has, the more it gains in one iteration, and the fewer it waits.
        """
        if self.linearizes:
            return _GAUSS_NEWTON_PATIENCE
        return _NEWTON_PATIENCE if self.evaluates else _GRADIENT_PATIENCE

    @property
    def guarded(self) -> bool:
        """Whether the loop replaces a direction that does not descend, and resets the memory."""
        return True
