"""Gauss–Newton steps for large networks: exact in the principal columns, iterative in the rest.

1. Go to the Kronecker eigenbasis, where a few columns of ``J`` hold most of it (``basis.py``).
2. Form the ``k`` longest of them and their Gram matrix, for ``m k²`` operations whatever ``n`` is.
3. Solve exactly there. Improve that step by conjugate gradients over the other columns, with their
   squared lengths plus the damping as the preconditioner, while the chosen block stays solved.

Step 3 is known as deflated conjugate gradients. The *image* of a vector ``v`` is ``J v``.
Coupled rows have no columns to form, so there conjugate gradients do all the work.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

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
# The block of principal columns grows if it gives less than this share of the predicted decrease.
_TOO_FEW = 0.8
_GROWTH, _SHRINKAGE = 1.15, 1.05  # of the block, from one Jacobian to the next
_OTHER_PRODUCTS = 14  # what the rest of an iteration is worth, beside its conjugate gradients
# The stiffness is the largest squared length of a column over the least damping. Beyond this one,
# the rounding of J v in float32 spoils the geodesic corrections.
_STIFFEST_IN_SINGLE = 1e9
_LEAST_STEPS = 3  # the first steps may gain little, where a sample has misjudged some columns
_THOROUGH_GAIN = 1e-6  # takes the place of least_gain in a solve that convergence is judged by


@dataclass(frozen=True)
class Allowance:
    """What the solver may use, which is the same on every rank."""

    wanted: int  # principal columns
    columns: int  # as many of those as there is room for
    directions: int  # of conjugate gradients, for which there is room
    columns_per_product: float  # k², where the Gram matrix costs as much as a product with J
    rescales: bool  # each column's damping may be scaled by its length
    rotates: bool = True  # False if the ranks have different layers, and so no common basis


class _Prepared(NamedTuple):
    """What serves every damping that the basis keeps diagonal."""

    basis: Basis
    lengths: Tensor  # of all columns in that basis, squared
    # The same with the derivatives of the weights' norms. Those lie nearly in the chosen columns'
    # span, so the solver ignores them. But a column that changes a norm must be damped for it.
    whole_lengths: Tensor
    chosen: ChosenColumns


class PrincipalColumns(System):
    """``JᵀJ`` through a factored Jacobian. ``share`` averages over the ranks."""

    name, resolution, exact = "principal columns", 1e-13, False
    # Conjugate gradients end after so many steps, or with one that adds this share to the decrease.
    most_steps, least_gain = 20, 0.05

    def __init__(self, jacobian: FactoredJacobian, allowance: Allowance, share: Share) -> None:
        self.jacobian, self.allowance, self.share = jacobian, allowance, share
        self._prepared: _Prepared | None = None

    def diagonal(self) -> Tensor:
        estimate = partial(estimated_columns, self.jacobian)
        return self.share(estimate, self.jacobian.n, self.jacobian.like.dtype).unsqueeze(0)

    def transposed_times(self, u: Tensor) -> Tensor:
        return self.share(lambda: self.jacobian.transposed_times(u), self.jacobian.n, u.dtype)

    def times(self, v: Tensor) -> Tensor:
        return self.transposed_times(self.jacobian.times(v)) if v.any() else v

    def factor(self, fixed: Tensor, damping: Tensor, thorough: bool = False) -> "Deflated":
        fixed, damping = fixed[0], damping[0]
        if self._prepared is None or not self._prepared.basis.keeps(fixed + damping):
            self._prepared = None  # so that its columns are freed before the next are made
            self._prepared = self._prepare(fixed + damping)
        if self.allowance.rescales:
            lengths = self._prepared.whole_lengths
            shares = (lengths / lengths.max()).nan_to_num(1.0)
            damping = damping * (shares + _DAMPING_FLOOR) ** _DAMPING_POWER
        return Deflated(self, self._prepared, fixed, damping, thorough)

    def _prepare(self, diagonal: Tensor) -> _Prepared:
        """Choose the basis, and the columns that are longest beside their entry of ``diagonal``."""
        jacobian = self.jacobian
        rotates = self.allowance.rotates
        basis = principal_basis(jacobian, diagonal, self.share) if rotates else Basis(jacobian)

        def estimates() -> Tensor:
            own = estimated_columns(jacobian, basis)
            return torch.cat((own, own + basis.squared_corrections(jacobian.sample)))

        lengths, whole_lengths = self.share(estimates, 2 * jacobian.n, jacobian.like.dtype).chunk(2)
        numbers = (lengths / diagonal).topk(self.allowance.columns).indices.sort().values
        chosen = ChosenColumns(jacobian, basis, numbers, self.share)
        return _Prepared(basis, lengths, whole_lengths, chosen)


class MatrixFree(PrincipalColumns):
    """With no columns to help them, conjugate gradients get more steps."""

    name, most_steps, least_gain = "matrix-free", 100, 0.02


class Deflated(Factor):
    """Conjugate gradients in which each direction is conjugate to the chosen columns too."""

    def __init__(
        self,
        system: PrincipalColumns,
        prepared: _Prepared,
        fixed: Tensor,
        damping: Tensor,
        thorough: bool,
    ) -> None:
        basis, lengths, _, chosen = prepared
        self._system, self._basis, self._damping = system, basis, damping
        self._diagonal = diagonal = fixed + damping
        room = min(system.allowance.directions, len(diagonal) - len(chosen.numbers))
        self._steps = room if thorough else min(room, system.most_steps)
        self._least_gain = _THOROUGH_GAIN if thorough else system.least_gain
        self._preconditioner = (lengths + diagonal).reciprocal_().index_fill_(0, chosen.numbers, 0)
        self._space = Subspace(chosen, diagonal, self._steps, system.share)
        self._stiffness = lengths.max() / diagonal.min()
        self._block_share = torch.ones_like(self._stiffness)  # of the last predicted decrease
        self._last: tuple[Tensor, Tensor] | None = None  # a step −M⁻¹b, and its image

    def solve(self, b: Tensor) -> Tensor:
        system, basis, space = self._system, self._basis, self._space
        b = basis.into(b[0])
        v, image = space.restart(b)
        of_block = decrease = b @ v  # twice the decrease that the model predicts
        for _ in range(self._steps):
            residual = b - basis.into(system.transposed_times(image[None])[0]) - self._diagonal * v
            z = self._preconditioner * residual
            p, p_image = space.extend(z, system.jacobian.times(basis.out_of(z)[None])[0])
            length = p @ b - space.inner(p, p_image, v, image)
            v, image = v + length * p, image + length * p_image
            gain = length * length  # since pᵀMp = 1
            decrease = decrease + gain
            if space.size >= _LEAST_STEPS and not gain > self._least_gain * decrease:
                break
        self._block_share = (of_block / decrease).nan_to_num(1.0)
        v = basis.out_of(v).unsqueeze(0)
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
        allowance = self._system.allowance
        share, stiffness = torch.stack((self._block_share, self._stiffness)).tolist()
        solver_state.block_size = next_block_size(
            allowance.wanted, share, self._space.size, allowance.columns_per_product
        )
        solver_state.needs_double = stiffness > _STIFFEST_IN_SINGLE


def next_block_size(k: int, share: float, steps: int, columns_per_product: float) -> float:
    """Return the number of principal columns for the next Jacobian.

    The ``k`` columns gave ``share`` of the predicted decrease, and ``steps`` of conjugate gradients
    the rest. The block may grow for as long as its Gram matrix costs less than the products around
    it. The steps count by their square, which is in proportion to the condition number.
    """
    if k * k >= (_OTHER_PRODUCTS + steps**2 / 4) * columns_per_product:
        return k / _SHRINKAGE
    return k * (_GROWTH if share < _TOO_FEW else 1.0)
