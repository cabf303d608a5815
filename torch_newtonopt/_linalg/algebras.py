"""Matrices ``U diag(z) Uᵀ`` with a fast orthogonal ``U``, and their best fits to BFGS updates."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._batch.rows import (
    Number,
    add,
    clamp,
    column,
    divide,
    inner,
    minimum,
    scale,
    sqrt,
    where,
)


def hartley(v: Tensor) -> Tensor:
    """The orthogonal Hartley transform, which is its own inverse."""
    spectrum = torch.fft.fft(v, norm="ortho")
    return spectrum.real - spectrum.imag


def reflect(v: Tensor, mirrors: Sequence[Tensor]) -> Tensor:
    """Apply ``I − m mᵀ`` for each mirror in turn. A mirror has length ``√2``, or is zero."""
    out = None
    for mirror in mirrors:
        v = out = add(v, -inner(mirror, v), mirror, out)
    return v


def _mirror(v: Tensor, reference: Number) -> Tensor:
    """Turn ``v`` into a mirror, in place."""
    # Below √eps, dropping the reflection is a smaller error than trusting its direction.
    scale(v, divide(1.0, reference), out=v)
    size = torch.linalg.vector_norm(v, dim=1, keepdim=True)
    return v.mul_((math.sqrt(2) / size).where(size > math.sqrt(torch.finfo(v.dtype).eps), 0))


def _flat(like: Tensor, peak: Number, e: Number, place: int) -> Tensor:
    """``peak`` at one place, and ``e`` times it at the others."""
    out = torch.empty_like(like)
    out[:], out[:, place, None] = column(peak * e, like), column(peak, like)
    return out


def adaptive_basis(
    s: Tensor, y: Tensor, sy: Number, s_size: Number, y_size: Number, balanced: bool
) -> tuple[list[Tensor], Tensor]:
    """Two mirrors for ``Uᵀ``, and the ``z > 0`` for which ``U diag(z) Uᵀ s = y``.

    ``Uᵀs`` is along ``(e, …, e, 1)`` and ``Uᵀy`` along ``(1, e, …, e)``. With ``balanced``, the
    mirrors are those of the pair scaled to equal lengths, so the scale of the loss drops out.
    """
    n = s.shape[1]
    ratio = divide(y_size, s_size)
    b = clamp(divide(sy, s_size * y_size), 0.0, 1.0)
    e = b / (1 + sqrt((1 - b) * (1 + b * (n - 1))))
    unit = 1 / sqrt(1 + (n - 1) * e * e)
    if balanced:
        y, y_size = scale(y, divide(1.0, ratio)), s_size
    r, x = _flat(s, s_size * unit, e, -1), _flat(s, y_size * unit, e, 0)
    u = _mirror((s - r).sub_(y).add_(x), s_size + y_size)
    # Both vectors give the same second mirror, and the shorter gives it with less rounding.
    short = s_size <= y_size
    p = _mirror(reflect(where(short, s, y), [u]).sub_(where(short, r, x)), minimum(s_size, y_size))
    z = x.div_(r)
    return [u, p], scale(z, ratio, out=z) if balanced else z


def reflected_diagonal(z: Tensor, mirrors: Sequence[Tensor]) -> Tensor:
    """The diagonal of ``Q diag(z) Qᵀ``, where ``Q`` applies the mirrors in turn, in O(n)."""
    # Each two-sided reflection subtracts m wᵀ + w mᵀ from the matrix.
    terms: list[tuple[Tensor, Tensor]] = []
    diagonal = z
    for mirror in mirrors:
        w = z * mirror
        for a, b in terms:
            w = add(add(w, -inner(a, mirror), b), -inner(b, mirror), a)
        w = add(w, -0.5 * inner(mirror, w), mirror)
        terms.append((mirror, w))
        diagonal = torch.addcmul(diagonal, mirror, w, value=-2)
    return torch.maximum(diagonal, z.amin(1, keepdim=True))


def updated_diagonal(diagonal: Tensor, y: Tensor, sy: Number, a_s: Tensor, sas: Tensor) -> Tensor:
    """The diagonal of ``A + y yᵀ/sᵀy − As (As)ᵀ/sᵀAs``, from that of ``A``, all in one basis."""
    lost = (a_s * sas.rsqrt()).square_()
    kept = torch.maximum(diagonal - lost, torch.finfo(y.dtype).eps * diagonal)
    return kept.add_(scale(y, divide(1.0, sqrt(sy))).square_())
