"""One model for several processes, each of which holds some of the residuals.

They agree on a solver, which then averages what it needs: ``JᵀJ`` if that is small, and otherwise
each layer's two moment matrices, the Gram matrix of the principal columns, and vectors.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._closures.ranks import Ranks
from .._devices import widest
from .assembly import Request
from .jacobians.factored import FactoredJacobian
from .model import Model, OnRanks
from .solvers.basis import rotation_work
from .solvers.choice import Size, choose_solver, factored_system

_NO_VARIANCE = 0.01  # between whole numbers, beyond the rounding of their squares


class _Facts(NamedTuple):
    """Of one rank's model, or their means."""

    m: float
    values: float
    work: float
    rotation_work: float
    coupled: float
    mark: float  # of the layers
    mark_squared: float


def _facts(jacobian: FactoredJacobian) -> _Facts:
    mark, matrices = jacobian.layout.mark(), jacobian.layout.matrices.values()
    rotation = rotation_work(matrix.place for matrix in matrices)
    sizes = jacobian.m, jacobian.values, jacobian.work, rotation
    return _Facts(*sizes, bool(jacobian.coupled), mark, mark**2)


def shared_model(build: Callable[[], Model], like: Tensor, request: Request, ranks: Ranks) -> Model:
    """From the model that ``build`` gives for this rank's residuals."""
    built, n = list[Model](), like.shape[1]

    def packet() -> Tensor:
        built.append(model := build())
        assert isinstance(model.jacobian, FactoredJacobian)
        facts = model.loss.new_tensor([_facts(model.jacobian)])
        still = 0 * model.diagonal if model.still is None else model.still
        return torch.cat((facts, model.loss, model.diagonal, still), dim=1)

    sizes = [len(_Facts._fields), 1, n, n]
    facts, loss, diagonal, still = ranks.share(packet, sum(sizes), widest(like)).split(sizes, dim=1)
    mean, own = _Facts(*facts[0].tolist()), built[0].jacobian
    assert isinstance(own, FactoredJacobian)
    size = Size(
        round(mean.m), n, request.max_size, True, False, mean.coupled > 0, mean.rotation_work
    )
    allowance = size.allowance(request.solver_state, mean.values, mean.work, request.rescales)
    alike = mean.mark_squared - mean.mark**2 < _NO_VARIANCE
    kind = choose_solver(size, request.solver_state)
    system = factored_system(kind, own, replace(allowance, rotates=alike), ranks.share)
    return replace(
        built[0],
        jacobian=OnRanks(own, n, ranks.share),
        system=system,
        diagonal=diagonal,
        columns=system.diagonal() + diagonal,
        loss=loss,
        partial=True,
        still=still > 0 if still.any() else None,
        lasting=not size.coupled,
    )
