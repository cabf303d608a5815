"""An objective in a box."""

from torch import Tensor

from .._batch.rows import Number, norm
from .base import Evaluation, Gradient, Objective, Wrapper
from .domains import Box
from .point import Point


class Bounded(Wrapper):
    """It clamps every point before the call, and gives projected gradients."""

    domain: Box

    def __init__(self, inner: Objective, box: Box) -> None:
        super().__init__(inner)
        self.domain = box

    def evaluate(self, x: Tensor) -> Evaluation:
        return self.inner.evaluate(self.domain.project(x, out=x))

    def at(self, x: Tensor, loss: Number, gradient: Gradient) -> Point:
        held = self.domain.binding(x, grad := gradient())
        projected = grad.masked_fill(held, 0)
        return Point(x, loss, projected, norm(projected), held, grad)

    def confirmed(self, point: Point) -> Point | None:
        if (real := self.inner.confirmed(point)) is None or real is point:
            return real
        return self.at(real.x, real.loss, lambda: real.grad)


def within(box: Box | None, objective: Objective) -> Objective:
    return objective if box is None else Bounded(objective, box)
