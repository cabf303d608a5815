"""Matrix algebras ``{U diag(z) Uᵀ}`` with a fast orthogonal ``U``, for the methods LQN and LkQN.

``U`` is the Hartley transform, or a product of Householder reflections ``I − v vᵀ``. A reflector is
such a ``v``: its length is ``√2``, or it is zero for the identity. All vectors are ``[starts, n]``.
The best fit to a matrix ``B`` within an algebra, in the Frobenius norm, has ``z = diag(UᵀBU)``.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._batch.rows import Number, add, clamp, column, divide, inner, minimum, scale, sqrt, where


def hartley(v: Tensor) -> Tensor:
    """Return the orthogonal Hartley transform of ``v``. The transform is its own inverse."""
    spectrum = torch.fft.fft(v, norm="ortho")
    return spectrum.real - spectrum.imag


def reflect(v: Tensor, reflectors: Sequence[Tensor]) -> Tensor:
    """Return ``v`` after each reflection in turn, or ``v`` itself if there are none."""
    out = None
    for reflector in reflectors:
        v = out = add(v, -inner(reflector, v), reflector, out)
    return v


def _as_reflector(v: Tensor, reference: Number) -> Tensor:
    """Scale ``v`` in place so that ``I − v vᵀ`` is a Householder reflection, and return it.

    ``v`` is a difference of vectors of the size ``reference``. Below ``√eps`` times that, it is set
    to zero: dropping the reflection is then a smaller error than trusting its direction.
    """
    scale(v, divide(1.0, reference), out=v)
    size = torch.linalg.vector_norm(v, dim=1, keepdim=True)
    return v.mul_((math.sqrt(2) / size).where(size > math.sqrt(torch.finfo(v.dtype).eps), 0))


def _peaked(like: Tensor, peak: Number, e: Number, place: int) -> Tensor:
    """Return vectors that have ``peak`` at the index ``place``, and ``e · peak`` elsewhere."""
    out = torch.empty_like(like)
    out[:] = column(peak * e, like)
    out[:, place, None] = column(peak, like)
    return out


def adaptive_basis(
    s: Tensor, y: Tensor, sy: Number, s_norm: Number, y_norm: Number, balanced: bool
) -> tuple[list[Tensor], Tensor]:
    """Return the two reflectors of ``Uᵀ``, and the ``z > 0`` for which ``U diag(z) Uᵀ s = y``.

    ``sy`` is ``sᵀy``, and the sizes are the norms. ``Uᵀ`` maps ``s`` and ``y`` to two positive
    vectors with the same lengths and the same cosine ``b`` (Di Fiore, Fanelli and Zellini, 2005)::

        Uᵀs = r ∝ (e, …, e, 1)        Uᵀy = x ∝ (1, e, …, e)        z = x / r

    With ``balanced``, the reflectors are those of the pair scaled to equal lengths, so the scale of
    the loss drops out.
    """
    n = s.shape[1]
    ratio = divide(y_norm, s_norm)
    b = clamp(divide(sy, s_norm * y_norm), 0.0, 1.0)
    e = b / (1 + sqrt((1 - b) * (1 + b * (n - 1))))
    unit = 1 / sqrt(1 + (n - 1) * e * e)
    if balanced:
        y, y_norm = scale(y, divide(1.0, ratio)), s_norm
    r, x = _peaked(s, s_norm * unit, e, -1), _peaked(s, y_norm * unit, e, 0)
    u = _as_reflector((s - r).sub_(y).add_(x), s_norm + y_norm)
    # Both vectors give the same second reflector, and the shorter gives it with less rounding.
    short = s_norm <= y_norm
    remainder = reflect(where(short, s, y), [u]).sub_(where(short, r, x))
    p = _as_reflector(remainder, minimum(s_norm, y_norm))
    z = x.div_(r)
    return [u, p], scale(z, ratio, out=z) if balanced else z


def reflected_diagonal(z: Tensor, reflectors: Sequence[Tensor]) -> Tensor:
    """Return the diagonal of ``Q diag(z) Qᵀ`` in O(n), where ``Q`` applies the reflectors in turn.

    No entry is below the least of ``z``, as in exact arithmetic.
    """
    # Each two-sided reflection subtracts v wᵀ + w vᵀ from the matrix, for its reflector v.
    terms: list[tuple[Tensor, Tensor]] = []
    diagonal = z
    for reflector in reflectors:
        w = z * reflector
        for a, b in terms:
            w = add(add(w, -inner(a, reflector), b), -inner(b, reflector), a)
        w = add(w, -0.5 * inner(reflector, w), reflector)
        terms.append((reflector, w))
        diagonal = torch.addcmul(diagonal, reflector, w, value=-2)
    return torch.maximum(diagonal, z.amin(1, keepdim=True))


def updated_diagonal(diagonal: Tensor, y: Tensor, sy: Number, a_s: Tensor, sas: Tensor) -> Tensor:
    """Return the diagonal of the BFGS update ``A + y yᵀ/sᵀy − As (As)ᵀ/sᵀAs``.

    ``diagonal`` is that of ``A``, ``a_s`` is ``As`` and ``sas`` is ``sᵀAs``, all in one basis. The
    subtraction leaves each entry at least one rounding, so that the result stays positive.
    """
    lost = (a_s * sas.rsqrt()).square_()
    kept = torch.maximum(diagonal - lost, torch.finfo(y.dtype).eps * diagonal)
    return kept.add_(scale(y, divide(1.0, sqrt(sy))).square_())
