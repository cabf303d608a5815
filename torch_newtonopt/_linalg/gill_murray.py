"""The modified Cholesky factorisation of Gill and Murray, for matrices that may be indefinite.

Elimination replaces each pivot ``ν`` by ``max(floor, |ν|, (θ/β)²)``. Here ``θ`` is the largest
magnitude below the pivot, and ``β² = max(max|hᵢᵢ|, max|hᵢⱼ|/√(n² − 1), eps)``. "The paper" is that
of Lampariello and Sciandrone (JOTA 111, 2001), which uses it for Shamanskii's method.
"""

import math

import torch
from torch import Tensor

from .._batch.rows import Flag, flags
from . import kernels

# The paper's η: a pivot is "much changed" when its bound is this many times its value.
_CHANGED = 1.5


def gill_murray(matrix: Tensor, pivoting: bool = False) -> tuple[Tensor, Flag]:
    """Return a lower triangular ``L`` with ``L Lᵀ = H + E``, and the starts whose ``E`` is large.

    ``matrix`` is the ``[starts, n, n]`` symmetric ``H``, and ``E ≥ 0`` is diagonal. ``E`` is large
    if any pivot has ``(θ/β)² ≥ η ν``. With ``pivoting``, the largest remaining diagonal entry in
    magnitude is eliminated next.
    """
    # The paper leaves the least pivot open. A pivot below this one is rounding error.
    rounding = matrix.shape[1] * torch.finfo(matrix.dtype).eps
    floor = rounding * matrix.abs().amax((1, 2)).clamp_min(1).unsqueeze(1)
    factor, info = kernels.cholesky_ex(matrix)
    changed = torch.zeros_like(info, dtype=torch.bool)
    # A positive definite matrix meets the bounds as it is, so LAPACK's factor is the answer.
    hard = (info != 0) | ~(factor.diagonal(dim1=1, dim2=2).square() >= floor).all(1)
    if hard.any():
        factor[hard], changed[hard] = _by_columns(matrix[hard], floor[hard], pivoting)
    return factor, flags(changed)


def _by_columns(matrix: Tensor, floor: Tensor, pivoting: bool) -> tuple[Tensor, Tensor]:
    """Return the results of ``gill_murray`` by elimination, with no pivot below ``floor``.

    With ``pivoting``, the rows and columns of ``matrix`` are permuted in place.
    """
    n = matrix.shape[1]
    diagonal = matrix.diagonal(dim1=1, dim2=2)
    off_diagonal = matrix.tril(-1).abs().amax((1, 2)).unsqueeze(1) / math.sqrt(max(n * n - 1, 1))
    beta2 = torch.maximum(diagonal.abs().amax(1, keepdim=True), off_diagonal)
    beta2 = beta2.clamp_min(torch.finfo(matrix.dtype).eps)
    upper = torch.zeros_like(matrix)
    if pivoting:
        order = torch.arange(n, device=matrix.device).repeat(len(matrix), 1)
        remaining = diagonal.clone()  # the diagonal of the Schur complement
    pivots, bounds = [], []
    for j in range(n):
        if pivoting:
            largest = j + remaining[:, j:].abs().argmax(1)
            _exchange(j, largest, order, remaining, upper.mT, matrix, matrix.mT)
        row = matrix[:, j, j:] - torch.bmm(upper[:, None, :j, j], upper[:, :j, j:]).squeeze(1)
        pivot, rest = row[:, :1], row[:, 1:]
        bound = rest.square().amax(1, True) / beta2 if j + 1 < n else torch.zeros_like(pivot)
        root = torch.maximum(pivot.abs(), bound).clamp_min(floor).sqrt()
        upper[:, j, j:] = torch.cat((root, rest / root), dim=1)
        if pivoting:
            remaining[:, j:].addcmul_(upper[:, j, j:], upper[:, j, j:], value=-1)
        pivots.append(pivot)
        bounds.append(bound)
    if pivoting:  # restore the variables' order, and make the factor triangular again
        upper = kernels.qr(upper.take_along_dim(order.argsort(1)[:, None], 2), mode="r")[1]
    return upper.mT, (torch.cat(bounds, 1) >= _CHANGED * torch.cat(pivots, 1)).any(1)


def _exchange(j: int, others: Tensor, *tables: Tensor) -> None:
    """Swap the entries ``j`` and ``others[start]`` of each start in every table, in place."""
    starts = torch.arange(len(others), device=others.device)
    for table in tables:
        table[:, j], table[starts, others] = table[starts, others], table[:, j].clone()
