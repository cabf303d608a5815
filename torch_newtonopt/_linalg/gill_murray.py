"""The modified Cholesky factorisation of Gill and Murray."""

import math

import torch
from torch import Tensor

from .._batch.rows import Flag, flags

# The paper's η: a pivot is "much changed" when its bound is this many times its value.
_CHANGED = 1.5


def gill_murray(matrix: Tensor, pivoting: bool = False) -> tuple[Tensor, Flag]:
    """A Cholesky factor of ``H + E``, for a diagonal ``E ≥ 0``, and whether ``E`` is large.

    With ``pivoting``, the largest remaining diagonal entry in magnitude is eliminated next.
    """
    # The paper leaves the least pivot open. A pivot below this one is rounding error.
    rounding = matrix.shape[1] * torch.finfo(matrix.dtype).eps
    floor = rounding * matrix.abs().amax((1, 2)).clamp_min(1).unsqueeze(1)
    factor, info = torch.linalg.cholesky_ex(matrix)
    changed = torch.zeros_like(info, dtype=torch.bool)
    # A positive definite matrix meets the bounds as it is, so LAPACK's factor is the answer.
    hard = (info != 0) | ~(factor.diagonal(dim1=1, dim2=2).square() >= floor).all(1)
    if hard.any():
        factor[hard], changed[hard] = _by_columns(matrix[hard], floor[hard], pivoting)
    return factor, flags(changed)


def _by_columns(matrix: Tensor, floor: Tensor, pivoting: bool) -> tuple[Tensor, Tensor]:
    n = matrix.shape[1]
    largest = matrix.diagonal(dim1=1, dim2=2).abs().amax(1, keepdim=True)
    off = matrix.tril(-1).abs().amax((1, 2)).unsqueeze(1) / math.sqrt(max(n * n - 1, 1))
    beta2 = torch.maximum(largest, off).clamp_min(torch.finfo(matrix.dtype).eps)
    upper = torch.zeros_like(matrix)
    order = torch.arange(n, device=matrix.device).repeat(len(matrix), 1)
    starts = torch.arange(len(matrix), device=matrix.device).unsqueeze(1)
    remaining = matrix.diagonal(dim1=1, dim2=2).clone()  # the diagonal of the Schur complement
    pivots, bounds = [], []
    for j in range(n):
        if pivoting:
            _exchange(j, j + remaining[:, j:].abs().argmax(1), order, remaining, upper.mT)
        row = matrix[starts, order[:, j : j + 1], order[:, j:]]
        row = row - torch.bmm(upper[:, None, :j, j], upper[:, :j, j:]).squeeze(1)
        pivot, rest = row[:, :1], row[:, 1:]
        bound = (
            rest.square().amax(1, keepdim=True) / beta2 if j + 1 < n else torch.zeros_like(pivot)
        )
        root = torch.maximum(pivot.abs(), bound).clamp_min(floor).sqrt()
        upper[:, j, j:] = torch.cat((root, rest / root), dim=1)
        remaining[:, j:].addcmul_(upper[:, j, j:], upper[:, j, j:], value=-1)
        pivots.append(pivot)
        bounds.append(bound)
    if pivoting:  # back to the parameters' order, and by rotations to a triangle
        upper = torch.linalg.qr(upper.take_along_dim(order.argsort(1)[:, None], 2), mode="r")[1]
    return upper.mT, (torch.cat(bounds, 1) >= _CHANGED * torch.cat(pivots, 1)).any(1)


def _exchange(j: int, others: Tensor, *tables: Tensor) -> None:
    """Swap entry ``j`` of each start with that start's other entry, in place."""
    starts = torch.arange(len(others), device=others.device)
    for table in tables:
        table[:, j], table[starts, others] = table[starts, others], table[:, j].clone()
