"""Cholesky factors of a symmetric matrix that is made positive definite through its spectrum."""

import torch
from torch import Tensor

from .._batch.rows import Flag, Number, column, flags
from .._rounding import LONG_SUM

_LEAST_EIGENVALUE = 1e-8  # of the largest, so that a step keeps half of its digits


def solve(factor: Tensor, v: Tensor) -> Tensor:
    """``(L Lᵀ)⁻¹ v`` for ``[starts, n]`` vectors."""
    half = torch.linalg.solve_triangular(factor, v.unsqueeze(2), upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True).squeeze(2)


def inverse(factor: Tensor) -> Tensor:
    """``(L Lᵀ)⁻¹``. Unlike ``cholesky_inverse``, it does not raise for one start's zero pivot."""
    identity = torch.eye(factor.shape[1], dtype=factor.dtype, device=factor.device)
    half = torch.linalg.solve_triangular(factor, identity, upper=False)
    return half.mT @ half


def shifted(matrix: Tensor, shift: Number) -> tuple[Tensor, Flag]:
    """The factor of ``H + σI``, and whether ``σ`` had to be raised. Overwrites ``matrix``.

    Where the sum is indefinite, ``σ`` rises until its least eigenvalue has changed sign.
    """
    matrix.diagonal(dim1=1, dim2=2).add_(column(shift, matrix))
    factor, info = torch.linalg.cholesky_ex(matrix)
    indefinite = info != 0
    if indefinite.any():
        hard = matrix[indefinite]
        values = torch.linalg.eigvalsh(hard)
        extra = torch.maximum(-2 * values[:, :1], _rounding(values))
        hard.diagonal(dim1=1, dim2=2).add_(extra)
        factor[indefinite] = torch.linalg.cholesky_ex(hard)[0]
    return factor, flags(indefinite)


def reflected(matrix: Tensor) -> tuple[Tensor, Flag]:
    """The factor of ``H`` with the eigenvalues ``max(|λ|, 1e-8 max|λ|)``, and if any λ < 0."""
    values, vectors = torch.linalg.eigh(matrix)
    least = torch.maximum(_LEAST_EIGENVALUE * values.abs().amax(1, keepdim=True), _rounding(values))
    modified = (vectors * torch.maximum(values.abs(), least).unsqueeze(1)) @ vectors.mT
    return torch.linalg.cholesky_ex(modified)[0], flags(values[:, 0] < 0)


def _rounding(values: Tensor) -> Tensor:
    """An eigenvalue that rounding in the factorisation cannot turn negative."""
    info = torch.finfo(values.dtype)
    return (LONG_SUM * info.eps * values.abs().amax(1, keepdim=True)).clamp_min(info.tiny)
