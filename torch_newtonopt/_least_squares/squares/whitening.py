"""Turns a quadratic form with the Hessian ``H`` and the gradient ``g`` into weighted squares.

Each block of ``H`` (``blocks.py``) is written as ``s H₀``, where ``s`` is its diagonal entry of the
largest size. A *whitener* ``W`` has ``W H₀ Wᵀ = I``. The residuals are ``W g/s``, with the weight
``s``. So a factor on the form, as from a root or a robust loss around it, changes only the weights.

``W`` is the inverse of the Cholesky factor of ``H₀``. That is unique, so the residuals of any two
calls correspond row by row. ``H₀`` is first scaled to a unit diagonal, so that the units of the
residuals do not matter. A singular block gives as many residuals as its rank.

A large block is factored once for all blocks that are multiples of it, and for later calls too.
"""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ..._autograd.graph import probe_vector
from ..._devices import widest
from ..._linalg import kernels
from ..._rounding import DERIVATIVE_TOLERANCE, LONG_SUM, SHORT_FORMULA
from .blocks import BlockMatrix

# The most rows of a block. Its factor takes cubic time, and some ten times more if it is singular.
LARGEST_BLOCK = 8192
_LARGEST_SINGULAR = 4096
_WORTH_SHARING = 16  # rows, below which to factor a block costs less than to check another's factor
# The blocks give the products of H to this power of eps. A solve rounds by its condition number.
_SAME_MATRIX_POWER = 1 / 4
_MOST_KEPT = 4  # times the memory of the user's matrix, for a whitener that is remembered
_LEAST_SHARE = 1e-6  # of the largest block, for a multiple of it to be safe from underflow


class Whitener(NamedTuple):
    """``W H₀ Wᵀ = diag(live)``, for each block or for all alike. ``W`` is invertible."""

    matrix: Tensor  # W, as [blocks or 1, m, m]
    live: Tensor  # [blocks or 1, m]; False on the rows that span the null space of H₀


class _Remembered(NamedTuple):
    whitener: Whitener
    scales: Tensor
    image: Tensor  # what `_whitened_product` gave when the whitener was made


# The last large whitener for each of the user's matrices. It is freed with that matrix's storage.
_remembered: WeakKeyDictionary[Any, _Remembered] = WeakKeyDictionary()


def whiten(hessian: BlockMatrix, gradient: Tensor, key: Tensor | None) -> tuple[Tensor, ...]:
    """Return the residuals, their weights, and the squares of ``g`` in the null space of ``H``.

    The first two are shaped as ``gradient``. The whitener is remembered for as long as the tensor
    ``key`` lives. Raise ``ValueError`` if a block is indefinite or too large.
    """
    if hessian.size == 1:
        weights = hessian.from_blocks(hessian.blocks())
        unexplained = gradient.detach().square() * (weights == 0)
        return gradient / weights.where(weights != 0, 1), weights, unexplained
    if hessian.size > LARGEST_BLOCK:
        raise ValueError("the quadratic form couples too many residuals")
    whitener, scales = _whitener(hessian, key)
    divisors = scales.where(scales != 0, 1)
    residuals = _apply(whitener.matrix, hessian.as_blocks(gradient) / divisors)
    unexplained = residuals.detach().square() * divisors.abs() * ~whitener.live
    return hessian.from_blocks(residuals), hessian.from_blocks(scales * whitener.live), unexplained


def _apply(matrices: Tensor, v: Tensor) -> Tensor:
    """Return each row of ``v`` times its own matrix, or times the only one."""
    return v @ matrices[0].T if len(matrices) == 1 else (matrices @ v.unsqueeze(2)).squeeze(2)


