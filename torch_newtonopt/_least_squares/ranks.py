"""One model for several data-parallel processes (ranks), each of which holds some residuals.

The ranks average their sizes, so that all pick the same solver. That solver then averages what it
needs: ``JᵀJ`` if that is small, and otherwise each layer's two moment matrices, the Gram matrix of
the principal columns, and vectors.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._closures.ranks import Ranks, Share
from .._devices import widest
from .jacobians.factored import FactoredJacobian
from .linearization import Linearization
from .model import Model, Request
from .solvers.basis import rotation_work
from .solvers.choice import Size, choose_solver, factored_system

# Whole numbers whose variance is below this are all equal, but for the rounding of their squares.
_NO_VARIANCE = 0.01


@dataclass(frozen=True)
class SharedJacobian:
    """A Jacobian of which each rank holds some rows."""

    own: FactoredJacobian
    share: Share
    residual_norm: Tensor  # of all ranks' weighted residuals, so that all decide alike

    def transposed_times(self, u: Tensor) -> Tensor:
        return self.share(lambda: self.own.transposed_times(u), self.own.n, u.dtype)


class _Sizes(NamedTuple):
    """The sizes of one rank's Jacobian, or their means over the ranks."""

    m: float
    values: float
    work: float  # of one product
    rotation_work: float
    coupled: float
    network: float
    checksum: float  # of the layers; its variance shows whether all ranks have the same ones
    checksum_squared: float


def _sizes(jacobian: FactoredJacobian, network: bool) -> _Sizes:
    checksum = jacobian.layout.checksum()
    rotation = rotation_work(matrix.place for matrix in jacobian.layout.matrices.values())
    coupled = bool(jacobian.coupled)
    return _Sizes(
        jacobian.m, jacobian.numel, jacobian.work, rotation, coupled, network, checksum, checksum**2
    )


def shared_model(
    linearize: Callable[[], Linearization], like: Tensor, request: Request, ranks: Ranks
) -> Model:
    """Return the model of all ranks, given a function that linearizes this rank's loss.

    ``linearize`` runs within the exchange, so that the other ranks learn of its failure.
    """
    n = like.shape[1]
    built: list[Linearization] = []

    def packet() -> Tensor:
        own = linearize()
        built.append(own)
        assert isinstance(own.jacobian, FactoredJacobian)
        sizes = own.loss.new_tensor([_sizes(own.jacobian, own.network)])
        still = 0 * own.diagonal if own.still is None else own.still
        squares = (own.residuals * own.scales).square().sum(1, keepdim=True)
        return torch.cat((sizes, own.loss, squares, own.diagonal, still), dim=1)

    widths = [len(_Sizes._fields), 1, 1, n, n]
    means = ranks.share(packet, sum(widths), widest(like))
    sizes, loss, squares, diagonal, still = means.split(widths, dim=1)
    mean = _Sizes(*sizes[0].tolist())
    jacobian = built[0].jacobian
    assert isinstance(jacobian, FactoredJacobian)
    size = Size(round(mean.m), n, request.max_size, shared=True, network=mean.network > 0)
    size = replace(size, coupled=mean.coupled > 0, rotation_work=mean.rotation_work)
    allowance = size.allowance(request.solver_state, mean.values, mean.work, request.rescales)
    same_layers = mean.checksum_squared - mean.checksum**2 < _NO_VARIANCE
    kind = choose_solver(size, request.solver_state)
    system = factored_system(kind, jacobian, replace(allowance, rotates=same_layers), ranks.share)
    whole = replace(
        built[0],
        jacobian=SharedJacobian(jacobian, ranks.share, squares.sqrt()),
        diagonal=diagonal,
        loss=loss,
        partial=True,  # the residuals are only this rank's
        still=still > 0 if still.any() else None,
    )
    return Model.of(whole, system, size)
