"""The limit on a run's time. It is read before each iteration, and throughout a verdict."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._objectives.base import Evaluation, Objective, Wrapper


def on_any_rank(flag: bool, objective: Objective, like: Tensor) -> bool:
    """Return whether any rank has set ``flag``. They exchange it on the device of ``like``."""
    ranks = objective.ranks
    return flag if ranks is None else bool(ranks.mean(like.new_tensor([flag])))


@dataclass(frozen=True)
class Deadline:
    at: float  # a reading of time.perf_counter

    def has_passed(self, objective: Objective, like: Tensor) -> bool:
        """Return whether the time is up on any rank. All ranks must ask together."""
        return on_any_rank(time.perf_counter() >= self.at, objective, like)


class OutOfTime(Exception):
    """The deadline of a ``Timed`` objective has passed."""


class Timed(Wrapper):
    """Raises ``OutOfTime`` in place of any evaluation or Hessian product after the deadline.

    ``spent`` could not end a solve by exact products, since those are not evaluations.
    """

    def __init__(self, inner: Objective, deadline: Deadline, like: Tensor) -> None:
        super().__init__(inner)
        self._deadline, self._like = deadline, like

    def _check(self) -> None:
        if self._deadline.has_passed(self.inner, self._like):
            raise OutOfTime

    def evaluate(self, x: Tensor) -> Evaluation:
        self._check()
        return self.inner.evaluate(x)

    def share(
        self, compute: Callable[[], Tensor], size: int, dtype: torch.dtype | None = None
    ) -> Tensor:
        self._check()
        return self.inner.share(compute, size, dtype)
