"""Early stopping: the best point by a validation function, and how long ago the run found it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from .._objectives.base import Objective
from .._rounding import LONG_SUM


@dataclass(frozen=True)
class Best:
    """What validation has shown so far. The field names are part of the stored format.

    The values have the sign that is minimized.
    """

    x: Tensor
    value: float
    first_value: float  # at the start
    last_value: float  # at the run's present point
    waited: int = 0  # iterations since x
    stopped_with: int | None = None  # the patience with which the run went back to x, if it has

    @classmethod
    def at_start(cls, x: Tensor, value: float) -> "Best":
        return cls(x, value, value, value)

    def after_iteration(self, x: Tensor, value: float) -> "Best":
        """Return the record after a step to ``x``. NaN is no gain, and any number gains on it."""
        if value < self.value or (math.isnan(self.value) and not math.isnan(value)):
            return Best(x, value, self.first_value, value)
        return replace(self, last_value=value, waited=self.waited + 1)

    def after_polishing(self, x: Tensor, value: float) -> "Best":
        """Return the record after the present point's last digits have changed, to ``x``."""
        if value < self.value or (self.waited == 0 and not math.isnan(value)):
            return Best(x, value, self.first_value, value)
        return replace(self, last_value=value)

    def ties_with_last(self, eps: float) -> bool:
        """Return whether the present point is as good as the best, as far as rounding can tell.

        A minimum has half of the digits, and a value near zero has the rounding of the first.
        """
        first = abs(self.first_value) if math.isfinite(self.first_value) else 0.0
        rounding = math.sqrt(eps) * abs(self.value) + LONG_SUM * eps * first
        return self.last_value <= self.value + rounding

    def resumed(self, patience: int, new_data: bool) -> "Best":
        """Return the record with which the next ``step`` begins.

        A stop holds until the patience changes. One that came before the patience ran out, as the
        training data had nothing more to give, also ends with those data.
        """
        if self.stopped_with not in (None, patience):
            return replace(self, waited=0, stopped_with=None)
        return replace(self, stopped_with=None) if new_data and self.waited < patience else self


def validate(function: Callable[[Tensor], Any], objective: Objective, x: Tensor) -> float:
    """Return ``function(x)`` in the sign that is minimized, averaged over the ranks if any."""
    if objective.ranks is None:
        return float(objective.signed(_as_number(function(x))))
    mean = objective.share(lambda: x.new_tensor([_as_number(function(x))]), 1)
    return float(objective.signed(mean))


def _as_number(returned: Any) -> float:
    value = returned.detach() if isinstance(returned, Tensor) else returned
    try:
        if not isinstance(value, str | bytes):
            return float(value)
    except (TypeError, ValueError, RuntimeError):
        pass
    shape = f" of shape {tuple(value.shape)}" if hasattr(value, "shape") else ""
    raise TypeError(
        f"validation returned {type(returned).__name__}{shape}, but it must return one real "
        "number, such as the mean loss on data that the run does not train on"
    )
