"""The rows ``S ∘ Σ δ ⊗ a`` of a layer, whose entries are scaled alike for every residual.

They arise where the weight is computed from a parameter (``chain.py``): a mask is such an ``S``,
and so is the derivative of each row's norm under weight normalisation.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_CHUNK_VALUES = 1 << 20  # of the rows that are multiplied out at once, so as to stay in the cache


class ScaledFactors(NamedTuple):
    """Some rows of one layer's block. A factor with one entry stands for that many equal ones."""

    layer: int  # its number in the layout
    scale: Tensor  # S, as [p, q]
    delta: Tensor  # [p or 1, uses, rows]
    inputs: Tensor  # [q or 1, uses, rows]

    def times(self, weight: Tensor) -> Tensor:
        """Return the ``[rows]`` products with a ``[p, q]`` change of the weight."""
        scaled = (self.scale * weight).sum_to_size(len(self.delta), len(self.inputs))
        products = (scaled.T @ self.delta.flatten(1)).view(self.inputs.shape)
        return products.mul_(self.inputs).sum((0, 1))

    def transposed_times(self, u: Tensor) -> Tensor:
        """Return the ``[p, q]`` sum of the rows, each times its entry of ``u``."""
        return self.scale * ((self.delta * u).flatten(1) @ self.inputs.flatten(1).T)

    def block(self, dtype: torch.dtype) -> Tensor:
        """Return the rows multiplied out, as ``[p, q, rows]``."""
        return self.scale.unsqueeze(2) * _outer(self.delta.to(dtype), self.inputs.to(dtype))

    def columns(self, left: Tensor, right: Tensor) -> Tensor:
        """Return the ``[k, rows]`` products with the ``k`` changes ``left[:, j] ⊗ right[:, j]``."""
        scale, delta, inputs = self.scale, self.delta, self.inputs
        if len(inputs) == 1:
            return _line_products(left * (scale @ right), delta * inputs)
        if len(delta) == 1:
            return _line_products(right * (scale.T @ left), delta * inputs)
        total = delta.new_zeros(left.shape[1], delta.shape[2])
        step = max(_CHUNK_VALUES // (len(inputs) * max(total.shape)), 1)
        for first in range(0, len(delta), step):
            some = slice(first, first + step)
            changes = scale[some, :, None] * left[some, None] * right
            total.addmm_(changes.flatten(0, 1).T, _outer(delta[some], inputs).flatten(0, 1))
        return total

    @property
    def is_correction(self) -> bool:
        """Return whether this is the derivative of a norm, which corrects other factors."""
        return (len(self.delta), len(self.inputs)) != self.scale.shape

    def nearest_factors(self) -> tuple[Tensor, Tensor]:
        """Return plain factors of about the same size, with ``S`` replaced by a rank-one matrix."""
        rows, columns = self.scale.norm(dim=1), self.scale.norm(dim=0)
        columns = (columns / columns.norm()).nan_to_num(0.0)
        return self.delta * rows[:, None, None], self.inputs * columns[:, None, None]


def _outer(delta: Tensor, inputs: Tensor) -> Tensor:
    """Return ``Σ δ ⊗ a`` over the uses, as ``[p, q, rows]``."""
    total = delta[:, None, 0] * inputs[:, 0]
    for use in range(1, delta.shape[1]):
        total.addcmul_(delta[:, None, use], inputs[:, use])
    return total


def _line_products(changes: Tensor, slopes: Tensor) -> Tensor:
    """Return ``[k, rows]`` from ``[lines, k]`` changes and ``[lines or 1, uses, rows]`` slopes."""
    return changes.sum_to_size(len(slopes), changes.shape[1]).T @ slopes.sum(1)
