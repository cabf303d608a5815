"""Weighs the terms of a loss so that each has the same say in a step: ``balance=True``.

In a physics-informed loss, the equation's term can be a thousand times as sensitive to the weights
as a condition's, which is then all but ignored. So term ``i`` is multiplied by::

    αᵢ = max trace(JₖᵀJₖ) / trace(JᵢᵀJᵢ)

which is the weighting by the neural tangent kernel of Wang, Yu and Perdikaris (2022). The steps
then lower ``L + Σ (αᵢ − 1) Lᵢ``, where ``L`` is the user's loss and ``Lᵢ = ½ Σ w r²`` over a term.
The loop still sees only ``L``.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._batch.rows import Flag, measure, numbers
from .._objectives.base import Objective
from .._objectives.point import Point
from .jacobians.factored import FactoredJacobian
from .linearization import DenseJacobian
from .model import Model
from .probe import Probe
from .ranks import SharedJacobian

REFRESH_EVERY = 10  # iterations: the traces change by decades in a run, but slowly
_SKETCHES = 16  # random sums of rows, which give the trace of a term whose rows cannot be formed


def traces(model: Model, objective: Objective, weighable: list[bool]) -> Tensor:
    """Return ``trace(JᵢᵀJᵢ)`` as ``[starts, terms]``, with zero for those not ``weighable``."""

    def own() -> Tensor:
        rows = _squared_row_norms(model)
        found = rows.new_zeros(len(rows), len(weighable))
        for term, span in zip(model.terms, model.terms.rows, strict=True):
            if weighable[term.position]:
                found[:, term.position] = rows[:, span].sum(1)
        return found.nan_to_num_(0.0, 0.0)

    return objective.share(own, len(weighable), model.loss.dtype)


def _squared_row_norms(model: Model) -> Tensor:
    jacobian = model.jacobian.own if isinstance(model.jacobian, SharedJacobian) else model.jacobian
    if isinstance(jacobian, DenseJacobian):
        return torch.linalg.vector_norm(jacobian.matrix, dim=2).square_()
    assert isinstance(jacobian, FactoredJacobian)
    norms = torch.zeros_like(model.residuals[0])
    for panel in jacobian.panels:
        total = panel.values.to(norms).square().sum(0)
        for _, factors in panel.nearest_factors:
            # ‖Σₛ δₛ ⊗ aₛ‖² = Σₛₜ (δₛ · δₜ)(aₛ · aₜ), over the uses s and t of a weight.
            delta, a = (side.permute(2, 1, 0).to(norms) for side in factors)
            total += ((delta @ delta.mT) * (a @ a.mT)).sum((1, 2))
        norms[panel.rows] = total
    for rows, products in jacobian.coupled:
        norms[rows] = products.sketch(_SKETCHES).square().sum() / (rows.stop - rows.start)
    return norms.unsqueeze(0)


def trace_weights(weighted_traces: Tensor, weights: Tensor) -> Tensor:
    """Return each ``αᵢ``, from the traces of a model that was made with ``weights``."""
    own = weighted_traces / weights
    return (own.amax(1, keepdim=True) / own).nan_to_num_(1.0, 1.0)


@dataclass(frozen=True)
class Balanced:
    """The balanced loss near one point, from a model whose rows have been multiplied by ``√α``."""

    model: Model
    objective: Objective
    added: Tensor  # 1 − 1/α for each row: the share of its square that the user's loss lacks

    @classmethod
    def of(cls, model: Model, objective: Objective, weights: Tensor) -> "Balanced":
        added = torch.zeros_like(model.residuals)
        for term, span in zip(model.terms, model.terms.rows, strict=True):
            added[:, span] = 1 - 1 / weights[:, term.position, None]
        return cls(model, objective, added)

    def point(self, point: Point) -> Point:
        """Return the point with the balanced loss and gradient."""
        r = self.model.residuals * self.model.scales
        grad = point.grad + self.model.jacobian.transposed_times(self.added * r).to(point.grad)
        if point.held is not None:
            grad.masked_fill_(point.held, 0)
        loss = point.loss + numbers(self._sum(r * r / 2))
        return replace(point, loss=loss, grad=grad, grad_norm=measure(grad)[0])

    def probe(self, plain: Probe, step: Tensor, h: float, needed: Flag) -> tuple[Tensor, Tensor]:
        """Return what the ``plain`` probe does, with the increase of the balanced loss."""
        change, increase = plain(step, h, needed)
        r = self.model.residuals * self.model.scales
        return change, increase + self._sum(change * (r + change / 2))

    def _sum(self, rows: Tensor) -> Tensor:
        return self.objective.share(lambda: (self.added * rows).sum(1, True), 1, rows.dtype)
