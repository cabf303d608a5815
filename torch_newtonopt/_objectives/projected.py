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
    """The closure has changed the weights for the first time, so the method must start afresh."""


class Projected(Wrapper):
    """Follows the closure's projection, once it has been seen to change the weights."""

    def __init__(self, inner: Objective, closure: ClosureObjective) -> None:
        super().__init__(inner)
        self._closure = closure

    def held(self, point: Point) -> Tensor | None:
        return point.grad == 0 if self.diagnostics.projects else point.held

    def evaluate(self, x: Tensor) -> Evaluation:
        begun, evaluation = self._closure.begun, self.inner.evaluate(x)
        if not self.diagnostics.projects:
            if self._closure.calls.changed_weights is None:
                return evaluation
            self.diagnostics.projects = True
            warn(_WARNING)
            if begun:
                raise WeightsChanged
        return self._at_projection(x, evaluation)

    def _at_projection(self, x: Tensor, evaluation: Evaluation) -> Evaluation:
        """Move ``x`` in place to ``P(x)``, and return the loss and projected gradient there."""
        calls = self._closure.calls
        if calls.changed_weights is not None:
            x.copy_(calls.changed_weights)
            if not self.spent():  # the change may have come after the forward pass
                evaluation = self.inner.evaluate(x)
        loss, gradient = evaluation
        grad = gradient()
        here = x if calls.changed_weights is None else calls.changed_weights

        def projected_gradient() -> Tensor:
            t = divide(math.sqrt(torch.finfo(x.dtype).eps) * (1 + norm(x)), norm(grad))
            if self.spent() or not positive(t):
                return grad
            probe = add(x, -t, grad)
            self.inner.evaluate(probe)
            if (there := calls.changed_weights) is None:
                return grad
            return torch.where(there == probe, grad, scale(here - there, divide(1.0, t)))

        return loss, projected_gradient
