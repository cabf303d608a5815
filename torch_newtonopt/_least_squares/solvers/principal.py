"""Gauss–Newton steps for large networks: exact in the principal columns, iterative in the rest.

1. Rotate each layer so that a few columns of ``J`` hold most of it (``basis.py``).
2. Form the ``k`` longest of them and their Gram matrix, for ``m k²`` operations whatever ``n`` is.
3. Solve exactly there. Improve that step by conjugate gradients over the other columns, with their
   squared lengths plus the damping as the preconditioner, while the chosen block stays solved.

Coupled rows have no columns to form, so there conjugate gradients do all the work.
"""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..._closures.ranks import Share
from ..jacobians.factored import FactoredJacobian
from .base import Bend, Factor, Jacobian, SolverState, System
from .basis import Basis, estimated_columns, principal_basis
from .subspace import ChosenColumns, Subspace

# A column's damping is scaled by (squared length / the largest + floor) ** power. With a power of
# 0 a network's last digits come far more slowly, and with ½ its first.
_DAMPING_POWER, _DAMPING_FLOOR = 0.3, 1e-8
# The block grows if it gives less than the first share of the predicted fall, and shrinks if it
# gives more than the second.
_TOO_FEW, _TOO_MANY, _GROWTH, _SHRINKAGE = 0.8, 0.98, 1.15, 1.05
_OTHER_PRODUCTS = 14  # what the rest of an iteration is worth, beside its conjugate gradients
# Of the largest squared length over the least damping. Beyond it, the rounding of J v in float32
# spoils the geodesic corrections.
_STIFFEST_IN_SINGLE = 1e9
_LEAST_STEPS = 3  # the first steps may gain little, where a sample has misjudged some columns
_THOROUGH_GAIN = 1e-6


@dataclass(frozen=True)
class Allowance:
    """What the solver may use, which is the same on every rank."""

    wanted: int  # principal columns
    columns: int  # as many of those as there is room for
    directions: int
    columns_per_product: float  # k², where the Gram matrix costs as much as a product with J
    rescales: bool  # the damping
    rotates: bool = True


class PrincipalColumns(System):
    name, resolution, exact = "principal columns", 1e-13, False
    # Conjugate gradients end after so many steps, or with one that adds this share to the fall.
    most_steps, least_gain = 20, 0.05

    def __init__(self, jacobian: FactoredJacobian, allowance: Allowance, share: Share) -> None:
        self.jacobian, self.allowance, self.share = jacobian, allowance, share
        self._prepared: tuple[Basis, Tensor, ChosenColumns] | None = None

    def _squared_lengths(self, basis: Basis) -> Tensor:
        jacobian = self.jacobian
        estimate = partial(estimated_columns, jacobian, basis)
        return self.share(estimate, jacobian.n, jacobian.like.dtype)

    def diagonal(self) -> Tensor:
        return self._squared_lengths(Basis(self.jacobian)).unsqueeze(0)

    def pulled(self, u: Tensor) -> Tensor:
        return self.share(lambda: self.jacobian.transposed_times(u), self.jacobian.n, u.dtype)

    def times(self, v: Tensor) -> Tensor:
        return self.pulled(self.jacobian.times(v)) if v.any() else v

    def factor(self, fixed: Tensor, damping: Tensor, thorough: bool = False) -> "Deflated":
        fixed, damping = fixed[0], damping[0]
        if self._prepared is None or not self._prepared[0].keeps(fixed + damping):
            self._prepared = None  # so that its columns are freed before the next are made
            self._prepared = self._prepare(fixed + damping)
        if self.allowance.rescales:
            shares = (self._prepared[1] / self._prepared[1].max()).nan_to_num(1.0)
            damping = damping * (shares + _DAMPING_FLOOR) ** _DAMPING_POWER
        return Deflated(self, *self._prepared, fixed, damping, thorough)

    def _prepare(self, diagonal: Tensor) -> tuple[Basis, Tensor, ChosenColumns]:
        jacobian, rotates = self.jacobian, self.allowance.rotates
        basis = principal_basis(jacobian, diagonal, self.share) if rotates else Basis(jacobian)
        lengths = self._squared_lengths(basis)
        numbers = (lengths / diagonal).topk(self.allowance.columns).indices.sort().values
        return basis, lengths, ChosenColumns(jacobian, basis, numbers, self.share)


