"""An orthogonal basis for one side of a weight matrix, made of a few Householder reflections.

The basis of a side of length ``n`` is the product of ``k`` reflections in compact WY form,

    U = H₁ ⋯ Hₖ = I − Yᵀ Z,    with Y and Z of shape k × n,

and is never formed. Its first ``k`` columns follow the leading eigenvectors of
``C = E[G R⁻¹ Gᵀ]``, where ``G`` is the gradient and ``R`` whitens it on its other side. The
reflections complete those columns to a whole basis at no further cost.

The columns follow by orthogonal iteration. The sketch averages ``Uᵀ C U[:, :k]``, and a QR
factorisation of ``C U[:, :k]`` gives the next reflections. The sketch is stored transposed.
"""

from typing import TypedDict

import torch
from torch import Tensor

from .._linalg import kernels

# The size of the random sketch. The first gradient outweighs it, yet it outweighs rounding, which
# would otherwise choose the columns that a gradient of low rank leaves open.
_FIRST_SKETCH = 1e-5


class Basis(TypedDict):
    """The reflections and the sketch, each ``k × n``. It is a dict, so that checkpoints hold it."""

    y: Tensor
    z: Tensor
    sketch: Tensor


def random_basis(length: int, reflections: int, like: Tensor) -> Basis:
    """Return a basis with random leading columns, in the dtype and on the device of ``like``.

    Random columns overlap with any eigenvector. They are the same in every process, and are drawn
    from a generator of their own, so the user's random numbers stay as they are.
    """
    shape, draws = (min(reflections, length), length), torch.Generator().manual_seed(0)
    sketch = torch.randn(shape, generator=draws, dtype=torch.float32, device="cpu").to(like)
    sketch *= _FIRST_SKETCH
    basis = Basis(y=torch.zeros_like(sketch), z=torch.zeros_like(sketch), sketch=sketch)
    renew(basis)
    return basis


def rotate(basis: Basis, matrix: Tensor) -> None:
    """Replace the ``n × m`` matrix by ``Uᵀ matrix``."""
    matrix.addmm_(basis["z"].t(), basis["y"].mm(matrix), alpha=-1)


def rotate_back(basis: Basis, matrix: Tensor) -> None:
    """Replace the ``n × m`` matrix by ``U matrix``."""
    matrix.addmm_(basis["y"].t(), basis["z"].mm(matrix), alpha=-1)


def observe(basis: Basis, g: Tensor, r: Tensor, weight: float | Tensor) -> None:
    """Average ``g[:k] diag(r)⁻¹ gᵀ`` into the sketch.

    ``g`` is the ``n × m`` gradient in the bases of both sides, and ``r`` the second moments of its
    ``m`` columns.
    """
    sketch = basis["sketch"]
    sketch.lerp_((g[: len(sketch)] / r) @ g.T, weight)


def renew(basis: Basis) -> None:
    """Take one step of orthogonal iteration, and express the sketch in the new basis."""
    columns = basis["sketch"].T
    rotate_back(basis, columns)
    factors, tau = kernels.geqrf(columns)
    y = factors.T.triu(1)
    y.diagonal().fill_(1)
    # U = I − Yᵀ T Y, where T⁻¹ is diag(τ)⁻¹ plus the part of Y Yᵀ above the diagonal. Multiplying
    # through by τ allows for τ = 0, which stands for no reflection.
    upper = tau[:, None] * (y @ y.T)
    t = torch.linalg.solve_triangular(upper, tau.diag(), upper=True, unitriangular=True)
    basis["y"].copy_(y)
    torch.mm(t, y, out=basis["z"])
    # In the new basis the sketch is the factor R. Where a pivot is negative, the new column of U
    # points against the old one, and the sketch's column has to turn with it.
    torch.mul(factors.T.tril(), factors.diagonal().sign()[:, None], out=basis["sketch"])
