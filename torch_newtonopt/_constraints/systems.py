"""Solves ``K u = v`` for each fit, where ``K`` is symmetric and may be indefinite or singular.

A diagonal ``S`` first equilibrates it, so that ``A = S K S`` has rows of about unit size in any
units. ``S`` is zero for the unknowns that are held, which takes them out of the system.

``K`` counts as singular if ``A y = p`` has no solution of moderate size, for a fixed random
vector ``p``. It is zero in the rows of constraints, since constraints that repeat each other leave
only their multipliers open, and not ``x``.
"""

import math
from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .._autograd.graph import Graph, survey

_LARGEST_DENSE = 1000  # unknowns, up to which the matrix costs no more than the products may
_MOST_VALUES = 1 << 26  # in the matrices of a whole batch
_SINGULAR = 3 / 4  # the power of eps below which an eigenvalue of A counts as zero
_ACCURACY = 2 / 3  # the power of eps to which products lower the residual
_ROUNDS, _PROBES = 8, 3  # of equilibration, each of which halves the decades by which S is off
_EQUILIBRATED = 4.0  # they end once no entry of S changes by more than this factor
_UNSEEN = 0.03  # of an entry of p: a residual below this has no room for a part in a null space
_MOST_PRODUCTS = 5000  # in one solve


