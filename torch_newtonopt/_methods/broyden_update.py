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
from .._loop.rule import Direction, Rule, Step, next_trial_length, steepest
from .._objectives.base import Objective
from .._objectives.point import Point

# As size grows, the matrix shrinks. Growth beyond this is moved into it, long before it underflows.
_LARGEST_GROWTH = 1e3
# A matrix whose first trials are below this share of the full step overshoots, and must not grow.
_OVERSHOOTING = 0.5
# About √eps. A smaller a (s is parallel to Hy) or ρ (H would be singular) leaves θ to rounding.
_DEGENERATE = 1e-8


@dataclass
class BroydenMemory:
    """The inverse Hessian ``H = size · matrix``. Dividing it by ``τ`` only changes ``size``."""

    matrix: Tensor | None = None
    size: Number = 0.0  # zero before the first valid pair
    growth: Number = 1.0  # the factor in size that comes from self-scaling
    trial_length: Number = 1.0  # the first trial, as a share of the full step

    def restart(self, flag: Flag, size: float) -> None:
        """Set ``size`` and forget the scaling, for the flagged starts, whose matrix is new."""
        self.size, self.growth = where(flag, size, self.size), where(flag, 1.0, self.growth)
        self.trial_length = where(flag, 1.0, self.trial_length)

    def record_growth(self, tau: Number) -> None:
        """Record a division of ``H`` by ``τ``, and move a large growth into the matrix."""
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
        """Whether first trials are shortened by ``trial_length``.

        Self-scaling only ever enlarges the matrix, so its full steps tend to overshoot.
        """
        return self.self_scaling

    def direction(self, memory: BroydenMemory, point: Point, objective: Objective) -> Direction:
        """Return ``d = −Hg``, or a unit step down the gradient before the first valid pair."""
        if memory.matrix is None:
            return steepest(point)
        length = where(
            memory.size > 0, memory.size * memory.trial_length, divide(1.0, point.grad_norm)
        )
        return Direction(combine(point.grad, memory.matrix, sign=-1), length)

    def update(self, memory: BroydenMemory, step: Step) -> None:
        """Update ``H`` by the module's formula, for the starts where it stays positive definite."""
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
        tau = where((memory.trial_length >= _OVERSHOOTING) & self.self_scaling, tau, 1.0)
        phi = divide(1 - theta, 1 + a * theta)
        # The formula times τ/size, multiplied out: the weights of ssᵀ, swᵀ + wsᵀ and wwᵀ.
        weights = divide(tau + phi * h, size * sy), divide(-phi, sy), divide(phi - 1, wy)
        valid = valid & finite(sum(weights)) & positive(tau)
        if not any_(valid):
            return
        _add_rank_two(memory.matrix, s, w, weights, valid)
        memory.size = where(valid, divide(size, tau), memory.size)
        if self.shortens:
            memory.trial_length = next_trial_length(memory.trial_length, b, valid)
        if self.self_scaling:
            memory.record_growth(where(valid, tau, 1.0))

    def _theta_and_tau(self, a: Number, b: Number, h: Number, n: int) -> tuple[Number, Number]:
        """Return ``θ`` and ``τ`` for ``n`` variables: adaptive ones if ``theta`` is None."""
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
    """Return an ``[n, n]`` identity matrix for each row of the ``[starts, n]`` tensor ``like``."""
    return torch.ones_like(like).diag_embed()


def _starting_size(size: Number, s: Tensor, sy: Number) -> Number:
    """Return ``size``, with ``sᵀs/sᵀy`` for the starts that have had no pair: ``H₀ = size · I``."""
    return where(size == 0, divide(dot(s, s), sy), size) if any_(size == 0) else size


def _adaptive_theta(a: Number, b: Number, h: Number) -> Number:
    """Return the symmetric rank-one update's ``θ = (1 − b)/b``, clamped to ``[(ρ − 1)/a, 0]``.

    ``ρ = min(1, h (1 − √(a/(1 + a))))`` keeps ``θ`` from ``−1/a``, where ``H`` loses definiteness.
    """
    rho = minimum(1.0, h * (1 - sqrt(a / (1 + a))))
    theta = clamp(divide(1 - b, b), divide(rho - 1, a), 0.0)
    return where((a > _DEGENERATE) & (rho > _DEGENERATE), theta, 0.0)


def _adaptive_tau(tau: Number, sigma: Number, n: int) -> Number:
    """Return ``min(τ σ^(1/(1 − n)), σ)``, from BFGS's ``τ = min(1, 1/b)`` and ``σ = 1 + aθ``."""
    return minimum(tau * sigma ** (1 / (1 - n)), sigma)


def _add_rank_two(
    matrix: Tensor, s: Tensor, w: Tensor, weights: tuple[Number, Number, Number], valid: Flag
) -> None:
    """Add ``p ssᵀ + q (swᵀ + wsᵀ) + r wwᵀ`` to the valid starts' matrices, in place.

    ``weights`` is ``(p, q, r)``.
    """
    p, q, r = (where(valid, weight, 0.0) for weight in weights)
    rows = add(scale(s, p), q, w), add(scale(s, q), r, w)
    matrix.baddbmm_(torch.stack((s, w), dim=2), torch.stack(rows, dim=1))
