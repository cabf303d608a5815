"""A point with its loss and its gradient."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._batch.rows import Number, magnitude
from .._rounding import LONG_SUM

_EPS = {dtype: torch.finfo(dtype).eps for dtype in (torch.float32, torch.float64)}


@dataclass
class Point:
    """An evaluated ``[starts, n]`` point. The field names are part of the stored format."""

    x: Tensor
    loss: Number
    grad: Tensor  # in a box, the projected gradient: zero for the variables that a bound holds
    grad_norm: Number
    held: Tensor | None = None  # in a box, those variables
    full_grad: Tensor | None = None  # in a box, the gradient before that projection
    # "Single" means single precision, not one start: x is float64, but the loss passes through
    # float32.
    single: bool = False

    @property
    def precision(self) -> torch.dtype:
        """The dtype that the loss was computed in, which every tolerance follows."""
        return torch.float32 if self.single else self.x.dtype

    @property
    def eps(self) -> float:
        return _EPS[self.precision]

    @property
    def true_grad(self) -> Tensor:
        """The gradient itself, also where a bound has projected ``grad``."""
        return self.grad if self.full_grad is None else self.full_grad


def rounding_noise(point: Point) -> Number:
    """Return the change of the loss at ``point`` that rounding alone may explain."""
    return LONG_SUM * point.eps * magnitude(point.loss)
