"""What LQN and LkQN share: BFGS updates of a matrix that is kept as ``A = U diag(z) Uᵀ``.

C. Di Fiore, S. Fanelli and P. Zellini, "Low-complexity minimization algorithms", Numer. Linear
Algebra Appl. 12, 2005. With ``s`` and ``y`` the changes of the point and of the gradient::

    B₊ = φ(A, s, y) = A + y yᵀ/sᵀy − As (As)ᵀ/sᵀAs        (5), (14)
    A₊ = a matrix of the algebra that stands for B₊       (11) in LQN, (15) in LkQN
    d  = −B₊⁻¹g (secant), or −A₊⁻¹g (non-secant)          (I), (II)

``B₊`` is never formed: a secant method keeps ``A`` and the pair, and fits them one step later.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._batch.rows import Flag, Number, add, any_, divide, dot, inner, measure, not_, scale, where
from .._linalg.algebras import updated_diagonal
from .._loop.rule import Direction, Rule, Step, next_trial_length
from .._objectives.base import Objective
from .._objectives.point import Point

Fit = tuple[list[Tensor], Tensor]  # the reflectors of Uᵀ and the eigenvalues z of a matrix


@dataclass
class StructuredMemory:
    z: Tensor | None = None  # the eigenvalues of A
    reflectors: list[Tensor] = field(default_factory=list)  # the Householder vectors of LkQN's Uᵀ
    s: Tensor | None = None  # the last step
    y: Tensor | None = None  # with s, the pair that a secant method has yet to fit into z
    sy: Number = 0.0  # sᵀy of that pair; zero where there is none
    s_norm: Number = 0.0  # the norms of the pair that is fitted next
    y_norm: Number = 0.0
    has_pair: Flag = False  # a valid pair has been seen
    trial_length: Number = 1.0  # the first trial, as a share of the full step


@dataclass(frozen=True)
class StructuredRule(Rule[StructuredMemory]):
    """The direction rule of LQN and LkQN. A subclass supplies the orthogonal basis ``U``."""

    secant: bool
    scaled: bool  # start from (yᵀy/sᵀy) I and a unit step, and move no parameter without a gradient

    Memory = StructuredMemory

    @abstractmethod
    def into_basis(self, memory: StructuredMemory, v: Tensor) -> Tensor:
        """Return ``Uᵀv``."""

    @abstractmethod
    def from_basis(self, memory: StructuredMemory, v: Tensor) -> Tensor:
        """Return ``Uv``."""

    def fit(self, memory: StructuredMemory, z: Tensor, s: Tensor, y: Tensor, sy: Number) -> Fit:
        """Return ``A₊``: by default (11), the best fit to ``B₊`` in the old basis."""
        s = self.into_basis(memory, s)
        a_s = z * s
        fitted = updated_diagonal(z, self.into_basis(memory, y), sy, a_s, inner(s, a_s))
        return memory.reflectors, fitted

    def direction(self, memory: StructuredMemory, point: Point, objective: Objective) -> Direction:
        """Return ``−B₊⁻¹g`` if a pair waits to be fitted, and otherwise ``−A⁻¹g``."""
        known = memory.has_pair | (not self.scaled)
        length = where(known, memory.trial_length, divide(1.0, point.grad_norm))
        down, z, s, y = -point.grad, memory.z, memory.s, memory.y
        if z is None or s is None:
            return Direction(down, length)
        if y is None:
            d = self._solve(memory, z, down)
        else:
            d = self._solve_updated(memory, z, s, y, down)
        if self.scaled:  # U mixes all coordinates, and would move those that the loss ignores
            d = d.masked_fill_(~torch.logical_or(s, point.grad), 0)
        return Direction(d, length)

    def _solve(self, memory: StructuredMemory, z: Tensor, v: Tensor) -> Tensor:
        """Return ``A⁻¹v = U diag(z)⁻¹ Uᵀv``. This may overwrite ``v``."""
        return self.from_basis(memory, self.into_basis(memory, v).div_(z))

    def _solve_updated(
        self, memory: StructuredMemory, z: Tensor, s: Tensor, y: Tensor, v: Tensor
    ) -> Tensor:
        """Return ``B₊⁻¹v = (I − ρ s yᵀ) A⁻¹ (I − ρ y sᵀ) v + ρ s sᵀv``, with ``ρ = 1/sᵀy``.

        This overwrites ``v``.
        """
        rho = where(memory.sy > 0, divide(1.0, memory.sy), 0.0)
        along = scale(inner(s, v), rho)
        v = self._solve(memory, z, add(v, -along, y, out=v))
        return add(v, along - scale(inner(y, v), rho), s, out=v)

    def update(self, memory: StructuredMemory, step: Step) -> None:
        """Fit the step's pair into ``A``. A secant method fits the pair before it instead."""
        s, y = step.pair()
        sy, s_norm, y_norm = measure((s, y), s, y)
        valid = step.has_curvature(sy)
        z = torch.ones_like(s) if memory.z is None else memory.z
        if self.scaled:
            z = _scaled_start(z, y, sy, valid & not_(memory.has_pair))
            best = step.best_length(sy)
            memory.trial_length = next_trial_length(
                memory.trial_length, best, valid & memory.has_pair
            )
        memory.z = z
        memory.has_pair = memory.has_pair | valid
        sy = where(valid, sy, 0.0)
        if self.secant:
            self._refit(memory, z, memory.s, memory.y, memory.sy)
            memory.y, memory.sy = y, sy
        memory.s, memory.s_norm, memory.y_norm = s, s_norm, y_norm
        if not self.secant:
            self._refit(memory, z, s, y, sy)

    def _refit(
        self, memory: StructuredMemory, z: Tensor, s: Tensor | None, y: Tensor | None, sy: Number
    ) -> None:
        """Replace ``A`` by ``A₊`` where there is a pair and ``A₊`` is positive definite."""
        if s is None or y is None or not any_(sy > 0):
            return
        reflectors, fitted = self.fit(memory, z, s, y, sy)
        definite = _definite(fitted)
        accepted = where(sy > 0, definite, torch.zeros_like(definite))
        memory.z = torch.where(accepted, fitted, z)
        memory.reflectors = choose_reflectors(accepted, reflectors, memory.reflectors)

    def reset(self, memory: StructuredMemory, flag: Flag) -> None:
        if memory.z is not None:
            memory.z = where(flag, torch.ones_like(memory.z), memory.z)
        memory.reflectors = [
            scale(reflector, where(flag, 0.0, 1.0)) for reflector in memory.reflectors
        ]
        memory.sy = where(flag, 0.0, memory.sy)
        memory.has_pair = memory.has_pair & not_(flag)
        memory.trial_length = where(flag, 1.0, memory.trial_length)

    def footprint(self, n: int) -> int:
        return 32 * n


def _scaled_start(z: Tensor, y: Tensor, sy: Number, first: Flag) -> Tensor:
    """Return ``z``, with ``A₀ = (yᵀy/sᵀy) I`` in place of ``I`` where the pair is the ``first``."""
    if not any_(first):
        return z
    start = scale(z, divide(dot(y, y), sy))
    return where(first, start.where(_definite(start), z), z)


def _definite(z: Tensor) -> Tensor:
    """Return a ``[starts, 1]`` mask of the starts whose eigenvalues are all positive and finite."""
    least, most = z.aminmax(dim=1, keepdim=True)
    return (least > 0) & (most < math.inf)


def choose_reflectors(chosen: Tensor, new: list[Tensor], old: list[Tensor]) -> list[Tensor]:
    """Return the ``new`` reflectors for the ``chosen`` starts, and the ``old`` for the others.

    An empty list stands for the identity, as zero reflectors do.
    """
    if new is old:
        return old
    return [reflector.where(chosen, old[k] if old else 0) for k, reflector in enumerate(new)]
