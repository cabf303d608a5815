"""A point with its loss and its gradient."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._batch.rows import Number, magnitude

# Of the loss: the rounding of a long sum is some multiples of that of one term.
_NOISE = {dtype: 16 * torch.finfo(dtype).eps for dtype in (torch.float32, torch.float64)}


@dataclass
class Point:
    x: Tensor
    loss: Number
    grad: Tensor  # in a box, the projected gradient: zero for the variables that a bound holds
    grad_norm: Number
    held: Tensor | None = None  # in a box, those variables
    full_grad: Tensor | None = None  # in a box, the gradient before that projection

    @property
    def true_grad(self) -> Tensor:
        return self.grad if self.full_grad is None else self.full_grad


def rounding_noise(point: Point) -> Number:
    """The change of the loss that rounding alone may explain."""
    return _NOISE[point.x.dtype] * magnitude(point.loss)
