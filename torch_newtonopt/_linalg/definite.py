"""Cholesky factors of symmetric matrices that are made positive definite by their eigenvalues.

Matrices are ``[starts, n, n]``, and a factor is the lower triangular ``L`` of ``L Lᵀ``.
"""

import torch
from torch import Tensor

from .._batch.rows import Flag, Number, column, flags
from .._rounding import LONG_SUM
from . import kernels

_LEAST_EIGENVALUE = 1e-8  # as a share of the largest, so that a step keeps half of its digits


def solve(factor: Tensor, v: Tensor) -> Tensor:
    """Return ``(L Lᵀ)⁻¹ v`` for ``[starts, n]`` vectors ``v``."""
    half = torch.linalg.solve_triangular(factor, v.unsqueeze(2), upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True).squeeze(2)


def inverse(factor: Tensor) -> Tensor:
    """Return ``(L Lᵀ)⁻¹``. Unlike ``cholesky_inverse``, do not raise if one start is singular."""
    identity = torch.eye(factor.shape[1], dtype=factor.dtype, device=factor.device)
    half = torch.linalg.solve_triangular(factor, identity, upper=False)
    return half.mT @ half


def shifted_factor(matrix: Tensor, shift: Number) -> tuple[Tensor, Flag]:
    """Return the factor of ``H + σI``, and the starts for which ``σ`` had to exceed ``shift``.

    Where ``H + shift · I`` is indefinite, ``σ`` rises until the least eigenvalue of the sum has
    changed its sign. ``matrix`` holds ``H``, and is overwritten.
    """
    matrix.diagonal(dim1=1, dim2=2).add_(column(shift, matrix))
    factor, info = kernels.cholesky_ex(matrix)
    indefinite = info != 0
    if indefinite.any():
        failed = matrix[indefinite]
        values = kernels.eigvalsh(failed)
        extra = torch.maximum(-2 * values[:, :1], _safe_eigenvalue(values))
        failed.diagonal(dim1=1, dim2=2).add_(extra)
        factor[indefinite] = kernels.cholesky_ex(failed)[0]
    return factor, flags(indefinite)


def absolute_factor(matrix: Tensor) -> tuple[Tensor, Flag]:
    """Return the factor of ``V |Λ| Vᵀ`` for ``H = V Λ Vᵀ``, and where any eigenvalue is negative.

    Magnitudes below ``_LEAST_EIGENVALUE`` of the largest are raised to that.
    """
    values, vectors = kernels.eigh(matrix)
    largest = values.abs().amax(1, keepdim=True)
    least = torch.maximum(_LEAST_EIGENVALUE * largest, _safe_eigenvalue(values))
    modified = (vectors * torch.maximum(values.abs(), least).unsqueeze(1)) @ vectors.mT
    return kernels.cholesky_ex(modified)[0], flags(values[:, 0] < 0)


def _safe_eigenvalue(values: Tensor) -> Tensor:
    """Return the least eigenvalue that rounding cannot turn negative, in a spectrum ``values``."""
    info = torch.finfo(values.dtype)
    return (LONG_SUM * info.eps * values.abs().amax(1, keepdim=True)).clamp_min(info.tiny)
