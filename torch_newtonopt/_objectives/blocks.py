"""A large batch, evaluated in blocks whose graphs fit the cache."""

import torch
from torch import Tensor

from .._batch.rows import column
from .base import Evaluation, Objective, Wrapper
from .plain import PlainObjective


class InBlocks(Wrapper):
    def __init__(self, inner: Objective, plain: PlainObjective, size: int) -> None:
        super().__init__(inner)
        self._plain, self._size = plain, size

    def evaluate(self, x: Tensor) -> Evaluation:
        if (count := len(x) // self._size) < 2:
            return self.inner.evaluate(x)
        losses, grads, rows = [], [], torch.arange(len(x), device=x.device)
        for some, part in zip(rows.tensor_split(count), x.tensor_split(count), strict=True):
            loss, gradient = self.inner.take(some).evaluate(part)
            losses.append(column(loss, part))
            grads.append(gradient())
        self._plain.begun, grad = True, torch.cat(grads)  # the blocks were copies of it
        return torch.cat(losses), lambda: grad
