"""What the loop, the searches and the rules may ask of an objective, and the base of its wrappers.

A plain objective (``plain.py``) calls the user's code. Each wrapper adds one thing to it::

    Projected or InBlocks  →  Bounded  →  Compiled  →  ClosureObjective or FunctionObjective
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Self, TypeVar

import torch
from torch import Tensor

from .._autograd.graph import Graph
from .._autograd.tape import Tape
from .._batch.rows import Column, Flag, Measured, Number
from .._closures.diagnostics import Diagnostics
from .._closures.ranks import Ranks, shared
from .counters import Counters
from .domains import Domain
from .point import Point

Gradient = Callable[[], Tensor]
Evaluation = tuple[Number, Gradient]  # the gradient is valid until the next evaluation
T = TypeVar("T", Tensor, Number)


class Objective(ABC):
    """``± loss + ½ Σ decay x²`` for each start, with a minus to maximize."""

    counters: Counters
    diagnostics: Diagnostics
    decay: float | Tensor | None
    maximize: bool
    domain: Domain  # the user's code is called only inside it
    each: Sequence[Tensor]  # the data that have a row for each start
    limit: int | None  # of n_eval

    @abstractmethod
    def evaluate(self, x: Tensor) -> Evaluation:
        """The loss, and a function for the gradient. It moves ``x`` into the domain, in place."""

    @abstractmethod
    def measured(
        self, x: Tensor, loss: Number, grad: Tensor, *more: Measured
    ) -> tuple[Point, list[Number]]:
        """The point that an evaluation has found, and ``measure(*more)`` from the same read."""

    @abstractmethod
    def held(self, point: Point) -> Tensor | None:
        """The variables that a constraint holds at ``point``, if there are constraints."""

    @abstractmethod
    def record(self, x: Tensor) -> Graph:
        """Call the user's code once, and keep the graph of the gradient."""

    @abstractmethod
    def record_loss(self, x: Tensor) -> Tape | None:
        """Call the user's code once, uncounted, for the graph of the loss if that is defined."""

    @property
    @abstractmethod
    def ranks(self) -> Ranks | None:
        """The processes that hold parts of the loss, if there are several."""

    @abstractmethod
    def take(self, rows: Column) -> Self:
        """The objective of some of the starts."""

    @abstractmethod
    def alone(self, row: int) -> AbstractContextManager[Self]:
        """The objective of one start, for the length of the block."""

    def at(self, x: Tensor, loss: Number, gradient: Gradient) -> Point:
        return self.measured(x, loss, gradient())[0]

    def point(self, x: Tensor) -> Point:
        return self.at(x, *self.evaluate(x))

    def spent(self) -> Flag:
        """Whether ``max_eval`` allows no further call."""
        return self.limit is not None and self.counters.get("n_eval") >= self.limit

    def signed(self, value: T) -> T:
        """From the user's sign of the loss to the loop's, or back."""
        return -value if self.maximize else value

    def count_start(self) -> None:
        self.counters.add("n_loss")
        self.counters.add("n_grad")

    def share(
        self, compute: Callable[[], Tensor], size: int, dtype: torch.dtype | None = None
    ) -> Tensor:
        """The ``size`` values from ``compute``, averaged over the processes that share the loss."""
        return shared(lambda: self.ranks, compute, size, dtype)


class Wrapper(Objective):
    """Hands everything to the objective inside."""

    def __init__(self, inner: Objective) -> None:
        self.inner, self.counters, self.each = inner, inner.counters, inner.each
        self.diagnostics, self.domain, self.limit = inner.diagnostics, inner.domain, inner.limit
        self.decay, self.maximize = inner.decay, inner.maximize

    def _around(self, inner: Objective) -> Self:
        view = copy.copy(self)
        view.inner, view.counters, view.each = inner, inner.counters, inner.each
        view.domain = inner.domain
        return view

    def take(self, rows: Column) -> Self:
        return self._around(self.inner.take(rows))

    @contextmanager
    def alone(self, row: int) -> Iterator[Self]:
        with self.inner.alone(row) as own:
            yield self._around(own)

    def measured(
        self, x: Tensor, loss: Number, grad: Tensor, *more: Measured
    ) -> tuple[Point, list[Number]]:
        return self.inner.measured(x, loss, grad, *more)

    def held(self, point: Point) -> Tensor | None:
        return self.inner.held(point)

    def record(self, x: Tensor) -> Graph:
        return self.inner.record(x)

    def record_loss(self, x: Tensor) -> Tape | None:
        return self.inner.record_loss(x)

    @property
    def ranks(self) -> Ranks | None:
        return self.inner.ranks
