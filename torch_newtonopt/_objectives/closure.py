"""The objective of the usual ``torch.optim`` closure, for the length of one ``step``."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._rows import Number
from .base import Gradient, Objective, Point, check_loss
from .capture import BackwardCapture
from .graph import Graph, Survey, survey
from .parameters import Parameters
from .tally import Tally


class ClosureObjective(Objective):
    def __init__(
        self, closure: Callable[[], Any], params: Parameters, tally: Tally, max_eval: int | None
    ) -> None:
        super().__init__(tally, params.decay, max_eval)
        self._closure, self._params = closure, params
        self._survey: Survey | None = None
        self._grads: list[Tensor | None] = [None] * len(params.tensors)
        self._graded: Tensor | None = None  # the point that the .grad attributes belong to
        self.first_loss: Any = None

    def _invoke(self, x: Tensor) -> None:
        self._graded = None
        self._params.write(x)
        for p in self._params.tensors:
            p.grad = None

    def _call(self, x: Tensor) -> tuple[Number, Gradient]:
        self._invoke(x)
        returned = self._closure()
        loss = _value(returned)
        tensors = self._params.tensors
        grads = [p.grad for p in tensors]
        if grads[0] is None and all(grad is None for grad in grads):
            torch.autograd.backward(returned, inputs=tensors)
            grads = [p.grad for p in tensors]
        if self.first_loss is None:
            self.first_loss = returned.detach() if isinstance(returned, Tensor) else returned
        self._grads, self._graded = grads, x
        return loss, lambda: self._params.gather(grads)

    def _record(self, x: Tensor) -> Graph:
        params = self._params
        self._invoke(x)
        with BackwardCapture(params.tensors) as capture:
            returned = self._closure()
        if not capture.roots:
            capture.backward(returned)
        self._survey = self._survey or survey(capture.roots)
        gradient = params.flatten(capture.grads)
        return Graph(gradient, params.tensors, params.flatten, self._survey.largest)

    def leave_at(self, point: Point) -> None:
        """Put the weights and their ``.grad`` at ``point``."""
        if self._graded is not point.x:
            self._params.write(point.x)
            grad = point.grad if self._decay is None else point.grad - point.x * self._decay
            self._params.write_grads(grad, self._grads)


def _value(returned: Any) -> float:
    if isinstance(returned, Tensor):
        check_loss(returned, "closure")
        return returned.item()
    try:
        return float(returned)
    except (TypeError, ValueError):
        raise TypeError(
            f"the closure returned {type(returned).__name__}, but it must return the loss alone, "
            "as a scalar tensor or a float"
        ) from None
