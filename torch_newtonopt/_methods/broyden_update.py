"""The update of the self-scaled Broyden family, on a dense inverse Hessian ``H``.

M. Al-Baali, "Numerical experience with a class of self-scaling quasi-Newton algorithms", JOTA 96,
1998. With ``s`` and ``y`` the changes of the point and of the gradient::

    H ← (H − Hy (Hy)ᵀ/yᵀHy + φ (yᵀHy) v vᵀ) / τ + s sᵀ/sᵀy

    v = s/sᵀy − Hy/yᵀHy        φ = (1 − θ)/(1 + aθ)
    h = yᵀHy/sᵀy               b = sᵀH⁻¹s/sᵀy               a = bh − 1

``θ`` picks the member (0 is BFGS, 1 is DFP), and ``τ ≤ 1`` enlarges a matrix that is too small.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._batch.rows import (
    Flag,
    Number,
    add,
    any_,
    clamp,
    combine,
    divide,
    dot,
    finite,
    maximum,
    measure,
    minimum,
    positive,
    scale,
    sqrt,
    where,
)
from .._loop.rule import Direction, Rule, Step, next_stride, steepest
from .._objectives.base import Objective
from .._objectives.point import Point

_LARGEST_GROWTH = 1e3  # that is kept apart from the matrix, far from its underflow


@dataclass
class BroydenMemory:
    """``H = size · matrix``, so that dividing ``H`` by ``τ`` costs no pass over it."""

    matrix: Tensor | None = None
    size: Number = 0.0  # zero before the first valid pair
    growth: Number = 1.0  # how much of size comes from self-scaling
    stride: Number = 1.0  # the first trial, as a share of the full step

    def restart(self, flag: Flag, size: float) -> None:
        """Begin anew where the matrix has been replaced."""
        self.size, self.growth = where(flag, size, self.size), where(flag, 1.0, self.growth)
        self.stride = where(flag, 1.0, self.stride)

    def record_growth(self, tau: Number) -> None:
        """Note a division by ``τ``, and move the growth into the matrix before that underflows."""
        self.growth = divide(self.growth, tau)
        if self.matrix is not None and any_(self.growth > _LARGEST_GROWTH):
            factor = where(self.growth > _LARGEST_GROWTH, self.growth, 1.0)
            self.matrix = scale(self.matrix, factor)
            self.size, self.growth = self.size / factor, self.growth / factor


@dataclass(frozen=True)
class BroydenRule(Rule[BroydenMemory]):
    theta: float | None
    self_scaling: bool

    Memory = BroydenMemory

    @property
    def shortens(self) -> bool:
        """Whether ``stride`` is used. Scaling only enlarges the matrix, so full steps overshoot."""
        return self.self_scaling

    def direction(self, memory: BroydenMemory, point: Point, objective: Objective) -> Direction:
        """``d = −Hg``."""
        if memory.matrix is None:
            return steepest(point)
        length = where(memory.size > 0, memory.size * memory.stride, divide(1.0, point.grad_norm))
        return Direction(combine(point.grad, memory.matrix, sign=-1), length)

    def update(self, memory: BroydenMemory, step: Step) -> None:
        s, y = step.pair()
        if memory.matrix is None:
            memory.matrix = _identity(s)
        w = combine(y, memory.matrix)  # Hy = size · w
        sy, wy = measure((s, y), (y, w))
        size = _starting_size(memory.size, s, sy)
        h = divide(size * wy, sy)
        b = divide(step.best_length(sy), size)  # H⁻¹s is a multiple of the old gradient
        valid = step.has_curvature(sy) & positive(h) & positive(b)
        if not any_(valid):
            return
        a = maximum(h * b - 1, 0.0)
        theta, tau = self._theta_and_tau(a, b, h, s.shape[1])
        # A matrix that overshoots already must not grow further.
        tau = where((memory.stride >= 0.5) & self.self_scaling, tau, 1.0)
        phi = divide(1 - theta, 1 + a * theta)
        # The formula times τ/size, multiplied out: the weights of ssᵀ, swᵀ + wsᵀ and wwᵀ.
        weights = divide(tau + phi * h, size * sy), divide(-phi, sy), divide(phi - 1, wy)
        valid = valid & finite(sum(weights)) & positive(tau)
        if not any_(valid):
            return
        _add_rank_two(memory.matrix, s, w, weights, valid)
        memory.size = where(valid, divide(size, tau), memory.size)
        if self.shortens:
            memory.stride = next_stride(memory.stride, b, valid)
        if self.self_scaling:
            memory.record_growth(where(valid, tau, 1.0))

    def _theta_and_tau(self, a: Number, b: Number, h: Number, n: int) -> tuple[Number, Number]:
        tau = minimum(1.0, divide(1.0, b))
        if self.theta is not None or n == 1:
            return self.theta or 0.0, tau
        theta = _adaptive_theta(a, b, h)
        return theta, _adaptive_tau(tau, 1 + a * theta, n)

    def reset(self, memory: BroydenMemory, flag: Flag) -> None:
        if memory.matrix is not None:
            memory.matrix = where(flag, _identity(memory.matrix[:, 0]), memory.matrix)
        memory.restart(flag, 0.0)

    def footprint(self, n: int) -> int:
        return 3 * n * n + 20 * n


def _identity(like: Tensor) -> Tensor:
    return torch.ones_like(like).diag_embed()


def _starting_size(size: Number, s: Tensor, sy: Number) -> Number:
    """``H₀ = (sᵀs/sᵀy) I``, for the starts that have had no pair."""
    return where(size == 0, divide(dot(s, s), sy), size) if any_(size == 0) else size


def _adaptive_theta(a: Number, b: Number, h: Number) -> Number:
    """The symmetric rank-one value ``(1 − b)/b``, held between ``(ρ − 1)/a`` and BFGS's 0.

    ``ρ = min(1, h (1 − √(a/(1 + a))))`` keeps it from ``−1/a``, where ``H`` loses definiteness.
    """
    rho = minimum(1.0, h * (1 - sqrt(a / (1 + a))))
    theta = clamp(divide(1 - b, b), divide(rho - 1, a), 0.0)
    return where((a > 1e-8) & (rho > 1e-8), theta, 0.0)


def _adaptive_tau(tau: Number, sigma: Number, n: int) -> Number:
    """``min(τ σ^(1/(1 − n)), σ)``, from BFGS's ``τ = min(1, 1/b)`` and ``σ = 1 + aθ``."""
    return minimum(tau * sigma ** (1 / (1 - n)), sigma)


def _add_rank_two(
    matrix: Tensor, s: Tensor, w: Tensor, weights: tuple[Number, Number, Number], valid: Flag
) -> None:
    """``matrix += p ssᵀ + q (swᵀ + wsᵀ) + r wwᵀ`` for the valid starts, in one pass."""
    p, q, r = (where(valid, weight, 0.0) for weight in weights)
    rows = add(scale(s, p), q, w), add(scale(s, q), r, w)
    matrix.baddbmm_(torch.stack((s, w), dim=2), torch.stack(rows, dim=1))