def _whitener(hessian: BlockMatrix, key: Tensor | None) -> tuple[Whitener, Tensor]:
    """Return the whitener and the ``[blocks, 1]`` scales ``s``, in the cheapest way that holds."""
    if hessian.size < _WORTH_SHARING:
        return _factor(_checked_blocks(hessian))
    storage = key.untyped_storage() if key is not None and key.layout is torch.strided else None
    old = None if storage is None else _remembered.get(storage)
    if old is not None and _fits(old.whitener, hessian):
        image = _whitened_product(old.whitener, hessian)
        if image.equal(old.image):  # also where H is too ill-conditioned for the next test
            return old.whitener, old.scales
        half_the_digits = torch.finfo(image.dtype).eps ** 0.5
        if (scales := _scales_if_whitened(old.whitener, image, half_the_digits)) is not None:
            return old.whitener, scales
    new = _shared_factor(hessian)
    if new is None:
        whitener, scales = _factor(_checked_blocks(hessian))
        new = _Remembered(whitener, scales, _whitened_product(whitener, hessian))
    if storage is not None and new.whitener.matrix.nbytes <= _MOST_KEPT * storage.nbytes():
        _remembered[storage] = new
    return new.whitener, new.scales


def _shared_factor(hessian: BlockMatrix) -> _Remembered | None:
    """Return one whitener for all blocks, or None if they are not multiples of one another."""
    if (block := _common_block(hessian)) is None:
        return None
    whitener = _factor(block)[0]
    image = _whitened_product(whitener, hessian)
    scales = _scales_if_whitened(whitener, image, _route_tolerance(image))
    return None if scales is None else _Remembered(whitener, scales, image)


def _route_tolerance(like: Tensor) -> float:
    return DERIVATIVE_TOLERANCE[torch.float64 if like.dtype is torch.float64 else torch.float32]


def _checked_blocks(hessian: BlockMatrix) -> Tensor:
    """Return the blocks, once they have given the same product as ``H`` itself."""
    blocks = hessian.blocks()
    gap = (_apply(blocks, hessian.probe) - hessian.image).abs()
    size = _apply(blocks.abs(), hessian.probe.abs()).amax(1, keepdim=True)
    if (gap > torch.finfo(blocks.dtype).eps ** _SAME_MATRIX_POWER * size).any():
        raise ValueError("the blocks of the quadratic form do not give its products")
    return blocks


def _fits(whitener: Whitener, hessian: BlockMatrix) -> bool:
    matrix, like = whitener.matrix, hessian.like
    same_shape = matrix.shape[1] == hessian.size and len(matrix) in (1, hessian.count)
    return same_shape and matrix.dtype == like.dtype and matrix.device == like.device


def _whitened_product(whitener: Whitener, hessian: BlockMatrix) -> Tensor:
    """Return ``W H Wᵀ v`` for the probe ``v``. It shows each direction of H at its own size."""
    v = _apply(whitener.matrix.mT, probe_vector(hessian.probe))
    return _apply(whitener.matrix, hessian.times(v))


def _scales_if_whitened(whitener: Whitener, image: Tensor, tolerance: float) -> Tensor | None:
    """Return ``s`` if the whitened product bears out ``W H Wᵀ = s diag(live)``, or else None."""
    expected = probe_vector(image) * whitener.live
    squares = expected.square().sum(1, True)
    scales = (image * expected).sum(1, True) / squares.where(squares > 0, 1)
    agrees = (image - scales * expected).abs() <= tolerance * scales.abs()
    return scales if agrees.all() else None


def _common_block(hessian: BlockMatrix) -> Tensor | None:
    """Return a ``[1, m, m]`` block of which all seem to be multiples, or None.

    Each block then supplies other columns, so that ``k`` blocks need only ``m/k`` products.
    """
    if hessian.count == 1:
        return None
    images = hessian.times(probe_vector(hessian.probe))
    images = images / images.abs().max()
    largest = images[images.abs().amax(1).argmax()]
    shares = images @ largest / largest.square().sum()
    gap = (images - shares[:, None] * largest).abs()
    if not (gap <= _route_tolerance(images) * shares.abs()[:, None]).all():
        return None
    donors = shares.abs() > _LEAST_SHARE
    count = int(donors.sum())
    firsts = torch.arange(0, hessian.size, count, device=images.device)
    indices = (firsts[:, None] + donors.cumsum(0) - 1).clamp(0, hessian.size - 1)
    columns = hessian.columns(indices)[:, donors] / shares[donors, None]
    return columns.flatten(0, 1)[None, : hessian.size]


