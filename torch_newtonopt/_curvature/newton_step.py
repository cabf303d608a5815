"""A Newton step that does not depend on the units of the parameters or of the loss.

A diagonal ``S`` equilibrates the Hessian, so that the entries of ``A = S H S`` are at most about 1.
With the eigenpairs ``(λᵢ, uᵢ)`` of ``A``, and ``b = −S g``, the step is::

    d = S Σ uᵢ (uᵢᵀb) / |λᵢ|

A clearly negative ``λᵢ`` adds a move along ``uᵢ``, which leaves a saddle. A small problem takes all
eigenpairs of the dense matrix. A large one takes the Ritz pairs of a Krylov space, from products.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._batch.rows import Flag, Number, column, dot, flags, magnitude, minimum, norm, where
from .._linalg.lanczos import Lanczos
from .._objectives.base import Objective
from .._objectives.point import Point, rounding_noise
from .._rounding import LONG_SUM, SHORT_FORMULA
from .hessians import UncheckedCurvature

_LARGEST_DENSE = 50  # parameters: about as many products as a Krylov space would take
# From this many starts on, one product fills the cache, and vmap over several only slows them.
_LARGE_BATCH = 2000
_NEGATIVE = 1 / 3  # the power of eps below whose negative an eigenvalue of A shows a saddle
_OFF_A_SADDLE = 16  # times the rounding of the loss: what the move off a saddle is to gain
_MOST_SOLVES = 3  # each further one holds the parameters that a bound or rounding has stopped

# Each round of equilibration halves the decades by which S is off. It ends once no entry changes by
# more than this factor.
_PROBES, _MOST_ROUNDS, _EQUILIBRATED = 3, 8, 4.0
_RESIDUAL = 1e-4  # of ‖b‖, at which a Krylov space is large enough
_LEAST_VECTORS, _MOST_VECTORS, _MOST_VALUES = 20, 300, 1 << 25  # of a Krylov space


@dataclass
class NewtonStep:
    """The tensors are ``[starts, n]``."""

    vector: Tensor
    decrease: Number  # of the loss, as the quadratic model predicts it
    stiffness: Tensor  # about |Hᵢᵢ|; zero for a parameter that is held
    alone: Tensor  # about |gᵢ/Hᵢᵢ|, the step that each parameter would take by itself
    free: Tensor  # the parameters that neither a bound nor the user's code holds
    level: Number  # the size of the loss, without a constant that was only added to it
    saddle: Flag


def newton_step(
    objective: Objective, point: Point, travel: Tensor, gain: Number, still: Tensor | None = None
) -> NewtonStep:
    """Return the step at ``point``, in a run that has moved by ``travel`` and gained ``gain``.

    The parameters in the mask ``still`` do not move.
    """
    sizes = travel.where(travel > 0, point.x.abs())
    curvature = UncheckedCurvature(objective, point, sizes.where(sizes > 0, 1))
    held = curvature.held
    # A parameter without curvature is scaled as if its slope could take the whole loss away.
    whole = column(where(point.loss == 0, 1.0, magnitude(point.loss)), point.x)
    if_flat = (whole.sqrt() / point.grad.abs()).nan_to_num_(0.0, 0.0)
    if_flat = if_flat.where(if_flat > 0, curvature.sizes)
    solver = (_Dense if point.x.shape[1] <= _LARGEST_DENSE else _Krylov)(curvature, if_flat)
    stiffness = solver.stiffness.masked_fill(held, 0)
    alone = (solver.scales * point.grad * solver.scales).abs().masked_fill_(held, 0)
    held = held if still is None else held | still
    energy = dot(stiffness * point.x, point.x)
    level = minimum(where(energy > gain, energy, gain), magnitude(point.loss))

    # In the scaled gradient, the terms that cancel at a minimum are about √level in size.
    noise = LONG_SUM * point.eps * column(level, point.x).sqrt()
    visible = where(point.loss == 0, point.eps, rounding_noise(point))
    escape = (2 * _OFF_A_SADDLE * column(visible, point.x)).sqrt()
    pinned = torch.zeros_like(point.x)  # the moves of the held parameters
    for _ in range(_MOST_SOLVES):
        scales = solver.scales.masked_fill(held, 0)
        scaled, saddle = solver.solve(scales, -scales * point.grad, noise, escape, point.eps)
        step = scales * scaled
        inside = objective.domain.shorten(point.x, step)
        stopped = (inside != step) | _lost_in_rounding(point, step, scaled)
        if not (stopped & ~held).any():
            break
        pinned = inside.where(stopped & ~held & (inside * point.grad < 0), pinned)
        held = held | stopped
    step = inside.where(~held, pinned)
    decrease = -0.5 * dot(point.grad, step)
    return NewtonStep(step, decrease, stiffness, alone, ~curvature.held, level, flags(saddle))


def _lost_in_rounding(point: Point, step: Tensor, scaled: Tensor) -> Tensor:
    """Return the parameters that cannot move, although theirs is a large part of the step."""
    lost = (point.x + step).to(point.precision) == point.x.to(point.precision)
    return lost & (SHORT_FORMULA * scaled.abs() > scaled.abs().amax(1, keepdim=True))


def _spectral_step(
    matrix: Tensor, b: Tensor, noise: Tensor, escape: Tensor, eps: float
) -> tuple[Tensor, Tensor]:
    """Return the module's sum for a small symmetric matrix, and whether that shows a saddle.

    A component of ``b`` below ``noise`` is left out. The move off a saddle is ``escape / √|λ|``.
    """
    values, vectors = torch.linalg.eigh(matrix.cpu().double())
    noise, escape = noise.cpu().double(), escape.cpu().double()
    along = (b.cpu().double().unsqueeze(1) @ vectors).squeeze(1)
    curvatures = values.abs().clamp_min(LONG_SUM * eps)
    lengths = (along / curvatures).masked_fill_(along.abs() <= noise, 0)
    saddle = values[:, :1] < -(eps**_NEGATIVE)
    away = torch.maximum(lengths[:, :1].abs(), escape / curvatures[:, :1].sqrt())
    lengths[:, :1] = away.copysign(along[:, :1]).where(saddle, lengths[:, :1])
    return (vectors @ lengths.unsqueeze(2)).squeeze(2).to(b.dtype).to(b.device), saddle


def _finite(values: Tensor) -> Tensor:
    """Take a second derivative that does not exist, as that of a norm at zero, to be zero."""
    return values.nan_to_num(0.0, 0.0, 0.0)


def _hessian_rows(curvature: UncheckedCurvature) -> Tensor:
    like = curvature.sizes
    if len(like) < _LARGE_BATCH:
        return curvature.rows()
    units = torch.eye(like.shape[1], dtype=like.dtype, device=like.device)
    return torch.stack([curvature.uncounted_product(unit.expand_as(like)) for unit in units], dim=1)


class _Dense:
    def __init__(self, curvature: UncheckedCurvature, if_flat: Tensor) -> None:
        held = curvature.held
        rows = _finite(_hessian_rows(curvature)).masked_fill_(
            held.unsqueeze(1) | held.unsqueeze(2), 0
        )
        self._hessian = rows / 2 + rows.mT / 2
        self.stiffness = self._hessian.diagonal(dim1=1, dim2=2).abs()
        scales = self.stiffness.rsqrt().where(self.stiffness > 0, if_flat)
        # Only an indefinite matrix has entries that exceed its diagonal.
        self.scales = scales / self._scaled(scales).abs().amax(2).clamp_min(1).sqrt()

    def _scaled(self, scales: Tensor) -> Tensor:
        return _finite(self._hessian * scales.unsqueeze(1) * scales.unsqueeze(2))

    def solve(
        self, scales: Tensor, b: Tensor, noise: Tensor, escape: Tensor, eps: float
    ) -> tuple[Tensor, Tensor]:
        return _spectral_step(self._scaled(scales), b, noise, escape, eps)


class _Krylov:
    """It equilibrates by products with random signs (A. M. Bradley and W. Murray, 2011)."""

    def __init__(self, curvature: UncheckedCurvature, if_flat: Tensor) -> None:
        self._curvature, self._draws = curvature, torch.Generator().manual_seed(0)
        scales = curvature.sizes.masked_fill(curvature.held, 0)
        for _ in range(_MOST_ROUNDS):
            images = [self._product(scales, self._signs(scales)) for _ in range(_PROBES)]
            row_norms = torch.stack(images).abs().amax(0)
            factors = row_norms.rsqrt().where(row_norms > 0, 1)
            scales = scales * factors
            if factors.log().abs().max() < math.log(_EQUILIBRATED):
                break
        self.scales = scales.where(row_norms > 0, if_flat)
        self.stiffness = scales.pow(-2).where(row_norms > 0, 0)

    def _signs(self, like: Tensor) -> Tensor:
        """Return random signs, a little uneven so that equal entries do not cancel exactly."""
        draws = torch.rand(like.shape[1], generator=self._draws, dtype=like.dtype, device="cpu")
        return ((draws - 0.5).sign() + (draws - 0.5) / 2).to(like.device).expand_as(like)

    def _product(self, scales: Tensor, v: Tensor) -> Tensor:
        return _finite(scales * self._curvature.uncounted_product(scales * v))

    def solve(
        self, scales: Tensor, b: Tensor, noise: Tensor, escape: Tensor, eps: float
    ) -> tuple[Tensor, Tensor]:
        most = min(max(_MOST_VALUES // b.numel(), _LEAST_VECTORS), _MOST_VECTORS, b.shape[1])
        # A little noise lets the space find a direction of negative curvature that b lacks.
        size = column(norm(b), b)
        stir = (noise + eps * size + torch.finfo(b.dtype).tiny ** 0.25) / math.sqrt(b.shape[1])
        first = b + stir * self._signs(b) * (scales != 0)
        space = Lanczos(lambda v: self._product(scales, v), first)
        count = _PROBES
        while True:
            space.extend_to(count := min(count + 1 + count // 3, most))
            y, saddle = _spectral_step(space.matrix, space.coordinates(b), noise, escape, eps)
            solved = space.residual_norm(y) <= torch.maximum(_RESIDUAL * size, noise)
            if count == most or (solved.cpu() | saddle).all():
                return space.vector(y), saddle
