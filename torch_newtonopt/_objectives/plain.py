"""The plain objective: a call of the user's code, counted, with its sign and its weight decay."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Protocol

import numpy as np
from torch import Tensor
from typing_extensions import Self

from .._autograd.tape import Tape
from .._batch.expanded import rows_of_data
from .._batch.rows import Column, Measured, Number, dot, either, measure, numbers
from .._closures.diagnostics import Diagnostics
from .._closures.ranks import Ranks
from .base import Evaluation, Gradient, Objective
from .counters import Counters
from .domains import Unbounded
from .point import Point

# A batch's losses are still a tensor here, which a trace can follow.
Called = tuple[Number | Tensor, Gradient]
Call = Callable[[Tensor], Called]


class TapeReader(Protocol):
    """The part of a method that reads the autograd graph of each real call, as for a Jacobian."""

    def receive(self, tape: Tape | None, ids: Column | None) -> None:
        """Take the graph of the starts ``ids``. None comes before each call, to free the last."""

    def needs_tape(self, objective: Objective) -> bool:
        """Return whether the next graph is needed, so that compiled code would save no call."""

    def idle(self, ids: Column | None) -> Tensor | None:
        """Return a mask of those starts' parameters whose derivatives are only rounding, if any."""


class PlainObjective(Objective):
    """The innermost objective. A subclass supplies ``call`` and the two ways to record a call."""

    domain = Unbounded()
    # The tensors that hold the pieces of x, if the user's code does not take x itself.
    parameters: Sequence[Tensor] = ()
    each: Sequence[Tensor] = ()
    batched = False  # the starts are some of a batch, even if only one is left

    def __init__(
        self,
        counters: Counters,
        diagnostics: Diagnostics,
        decay: float | Tensor,
        max_eval: int | None,
        maximize: bool,
        reader: TapeReader | None,
    ) -> None:
        self.counters, self.diagnostics, self.maximize = counters, diagnostics, maximize
        self.reader = reader
        self.begun = False  # the first call has returned
        self.decay = decay if isinstance(decay, Tensor) or decay else None
        # A batch always begins from zero, so one limit serves all of its starts.
        used = int(np.max(counters.get("n_eval"))) if max_eval else 0
        self.limit = None if max_eval is None else used + max_eval

    @abstractmethod
    def call(self, x: Tensor) -> Called:
        """Return the user's own loss and a function for its gradient, from one real call."""

    def evaluate(self, x: Tensor, call: Call | None = None) -> Evaluation:
        """Count and make one evaluation. A given ``call`` takes the place of the real one."""
        self.counters.add("n_eval")
        return self.add_sign_and_decay(x, (call or self.call)(x))

    def add_sign_and_decay(self, x: Tensor, called: Called) -> Evaluation:
        """Turn the user's loss and gradient into those of ``± loss + ½ Σ decay x²``."""
        loss, gradient = called
        loss = numbers(loss) if isinstance(loss, Tensor) else loss
        if self.decay is None:
            return (-loss, lambda: -gradient()) if self.maximize else (loss, gradient)
        decay_grad = x * self.decay
        penalty = 0.5 * dot(x, decay_grad)
        return self.signed(loss) + penalty, lambda: self.signed(gradient()) + decay_grad

    def measured(
        self, x: Tensor, loss: Number, grad: Tensor, *more: Measured
    ) -> tuple[Point, list[Number]]:
        size, *values = measure(grad, *more)
        return Point(x, loss, grad, size, single=bool(self.diagnostics.single)), values

    def held(self, point: Point) -> Tensor | None:
        idle = None if self.reader is None else self.reader.idle(self.counters.ids)
        return either(point.held, idle)

    @property
    def ranks(self) -> Ranks | None:
        return None

    @property
    def reason_for_real_calls(self) -> str | None:
        """The reason why compiled code cannot stand in for a call, or None if it can."""
        return None

    def take(self, rows: Column) -> Self:
        view = copy.copy(self)
        view.counters = self.counters.take(rows)
        view.each = [rows_of_data(data, rows) for data in self.each]
        return view

    @contextmanager
    def alone(self, row: int) -> Iterator[Self]:
        with self.counters.alone(row) as counters:
            view = copy.copy(self)
            view.counters, view.each = counters, [data[row : row + 1] for data in self.each]
            yield view
