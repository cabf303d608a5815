"""An objective with bounds on its variables, for gradient projection."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor
from typing_extensions import Self

from .._batch.rows import Column, Measured, Number
from .base import Evaluation, Objective, Wrapper
from .domains import Box
from .point import Point


class Bounded(Wrapper):
    """Clamps every point into the box before the call, and gives points the projected gradient."""

    domain: Box

    def __init__(self, inner: Objective, box: Box) -> None:
        super().__init__(inner)
        self.domain = box

    def take(self, rows: Column) -> Self:
        view = super().take(rows)
        view.domain = self.domain.take(rows)
        return view

    @contextmanager
    def alone(self, row: int) -> Iterator[Self]:
        with super().alone(row) as view:
            view.domain = self.domain.take(slice(row, row + 1))
            yield view

    def evaluate(self, x: Tensor) -> Evaluation:
        return self.inner.evaluate(self.domain.project(x, out=x))

    def measured(
        self, x: Tensor, loss: Number, grad: Tensor, *more: Measured
    ) -> tuple[Point, list[Number]]:
        held = self.domain.binding(x, grad)
        point, values = self.inner.measured(x, loss, grad.masked_fill(held, 0), *more)
        point.held, point.full_grad = held, grad
        return point, values


def within(box: Box | None, objective: Objective) -> Objective:
    """Return the objective restricted to ``box``, or unchanged if there is no box."""
    return objective if box is None else Bounded(objective, box)
