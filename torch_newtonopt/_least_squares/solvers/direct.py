"""The exact solvers of ``(JᵀJ + E) v = b``: by QR, the normal equations, or their dual form."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..._batch.rows import times
from ..._linalg import kernels
from ..._linalg.definite import solve
from ..._linalg.qr import triangular_factor
from .base import Bend, Factor, Jacobian, SolverState, System

_PANEL = 128  # columns of a Gram matrix that are formed at once
_RATIO_ROUNDINGS = 8  # by which two quotients of sums may differ
_MOST_GROUPS = 4  # of columns with one damping, each of which has a Gram matrix of its own


def add_lower_gram(gram: Tensor, rows: Tensor) -> Tensor:
    """Add ``rowsᵀ rows`` to the lower triangle, in panels, for little over half the work."""
    for first in range(0, gram.shape[1], _PANEL):
        panel = slice(first, first + _PANEL)
        if len(gram) == 1:  # bmm would copy the strided parts
            gram[0, first:, panel].addmm_(rows[0, :, first:].T, rows[0, :, panel])
        else:
            gram[:, first:, panel].baddbmm_(rows[:, :, first:].mT, rows[:, :, panel])
    return gram


def cholesky(lower: Tensor) -> Tensor:
    """Return the Cholesky factor, or NaN for a start whose matrix rounding has made indefinite."""
    factor, info = kernels.cholesky_ex(lower)
    factor.diagonal(dim1=1, dim2=2).masked_fill_((info != 0).unsqueeze(1), torch.nan)
    return factor


class Exact(Factor):
    """The factor of an exact solver, whose ``inverse`` multiplies by ``(JᵀJ + E)⁻¹``."""

    def __init__(
        self, system: System, damping: Tensor, inverse: Callable[[Tensor], Tensor]
    ) -> None:
        self._system, self._damping, self._inverse = system, damping, inverse

    def solve(self, b: Tensor) -> Tensor:
        return self._inverse(b)

    def damped(self, v: Tensor) -> Tensor:
        return self._damping * v

    def bends(self, jacobian: Jacobian, v: Tensor) -> Bend:
        def bend(change: Tensor, step: Tensor, h: float) -> Tensor:
            pulled = jacobian.transposed_times(change)
            return self._inverse(2 / h * (pulled / h - self._system.times(step)))

        return bend

    def advise(self, solver_state: SolverState) -> None:
        """An iterative solver that takes over is to start in float64."""
        solver_state.needs_double = True


@dataclass
class Direct(System):
    """An exact solver, which holds one matrix for each start."""

    matrix: Tensor


@dataclass
class Triangular(Direct):
    """``R`` of ``J = QR``, which keeps the digits that ``JᵀJ`` loses in an ill-conditioned fit."""

    name, resolution = "QR", 1e-28

    def add(self, rows: Tensor) -> None:
        self.matrix = triangular_factor(torch.cat((rows, self.matrix), dim=1))

    def diagonal(self) -> Tensor:
        return self.matrix.square().sum(1)

    def times(self, v: Tensor) -> Tensor:
        return times(times(v, self.matrix.mT), self.matrix)

    def factor(self, fixed: Tensor, damping: Tensor, thorough: bool = False) -> Exact:
        diagonal = fixed + damping
        stacked = torch.cat((self.matrix, diagonal.sqrt().diag_embed()), dim=1)
        factor = triangular_factor(stacked).mT
        return Exact(self, damping, partial(solve, factor))


@dataclass
class Normal(Direct):
    """The lower triangle of ``JᵀJ``."""

    name, resolution = "normal matrix", 1e-13

    def add(self, rows: Tensor) -> None:
        add_lower_gram(self.matrix, rows).tril_()

    def diagonal(self) -> Tensor:
        return self.matrix.diagonal(dim1=1, dim2=2).clone()

    def times(self, v: Tensor) -> Tensor:
        return times(v, self.matrix) + times(v, self.matrix.mT) - self.diagonal() * v

    def factor(self, fixed: Tensor, damping: Tensor, thorough: bool = False) -> Exact:
        diagonal = fixed + damping
        damped = self.matrix.clone()
        damped.diagonal(dim1=1, dim2=2).add_(diagonal)
        factor = cholesky(damped)
        return Exact(self, damping, partial(solve, factor))


@dataclass
class Dual(Direct):
    """``J`` itself, for fewer rows than columns.

    By the Woodbury identity, only a matrix with as many rows as ``J`` is factored::

        (JᵀJ + E)⁻¹ = E⁻¹ − E⁻¹Jᵀ (I + J E⁻¹Jᵀ)⁻¹ J E⁻¹
    """

    name, resolution = "dual form", 1e-10

    def __post_init__(self) -> None:
        self._groups: list[_Group] | None = None

    def diagonal(self) -> Tensor:
        return torch.linalg.vector_norm(self.matrix, dim=1).square_()

    def times(self, v: Tensor) -> Tensor:
        return times(times(v, self.matrix.mT), self.matrix)

    def factor(self, fixed: Tensor, damping: Tensor, thorough: bool = False) -> Exact:
        diagonal = fixed + damping
        kernel = self._kernel(diagonal)
        kernel.diagonal(dim1=1, dim2=2).add_(1)
        factor = cholesky(kernel)

        def inverse(b: Tensor) -> Tensor:
            b = b / diagonal
            return b - times(solve(factor, times(b, self.matrix.mT)), self.matrix) / diagonal

        return Exact(self, damping, inverse)

    def _kernel(self, diagonal: Tensor) -> Tensor:
        """Return the lower triangle of the kernel ``J E⁻¹Jᵀ``.

        A new damping multiplies ``E`` by one number, or by one for each group of parameters with
        their own weight decay. So a single start keeps each group's product, and scales it.
        """
        if len(diagonal) > 1:
            return _kernel(self.matrix, diagonal)
        scaled = [group.scaled_to(diagonal) for group in self._groups or ()]
        kernels = [kernel for kernel in scaled if kernel is not None]
        if not kernels or len(kernels) < len(scaled):
            self._groups = _grouped(self.matrix, diagonal)
            kernels = [group.kernel.clone() for group in self._groups]
        return sum(kernels[1:], kernels[0])


def _grouped(matrix: Tensor, diagonal: Tensor) -> list["_Group"]:
    """Group the nonzero columns by their value of ``diagonal``, or as one if it has many."""
    live = matrix[0].any(0).nonzero()[:, 0]
    values, group = diagonal[0, live].unique(return_inverse=True)
    if not 1 < len(values) <= _MOST_GROUPS:
        return [_Group(live, diagonal, _kernel(matrix, diagonal))]
    parts = (live[group == k] for k in range(len(values)))
    return [_Group(own, diagonal, _kernel(matrix[..., own], diagonal[:, own])) for own in parts]


def _kernel(matrix: Tensor, diagonal: Tensor) -> Tensor:
    scaled = matrix * diagonal.rsqrt().unsqueeze(1)
    starts, m, _ = matrix.shape
    return add_lower_gram(scaled.new_zeros(starts, m, m), scaled.mT)


@dataclass
class _Group:
    """Some columns of ``J``, with their part of the kernel."""

    columns: Tensor
    diagonal: Tensor  # that its kernel was formed with
    kernel: Tensor

    def scaled_to(self, diagonal: Tensor) -> Tensor | None:
        """Return the kernel for another diagonal, or None if that is no multiple of this one."""
        ratios = (self.diagonal / diagonal)[0, self.columns]
        least, most = torch.stack(ratios.aminmax()).tolist() if len(ratios) else (1.0, 1.0)
        proportional = most <= least * (1 + _RATIO_ROUNDINGS * torch.finfo(ratios.dtype).eps)
        return least * self.kernel if proportional else None
