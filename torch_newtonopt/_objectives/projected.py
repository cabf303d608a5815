"""The objective of a closure that changes the weights itself, as a clamp or a max-norm does.

Such a closure applies a projection ``P``. The method then moves between points ``P(x)``, and sees
the projected gradient ``(P(x) − P(x − t g)) / t`` for a tiny ``t``. That is ``g`` away from the
walls, and zero where ``g`` presses against one, so a constrained minimum is a stationary point.
"""

import math

import torch
from torch import Tensor

from .._batch.rows import add, divide, norm, positive, scale
from .._warn import warn
from .base import Evaluation, Objective, Wrapper
from .closure import ClosureObjective
from .point import Point

_WARNING = (
    "the closure changes the parameters, as a clamp or a max-norm constraint does. The method "
    "follows the changed weights, at two or three calls for each point. In place of a clamp, "
    "give the optimizer bounds=(low, high), which is faster and more accurate"
)


class WeightsChanged(Exception):
    """The first sign of a projection. What the method has learned until then does not hold."""


class Projected(Wrapper):
    """It leaves the objective as it is until ``closure`` is first seen to change the weights."""

    def __init__(self, inner: Objective, closure: ClosureObjective) -> None:
        super().__init__(inner)
        self._closure = closure

    def held(self, point: Point) -> Tensor | None:
        return point.grad == 0 if self.diagnostics.projects else point.held

    def evaluate(self, x: Tensor) -> Evaluation:
        begun, evaluation = self._closure.begun, self.inner.evaluate(x)
        if not self.diagnostics.projects:
            if self._closure.left is None:
                return evaluation
            self.diagnostics.projects = True
            warn(_WARNING)
            if begun:
                raise WeightsChanged
        return self._followed(x, evaluation)

    def _followed(self, x: Tensor, evaluation: Evaluation) -> Evaluation:
        """Move ``x`` in place to where its evaluation left the weights, and evaluate it there."""
        closure = self._closure
        if closure.left is not None:
            x.copy_(closure.left)
            if not self.spent():  # the change may have come after the forward pass
                evaluation = self.inner.evaluate(x)
        grad, here = evaluation[1](), x if closure.left is None else closure.left

        def projected_gradient() -> Tensor:
            t = divide(math.sqrt(torch.finfo(x.dtype).eps) * (1 + norm(x)), norm(grad))
            if self.spent() or not positive(t):
                return grad
            self.inner.evaluate(probe := add(x, -t, grad))
            if (there := closure.left) is None:
                return grad
            return torch.where(there == probe, grad, scale(here - there, divide(1.0, t)))

        return evaluation[0], projected_gradient
