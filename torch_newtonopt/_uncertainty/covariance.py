"""The covariance of each fit of a batch, from its Jacobian or from its Hessian.

With ``A`` the Jacobian of the weighted residuals, its columns scaled to unit length by ``S``::

    A = QR        R = UΣVᵀ        (JᵀJ)⁻¹ = S V Σ⁻² Vᵀ S

``JᵀJ`` is never formed, so the errors lose as many digits as the condition number of ``A`` has, and
not twice as many. The small matrices are worked on in float64 on the CPU.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._linalg.qr import triangular_factor
from .._rounding import LONG_SUM

_ZERO = 2 * LONG_SUM  # roundings of the largest singular value, below which another is zero
_OFF_THE_MINIMUM = 4  # times the curvature that a small gradient gives a free direction


@dataclass
class Inverse:
    """The pseudo-inverse of each fit's information matrix, which is ``JᵀJ`` or the Hessian."""

    matrix: Tensor  # [fits, n, n]
    undetermined: Tensor  # [fits, n]: a mask of the parameters with a part in its null space
    rank: Tensor  # [fits]
    distance: Tensor  # [fits]: gᵀ matrix g, the squared length of the Newton step, for unit noise
    # [fits, n, n]: the principal axes d, in columns, each scaled to dᵀHd = 1 for the information
    # matrix H. One in the null space is scaled as if its parameters were uncorrelated. No axis
    # moves a parameter that a bound holds.
    axes: Tensor
    widths: Tensor  # [fits, n]: 1/√Hᵢᵢ, a parameter's error for unit noise if all others are known


def on_host(values: Tensor) -> Tensor:
    return values.detach().cpu().double()


def from_jacobian(
    jacobian: Tensor, residuals: Tensor, x: Tensor, held: Tensor, eps: float
) -> Inverse:
    """Return ``(JᵀJ)⁻¹`` for the parameters that no bound holds."""
    _, m, n = jacobian.shape
    largest = jacobian.abs().amax(1)  # divided out first, so that no square overflows
    unit = (jacobian / largest.unsqueeze(1)).nan_to_num_(0.0)
    lengths = torch.linalg.vector_norm(unit, dim=1)
    unit = unit.mul_((~held / lengths).nan_to_num_(0.0, 0.0).unsqueeze(1))
    # With the residuals as one more column, the last column of R is Qᵀr.
    both = pad(torch.cat((unit, residuals.unsqueeze(2)), dim=2), (0, 0, 0, max(n + 1 - m, 0)))
    factor = on_host(triangular_factor(both))
    u, singular, vh = torch.linalg.svd(factor[:, :n, :n])
    least = _ZERO * eps * singular[:, :1].clamp_min(1)
    along = (u * factor[:, :n, n:]).sum(1) * singular  # Vᵀ S g
    return _inverse(
        singular.square(), vh.mT, least.square(), on_host(largest * lengths), along, x, held
    )


def from_hessian(hessian: Tensor, gradient: Tensor, x: Tensor, held: Tensor, eps: float) -> Inverse:
    """Return ``H⁻¹``. A direction of negative curvature counts as one without any."""
    values, vectors, lengths = spectrum(hessian, held)
    scaled = (on_host(gradient) / lengths).nan_to_num_(0.0, 0.0, 0.0).masked_fill_(held.cpu(), 0)
    # Where g is not quite zero, a free direction that bends has a curvature of about g/x.
    stray = (scaled.abs() / (on_host(x).abs() * lengths).clamp_min(1)).unsqueeze(2)
    stray = (_OFF_THE_MINIMUM * (vectors.square() * stray).sum(1)).clamp_max(eps**0.5)
    least = _ZERO * eps * values[:, -1:].clamp_min(1) + stray
    along = (vectors * scaled.unsqueeze(2)).sum(1)
    return _inverse(values, vectors, least, lengths, along, x, held)


def spectrum(hessian: Tensor, held: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the eigenvalues and eigenvectors of ``S H S``, whose diagonal is ±1, and ``1/S``."""
    matrix = on_host(hessian).nan_to_num(0.0, 0.0, 0.0)
    lengths = matrix.diagonal(dim1=1, dim2=2).abs().sqrt()
    scales = ~held.cpu() / lengths.where(lengths > 0, 1)
    values, vectors = torch.linalg.eigh(matrix * scales.unsqueeze(1) * scales.unsqueeze(2))
    return values, vectors, lengths


def _inverse(
    values: Tensor,
    vectors: Tensor,
    least: Tensor,
    lengths: Tensor,
    along: Tensor,
    x: Tensor,
    held: Tensor,
) -> Inverse:
    """Return the pseudo-inverse from the eigenpairs of the matrix scaled by ``S = 1/lengths``.

    Eigenvalues up to ``least`` count as zero. ``along`` is the gradient in the eigenbasis, VᵀSg.
    """
    kept = values > least
    weights = values.reciprocal().where(kept, 0)
    matrix = (vectors * weights.unsqueeze(1)) @ vectors.mT
    # Rounding gives every parameter a part in a free direction. That part is real if it would
    # outweigh the parameter's variance even at the least curvature that can be seen.
    hidden = (vectors.square() * (~kept / least).unsqueeze(1)).sum(2)
    undetermined = (hidden > matrix.diagonal(dim1=1, dim2=2)) & ~held.cpu()
    widths = ~held.cpu() / _units(lengths, x)
    radii = values.abs().where(values.abs() > least, 1).rsqrt()
    axes = vectors * radii.unsqueeze(1) * widths.unsqueeze(2)
    lengths = lengths.where(lengths > 0, 1)
    matrix = matrix / lengths.unsqueeze(1) / lengths.unsqueeze(2)
    return Inverse(
        matrix, undetermined, kept.sum(1), (along.square() * weights).sum(1), axes, widths
    )


def _units(lengths: Tensor, x: Tensor) -> Tensor:
    """Return the column lengths ``√Hᵢᵢ``, with a stand-in for each that is zero.

    The stand-in is ``‖lengths ∘ x‖ / |xᵢ|``, as if that parameter had the effect of all the others.
    """
    size = on_host(x).abs()
    effect = (lengths * size).nan_to_num(0.0, 0.0).norm(dim=1, keepdim=True)
    return lengths.where(lengths > 0, effect.where(effect > 0, 1) / size.where(size > 0, 1))