def _factor(blocks: Tensor) -> tuple[Whitener, Tensor]:
    """Return the whitener and the scale ``s`` of each block. This overwrites the blocks."""
    dtype, size = blocks.dtype, blocks.shape[1]
    eps = torch.finfo(dtype).eps
    unit = blocks.to(widest(blocks)).nan_to_num_(0.0, 0.0, 0.0)
    diagonal = unit.diagonal(dim1=1, dim2=2).clone()
    scales = diagonal.gather(1, diagonal.abs().argmax(1, keepdim=True))
    live = diagonal != 0
    if (unit.any(2) & ~live).any():
        raise ValueError("the quadratic form is indefinite")
    divisors = scales.where(scales != 0, 1)
    roots = (diagonal / divisors).abs().sqrt().where(live, 1)
    unit.div_((divisors * roots).unsqueeze(2)).div_(roots.unsqueeze(1))
    unit = (unit + unit.mT).div_(2)
    unit.diagonal(dim1=1, dim2=2).add_(~live)
    factor, failures = kernels.cholesky_ex(unit)
    pivots = factor.diagonal(dim1=1, dim2=2).square().amin(1)
    doubtful = (failures != 0) | (pivots <= SHORT_FORMULA * size * eps)
    identity = torch.eye(size, dtype=unit.dtype, device=unit.device)
    matrix = torch.linalg.solve_triangular(factor, identity, upper=False)
    if doubtful.any():
        singular = unit[doubtful] - torch.diag_embed(~live[doubtful]).to(unit.dtype)
        full_rank = failures[doubtful] == 0
        by_values = _whiten_semidefinite(singular, eps)
        # A block that is only ill-conditioned keeps its Cholesky factor.
        full_rank &= by_values.live.sum(1) == live[doubtful].sum(1)
        replaced = doubtful.nonzero()[:, 0][~full_rank]
        matrix[replaced] = by_values.matrix[~full_rank]
        live[replaced] = by_values.live[~full_rank]
    return Whitener(matrix.div_(roots.unsqueeze(1)).to(dtype), live), scales.to(dtype)


def _whiten_semidefinite(unit: Tensor, eps: float) -> Whitener:
    """Return the whitener ``Qᵀ V Λ^(−1/2) Vᵀ`` of blocks ``V Λ Vᵀ`` that may be singular.

    Eigenvalues within rounding of zero count as 1 in that formula. The eigenvectors ``V`` are not
    unique, but the symmetric root is, and so is ``Q``: it comes from the QR factorisation of a
    fixed matrix whose first columns are projected onto the range, and the rest onto the null space.
    """
    size = unit.shape[1]
    shift = LONG_SUM * size * eps * torch.eye(size, dtype=unit.dtype, device=unit.device)
    if size > _LARGEST_SINGULAR or kernels.cholesky_ex(unit + shift)[1].any():
        raise ValueError("the quadratic form is indefinite, or large and singular")
    values, vectors = kernels.eigh(unit)
    kept = values > SHORT_FORMULA * eps * values[:, -1:]
    root = vectors * values.where(kept, 1).rsqrt().unsqueeze(1) @ vectors.mT
    draws = torch.Generator("cpu").manual_seed(0)
    fixed = torch.randn(size, size, generator=draws, dtype=unit.dtype, device="cpu").to(unit.device)
    in_range = vectors * kept.unsqueeze(1) @ (vectors.mT @ fixed)
    live = kept.flip(1)
    basis, triangle = kernels.qr(in_range.where(live.unsqueeze(1), fixed - in_range))
    basis = basis * triangle.diagonal(dim1=1, dim2=2).sign().unsqueeze(1)
    return Whitener(basis.mT @ root, live)
