"""A large batch, evaluated in blocks whose graphs fit the cache."""

import numpy as np
import torch
from torch import Tensor

from .._batch.rows import for_each
from .base import Evaluation, Objective, Wrapper
from .plain import PlainObjective


class InBlocks(Wrapper):
    """Evaluates ``inner`` in blocks of at least ``size`` starts. ``plain`` is its core."""

    def __init__(self, inner: Objective, plain: PlainObjective, size: int) -> None:
        super().__init__(inner)
        self._plain, self._size = plain, size

    def evaluate(self, x: Tensor) -> Evaluation:
        if (count := len(x) // self._size) < 2:
            return self.inner.evaluate(x)
        losses, grads, rows = [], [], np.arange(len(x))
        for some, part in zip(np.array_split(rows, count), x.tensor_split(count), strict=True):
            loss, gradient = self.inner.take(some).evaluate(part)
            losses.append(for_each(loss, len(part)))
            grads.append(gradient())
        self._plain.begun = True  # the blocks have set this only on their copies
        grad = torch.cat(grads)
        return np.concatenate(losses), lambda: grad
