"""The factorisations of ``torch.linalg``, run on the CPU where a device has no kernel for them.

Apple's MPS has none of them in torch 2.6, and gains ``eigh`` only in 2.14. Every result is on the
device of the first argument.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor


def cholesky_ex(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the lower Cholesky factor, and a code that is nonzero where it does not exist."""
    return _on_device_or_cpu(torch.linalg.cholesky_ex, matrix)


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the ascending eigenvalues of a symmetric matrix, and its eigenvectors as columns."""
    return _on_device_or_cpu(torch.linalg.eigh, matrix)


def eigvalsh(matrix: Tensor) -> Tensor:
    """Return the ascending eigenvalues of a symmetric matrix."""
    return _on_device_or_cpu(torch.linalg.eigvalsh, matrix)


def geqrf(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return ``R`` with the Householder vectors below its diagonal, and their factors ``τ``."""
    return _on_device_or_cpu(torch.geqrf, matrix)


def qr(matrix: Tensor, mode: str = "reduced") -> tuple[Tensor, Tensor]:
    """Return ``Q`` and ``R``. With ``mode="r"``, ``Q`` is empty."""
    return _on_device_or_cpu(partial(torch.linalg.qr, mode=mode), matrix)


def solve_ex(matrix: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Return ``matrix⁻¹ b``, and a code that is nonzero where the matrix is singular."""
    return _on_device_or_cpu(torch.linalg.solve_ex, matrix, b)


def _on_device_or_cpu(operation: Callable[..., Any], *tensors: Tensor) -> Any:
    try:
        return operation(*tensors)
    except NotImplementedError:
        if tensors[0].is_cpu:
            raise
    device = tensors[0].device
    result = operation(*(tensor.cpu() for tensor in tensors))
    if isinstance(result, Tensor):
        return result.to(device)
    return tuple(part.to(device) for part in result)