class MatrixFree(PrincipalColumns):
    name, most_steps, least_gain = "matrix-free", 100, 0.02


class Deflated(Factor):
    """Conjugate gradients in which each direction is conjugate to the chosen columns too."""

    def __init__(
        self,
        system: PrincipalColumns,
        basis: Basis,
        lengths: Tensor,
        chosen: ChosenColumns,
        fixed: Tensor,
        damping: Tensor,
        thorough: bool,
    ) -> None:
        self._system, self._basis, self._damping = system, basis, damping
        self._diagonal = diagonal = fixed + damping
        room = min(system.allowance.directions, len(diagonal) - len(chosen.numbers))
        self._steps = room if thorough else min(room, system.most_steps)
        self._least_gain = _THOROUGH_GAIN if thorough else system.least_gain
        self._preconditioner = (lengths + diagonal).reciprocal_().index_fill_(0, chosen.numbers, 0)
        self._space = Subspace(chosen, diagonal, self._steps, system.share)
        self._stiffness = lengths.max() / diagonal.min()
        self._block_share = torch.ones_like(self._stiffness)  # of the last predicted fall
        self._last: tuple[Tensor, Tensor] | None = None  # a step −M⁻¹b, and its image

    def solve(self, b: Tensor) -> Tensor:
        system, basis, space = self._system, self._basis, self._space
        b = basis.into(b[0])
        v, image = space.restart(b)
        first = fall = b @ v  # twice the fall that the model predicts
        for _ in range(self._steps):
            residual = b - basis.into(system.pulled(image[None])[0]) - self._diagonal * v
            z = self._preconditioner * residual
            p, p_image = space.extend(z, system.jacobian.times(basis.out_of(z)[None])[0])
            length = p @ b - space.inner(p, p_image, v, image)
            v, image, fall = v + length * p, image + length * p_image, fall + length * length
            if space.size >= _LEAST_STEPS and not length * length > self._least_gain * fall:
                break
        self._block_share, v = (first / fall).nan_to_num(1.0), basis.out_of(v).unsqueeze(0)
        self._last = -v, -image
        return v

    def damped(self, v: Tensor) -> Tensor:
        return self._basis.out_of(self._damping * self._basis.into(v[0])).unsqueeze(0)

    def bends(self, jacobian: Jacobian, v: Tensor) -> Bend:
        basis, last = self._basis, self._last
        image = last[1] if last and torch.equal(last[0], v) else self._system.jacobian.times(v)[0]

        def bend(change: Tensor, step: Tensor, h: float) -> Tensor:
            # The step differs from v within the subspace, where M⁻¹JᵀJ d = d − M⁻¹E d.
            d = basis.into((step - v)[0])
            return 2 / h * basis.out_of(self._space.nearest(change[0] / h - image, d) - d)[None]

        return bend

    def advise(self, solver_state: SolverState) -> None:
        """The block grows for as long as it costs less than the products around it.

        Conjugate gradients count by the square of their steps, as the condition number does.
        """
        allowance = self._system.allowance
        k, (share, stiffness) = (
            allowance.wanted,
            torch.stack((self._block_share, self._stiffness)).tolist(),
        )
        products = _OTHER_PRODUCTS + self._space.size**2 / 4
        affordable = k * k < products * allowance.columns_per_product
        if share > _TOO_MANY or not affordable:
            solver_state.block_size = k / _SHRINKAGE
        elif self._space.size == self._system.most_steps:
            solver_state.block_size = k * _GROWTH**3
        else:
            solver_state.block_size = k * (_GROWTH if share < _TOO_FEW else 1.0)
        solver_state.needs_double = stiffness > _STIFFEST_IN_SINGLE
