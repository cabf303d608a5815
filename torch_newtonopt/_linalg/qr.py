"""The triangular factor of a QR factorisation, for each start."""

import torch
from torch import Tensor

from . import kernels


def triangular_factor(matrix: Tensor) -> Tensor:
    """Return ``R`` of ``[starts, m, n]`` matrices with ``m ≥ n``, up to the signs of its rows.

    On a GPU, torch factorises a batch one matrix at a time if the batch is small or ``m > 256``, so
    a batch there goes through Gram–Schmidt.
    """
    if matrix.is_cpu or len(matrix) == 1:
        return kernels.qr(matrix, mode="r")[1]
    return by_gram_schmidt(matrix)


def by_gram_schmidt(matrix: Tensor) -> Tensor:
    """Return ``R`` by modified Gram–Schmidt, which gives it as accurately as Householder's QR."""
    rest = matrix.mT.clone(memory_format=torch.contiguous_format)
    factor = rest.new_zeros(*rest.shape[:2], rest.shape[1])
    for k in range(rest.shape[1]):
        column = rest[:, k : k + 1]
        q = (column / torch.linalg.vector_norm(column, dim=2, keepdim=True)).nan_to_num_(0.0)
        factor[:, k, k:, None] = row = torch.bmm(rest[:, k:], q.mT)
        rest[:, k + 1 :].addcmul_(row[:, 1:], q, value=-1)
    return factor
