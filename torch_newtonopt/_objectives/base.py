"""What the loop, the searches and the rules may ask of an objective, and the base of its wrappers.

A plain objective (``plain.py``) calls the user's code. Each wrapper adds one thing to it::

    Projected or InBlocks  →  Bounded  →  Compiled  →  ClosureObjective or FunctionObjective
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import TypeVar

import torch
from torch import Tensor
from typing_extensions import Self

from .._autograd.graph import Graph
from .._autograd.tape import Tape
from .._batch.rows import Column, Flag, Measured, Number, any_
from .._closures.diagnostics import Diagnostics
from .._closures.ranks import Ranks, shared
from .counters import Counters
from .domains import Domain
from .point import Point

Gradient = Callable[[], Tensor]
Evaluation = tuple[Number, Gradient]  # the gradient is valid until the next evaluation
T = TypeVar("T", Tensor, Number)


class Objective(ABC):
    """The function that is minimized: ``± loss + ½ Σ decay x²``, with the minus to maximize.

    It is evaluated for all starts at once. Points and gradients are ``[starts, n]`` tensors.
    """

    counters: Counters
    diagnostics: Diagnostics
    decay: float | Tensor | None
    maximize: bool
    domain: Domain  # the user's code is called only inside it
    each: Sequence[Tensor]  # the data that have a row for each start
    limit: int | None  # the value of n_eval at which max_eval is reached

    @abstractmethod
    def evaluate(self, x: Tensor) -> Evaluation:
        """Return the value at ``x``, and a function that computes the gradient there.

        ``x`` is first moved into the domain, in place.
        """

    @abstractmethod
    def measured(
        self, x: Tensor, loss: Number, grad: Tensor, *more: Measured
    ) -> tuple[Point, list[Number]]:
        """Return an evaluation as a ``Point``, and ``measure(*more)`` from the same device read."""

    @abstractmethod
    def held(self, point: Point) -> Tensor | None:
        """Return the mask of the variables that constraints hold or that are idle, or None."""

    @abstractmethod
    def record(self, x: Tensor) -> Graph:
        """Call the user's code once, and return the differentiable graph of the gradient."""

    @abstractmethod
    def record_loss(self, x: Tensor) -> Tape | None:
        """Return the graph of the loss from one uncounted call, or None if it is undefined."""

    @property
    @abstractmethod
    def ranks(self) -> Ranks | None:
        """The processes that hold parts of the loss, if there are several."""

    @abstractmethod
    def take(self, rows: Column) -> Self:
        """Return a view of the objective for the starts ``rows``, which shares their counters."""

    @abstractmethod
    def alone(self, row: int) -> AbstractContextManager[Self]:
        """Within a ``with`` block, give the objective of one start, whose numbers are floats."""

    def at(self, x: Tensor, loss: Number, gradient: Gradient) -> Point:
        """Return the ``Point`` of an evaluation that has been made at ``x``."""
        return self.measured(x, loss, gradient())[0]

    def point(self, x: Tensor) -> Point:
        """Evaluate the loss and the gradient at ``x``, and return them as a ``Point``."""
        return self.at(x, *self.evaluate(x))

    def spent(self) -> Flag:
        """Return, for each start, whether ``max_eval`` allows no further call."""
        return self.limit is not None and self.counters.get("n_eval") >= self.limit

    def count_call(self) -> bool:
        """Count one more call for every start if ``max_eval`` allows it, and return whether so."""
        if any_(self.spent()):
            return False
        self.counters.add("n_eval")
        return True

    def signed(self, value: T) -> T:
        """Convert a loss or a gradient between the user's sign and the one that is minimized."""
        return -value if self.maximize else value

    def count_start(self) -> None:
        """Count the loss and the gradient of a run's first point."""
        self.counters.add("n_loss")
        self.counters.add("n_grad")

    def share(
        self, compute: Callable[[], Tensor], size: int, dtype: torch.dtype | None = None
    ) -> Tensor:
        """Return the ``size`` values of ``compute()``, averaged over the ranks if any."""
        return shared(lambda: self.ranks, compute, size, dtype)


class Wrapper(Objective):
    """An objective that passes every request on to ``inner``. A subclass overrides some."""

    def __init__(self, inner: Objective) -> None:
        self.inner, self.counters, self.each = inner, inner.counters, inner.each
        self.diagnostics, self.domain, self.limit = inner.diagnostics, inner.domain, inner.limit
        self.decay, self.maximize = inner.decay, inner.maximize

    def _around(self, inner: Objective) -> Self:
        """Return a copy of this wrapper around ``inner``, which is a view of some starts."""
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
