"""Three forms of ``JᵀJ``, each built from pieces of ``J`` and solved with a diagonal added."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._batch.rows import times
from ..._linalg.definite import solve

Solver = Callable[[Tensor], Tensor]
_PANEL = 128


def add_lower_gram(gram: Tensor, rows: Tensor) -> Tensor:
    """Add ``rowsᵀ rows`` to the lower triangle, in panels, for little over half the work."""
    for first in range(0, gram.shape[1], _PANEL):
        panel = slice(first, first + _PANEL)
        if len(gram) == 1:  # bmm would copy the strided parts
            gram[0, first:, panel].addmm_(rows[0, :, first:].T, rows[0, :, panel])
        else:
            gram[:, first:, panel].baddbmm_(rows[:, :, first:].mT, rows[:, :, panel])
    return gram


def _cholesky(lower: Tensor) -> Tensor:
    """The factor, or NaN for a start whose matrix rounding has made indefinite."""
    factor, info = torch.linalg.cholesky_ex(lower)
    if info.any():
        factor[info != 0] = torch.nan
    return factor


@dataclass
class Triangular:
    """``R`` of ``J = QR``, which keeps the digits that ``JᵀJ`` loses in an ill-conditioned fit."""

    matrix: Tensor

    resolution = 1e-28  # the least eigenvalue that it shows, with columns of unit length

    def add(self, rows: Tensor) -> None:
        self.matrix = torch.linalg.qr(torch.cat((rows, self.matrix), dim=1), mode="r")[1]

    def diagonal(self) -> Tensor:
        return self.matrix.square().sum(1)

    def times(self, v: Tensor) -> Tensor:
        return times(times(v, self.matrix.mT), self.matrix)

    def solver(self, diagonal: Tensor) -> Solver:
        stacked = torch.cat((self.matrix, diagonal.sqrt().diag_embed()), dim=1)
        factor = torch.linalg.qr(stacked, mode="r")[1].mT
        return lambda v: solve(factor, v)


@dataclass
class Normal:
    """The lower triangle of ``JᵀJ``."""

    matrix: Tensor

    resolution = 1e-13

    def add(self, rows: Tensor) -> None:
        add_lower_gram(self.matrix, rows).tril_()

    def diagonal(self) -> Tensor:
        return self.matrix.diagonal(dim1=1, dim2=2).clone()

    def times(self, v: Tensor) -> Tensor:
        return times(v, self.matrix) + times(v, self.matrix.mT) - self.diagonal() * v

    def solver(self, diagonal: Tensor) -> Solver:
        damped = self.matrix.clone()
        damped.diagonal(dim1=1, dim2=2).add_(diagonal)
        factor = _cholesky(damped)
        return lambda v: solve(factor, v)


@dataclass
class Dual:
    """``J`` itself, for fewer rows than columns.

    ``(JᵀJ + E)⁻¹ = E⁻¹ − E⁻¹Jᵀ (I + J E⁻¹Jᵀ)⁻¹ J E⁻¹``, which factors a matrix of the rows' size.
    """

    matrix: Tensor

    resolution = 1e-10

    def diagonal(self) -> Tensor:
        return torch.linalg.vector_norm(self.matrix, dim=1).square_()

    def times(self, v: Tensor) -> Tensor:
        return times(times(v, self.matrix.mT), self.matrix)

    def solver(self, diagonal: Tensor) -> Solver:
        root = diagonal.rsqrt()
        scaled = self.matrix * root.unsqueeze(1)
        identity = scaled.new_ones(scaled.shape[:2]).diag_embed()
        factor = _cholesky(add_lower_gram(identity, scaled.mT))

        def solver(v: Tensor) -> Tensor:
            v = v * root
            return (v - times(solve(factor, times(v, scaled.mT)), scaled)) * root

        return solver


System = Triangular | Normal | Dual