class System(Protocol):
    """The matrices ``K`` of all fits, ready to be solved with."""

    scales: Tensor  # the diagonal of S
    singular: Tensor  # a mask of the fits
    weakest: Tensor  # S A⁻¹ p, in which the directions of least curvature dominate

    def solve(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """Return ``u``, and the mask of the fits for which it falls short of full accuracy."""

    def roughly_solve(self, v: Tensor) -> Tensor:
        """Return ``u`` to a digit or two."""


def graph_of(gradient: Tensor, z: Tensor, value: Tensor) -> Graph:
    """Return the graph of ``K``, from the ``gradient`` of ``value`` at the leaf ``z``."""

    def flatten(parts: Sequence[Tensor | None]) -> Tensor:
        return torch.zeros_like(z) if parts[0] is None else parts[0]

    return Graph(gradient, [z], flatten, survey([value]))


def system_of(graph: Graph, free: Tensor, n: int, eps: float) -> System:
    """Return the system of the ``free`` unknowns, of which the first ``n`` are those of ``x``."""
    size = free.shape[1]
    small = size <= _LARGEST_DENSE and free.numel() * size <= _MOST_VALUES
    return (Dense if small else ByProducts)(graph, free, n, eps)


def _probe(graph: Graph, free: Tensor, n: int) -> Tensor:
    """Return ``p``."""
    probe = _random(graph.gradient, torch.Generator().manual_seed(0)) * free
    probe[:, n:] = 0
    return probe


def _random(like: Tensor, draws: torch.Generator) -> Tensor:
    values = torch.randn(like.shape[1], generator=draws, dtype=like.dtype, device="cpu")
    return values.to(like.device).expand_as(like)


def _equilibrate(row_sizes: Callable[[Tensor], Tensor], free: Tensor, n: int) -> Tensor:
    """Return ``S``, by Ruiz's iteration. ``row_sizes(S)`` measures the rows of ``S K S``.

    The variables are scaled first, by the Hessian alone. Otherwise a constraint in large units
    could shrink that whole block, and a regular ``K`` would look singular.
    """
    scales = free.clone()
    scales[:, n:] = 0
    for stage in range(1 + (n < free.shape[1])):
        if stage:
            sizes = row_sizes(scales)[:, n:]
            scales[:, n:] = free[:, n:] / sizes.where(sizes > 0, 1)
        for _ in range(_ROUNDS):
            sizes = scales * row_sizes(scales)
            factors = sizes.rsqrt().where(sizes > 0, 1)
            scales = scales * factors
            if factors.log().abs().max() < math.log(_EQUILIBRATED):
                break
    return scales


class Dense:
    """The inverse of each matrix, or its pseudo-inverse where it is singular."""

    def __init__(self, graph: Graph, free: Tensor, n: int, eps: float) -> None:
        probe = _probe(graph, free, n)
        matrix = graph.matrix().where(free.unsqueeze(1) & free.unsqueeze(2), 0)
        undefined = ~matrix.isfinite().all(2).all(1)
        matrix = matrix.nan_to_num_(0.0, 0.0, 0.0)
        sizes = matrix.abs()
        self.scales = _equilibrate(lambda s: (sizes * s.unsqueeze(1)).amax(2), free.to(probe), n)
        matrix = matrix * self.scales.unsqueeze(1) * self.scales.unsqueeze(2)
        matrix.diagonal(dim1=1, dim2=2).add_(~free)
        self._factors = torch.linalg.lu_factor_ex(matrix)[:2]
        least = eps**_SINGULAR
        stirred = _random(probe, torch.Generator().manual_seed(1))
        self._suspect = ~(least * vector_norm(self._by_factors(stirred), dim=1) <= 1)
        suspects, wanted = matrix[self._suspect], probe[self._suspect].unsqueeze(2)
        self._inverses = torch.linalg.pinv(suspects, atol=least, hermitian=True)
        missed = vector_norm(suspects @ (self._inverses @ wanted) - wanted, dim=(1, 2))
        self.singular = undefined
        self.singular[self._suspect] |= missed > _UNSEEN**2
        self.weakest = self.scales * self._solve_scaled(probe)

    def _by_factors(self, b: Tensor) -> Tensor:
        return torch.linalg.lu_solve(*self._factors, b.unsqueeze(2)).squeeze(2)

    def _solve_scaled(self, b: Tensor) -> Tensor:
        y = self._by_factors(b)
        y[self._suspect] = (self._inverses @ b[self._suspect].unsqueeze(2)).squeeze(2)
        return y

    def solve(self, v: Tensor) -> tuple[Tensor, Tensor]:
        return self.roughly_solve(v), torch.zeros_like(self.singular)

    def roughly_solve(self, v: Tensor) -> Tensor:
        return self.scales * self._solve_scaled(self.scales * v)


class ByProducts:
    """Solves by MINRES, and measures the rows by products with random vectors."""

    def __init__(self, graph: Graph, free: Tensor, n: int, eps: float) -> None:
        probe = _probe(graph, free, n)
        self._graph, self._free, self._eps = graph, free, eps
        draws = torch.Generator().manual_seed(1)

        def row_sizes(scales: Tensor) -> Tensor:
            images = [self._product(scales * _random(probe, draws)) for _ in range(_PROBES)]
            return torch.stack(images).abs().amax(0).nan_to_num(0.0, 0.0)

        self.scales = _equilibrate(row_sizes, free.to(probe), n)
        y, solved = self._minres(probe, probe.new_full((len(probe), 1), _UNSEEN))
        self.singular = ~(solved & (eps**_SINGULAR * vector_norm(y, dim=1) <= 1))
        self.weakest = self.scales * y

    def _product(self, v: Tensor) -> Tensor:
        return self._graph.product(v).where(self._free, 0)

    def solve(self, v: Tensor) -> tuple[Tensor, Tensor]:
        return self._solve_to(self._eps**_ACCURACY, v)

    def roughly_solve(self, v: Tensor) -> Tensor:
        return self._solve_to(_UNSEEN, v)[0]

    def _solve_to(self, share: float, v: Tensor) -> tuple[Tensor, Tensor]:
        b = self.scales * v
        y, solved = self._minres(b, share * vector_norm(b, dim=1, keepdim=True))
        return self.scales * y, ~solved

    def _minres(self, b: Tensor, tolerance: Tensor) -> tuple[Tensor, Tensor]:
        """Return the ``y`` that minimizes ``‖A y − b‖``, and who has met the tolerance.

        This is the method of Paige and Saunders (1975), in their letters: a Lanczos recurrence,
        whose tridiagonal matrix is factorised by one more rotation ``(c, s)`` at each step.
        """
        residual = vector_norm(b, dim=1, keepdim=True)
        y = v_before = w = w_before = torch.zeros_like(b)
        beta = s = delta_bar = epsilon = torch.zeros_like(residual)
        c = -torch.ones_like(residual)
        v = b / residual
        running = residual > tolerance
        for _ in range(_MOST_PRODUCTS):
            if not running.any():
                break
            v = v.where(running, 0)
            image = self.scales * self._product(self.scales * v) - beta * v_before
            alpha = (v * image).sum(1, keepdim=True)
            image = image - alpha * v
            beta = vector_norm(image, dim=1, keepdim=True)
            delta, gamma_bar = c * delta_bar + s * alpha, s * delta_bar - c * alpha
            direction = v - epsilon * w_before - delta * w
            epsilon, delta_bar = s * beta, -c * beta
            # This is ‖A r‖/‖r‖. Once it vanishes, all that is left of b lies in the null space.
            running = running & (gamma_bar.hypot(delta_bar) > self._eps**0.5)
            gamma = gamma_bar.hypot(beta)
            c, s = gamma_bar / gamma, beta / gamma
            w_before, w = w, direction / gamma
            y = (y + c * residual * w).where(running, y)
            residual = (s * residual).where(running, residual)
            running = running & (residual > tolerance)
            v_before, v = v, image / beta
        return y, (residual <= tolerance)[:, 0]
