"""Finds the *idle* parameters, whose derivatives are nothing but rounding.

An intercept whose mean the loss removes is one. Taken for real, its column of the Jacobian asks for
a step of ``1/eps``, and gives a finite standard error. That column is tiny, but so is that of a
parameter in small units. A backward pass tells them apart: a real ``Jᵀv`` is proportional to ``v``,
while each multiple of ``v`` rounds in its own way.
"""

import torch
from torch import Tensor

from ..._autograd.graph import probe_vector
from ..._batch.rows import Column, index
from .routes import Block

_NO_DIGIT = 0.1  # of an entry of Jᵀv: a larger spread leaves its column without a single digit
_MULTIPLES = 1.0, 0.7, 1.1, 1.3, 1.7, 1.9  # so many, as roundings are often equal by chance


def suspects(columns: Tensor, ours: Tensor, true: Tensor, size: Tensor, eps: float) -> Tensor:
    """Return a mask of the tiny columns in which two values of ``Jᵀv`` differ, or cancel fully.

    ``columns`` are the squared lengths, and ``size`` the usual size of each entry of ``Jᵀv``. Half
    of the digits decide both what is tiny and what differs, as a suspect only costs more passes.
    """
    tiny = columns < eps * columns.amax(1, keepdim=True)
    return tiny & (((ours - true).abs() > eps**0.5 * size) | ((true == 0) & (columns > 0)))


def only_rounding(blocks: list[Block], columns: Tensor) -> Tensor:
    """Return a mask of the columns whose ``Jᵀv`` is not proportional to ``v`` in any digit."""
    seeds = [probe_vector(block.scales).exp() for block in blocks]
    products = torch.stack(
        [
            torch.stack([b.pull(c * v) for b, v in zip(blocks, seeds, strict=True)]).sum(0) / c
            for c in _MULTIPLES
        ]
    )
    size = torch.maximum(columns.sqrt(), products.abs().amax(0))
    spread = products.amax(0) - products.amin(0)
    return (spread > _NO_DIGIT * size) | (products == 0).all(0) & (columns > 0)


class IdleParameters:
    """Remembers the parameters that a run has found idle, for as long as they have no effect.

    ``ids`` are the numbers of a batch's starts, or None for a single start.
    """

    def __init__(self) -> None:
        self._masks: Tensor | None = None  # a row for each number

    def add(self, ids: Column | None, idle: Tensor) -> None:
        rows = self._rows(ids, idle)
        assert self._masks is not None
        self._masks[rows] |= idle

    def keep_only(self, ids: Column | None, columns: Tensor) -> None:
        """Forget the parameters whose squared lengths ``columns`` are not zero."""
        if self._masks is not None:
            rows = self._rows(ids, columns)
            self._masks[rows] &= columns == 0

    def mask(self, ids: Column | None) -> Tensor | None:
        if self._masks is None:
            return None
        rows = self._rows(ids, self._masks)
        return self._masks[rows]

    def _rows(self, ids: Column | None, like: Tensor) -> Tensor | slice:
        """Return the rows of these starts, and make room for them."""
        known = like[:0].bool() if self._masks is None else self._masks
        missing = (1 if ids is None else int(ids.max()) + 1) - len(known)
        self._masks = torch.cat((known, known.new_zeros(max(missing, 0), known.shape[1])))
        return slice(1) if ids is None else index(ids, like)
