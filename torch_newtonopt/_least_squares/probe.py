"""Evaluates the residuals of a model's terms at another point, by a forward pass alone."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .._batch.records import only_where
from .._batch.rows import Flag, add, not_
from .._devices import widest
from .._objectives.base import Objective
from .._objectives.compiled import compiled_part
from .._objectives.point import Point
from .linearization import Terms
from .model import Model

# The function below with its first three arguments filled in: probe(step, h, needed).
Probe = Callable[[Tensor, float, Flag], tuple[Tensor, Tensor]]


def probe(
    objective: Objective, point: Point, model: Model, step: Tensor, h: float, needed: Flag
) -> tuple[Tensor, Tensor]:
    """Return the changes of the weighted residuals and the loss from ``x`` to ``x + h step``.

    They take a forward pass, and are NaN for a start where they are not needed or not defined.
    """
    needed = needed & not_(objective.spent())
    x = add(point.x, h, step.to(point.x.dtype))
    objective.domain.project(x, out=x)
    evaluate = partial(_evaluate, model.terms)
    loss, residuals = only_where(needed, _undefined(x), evaluate, objective, x)
    rise = loss - model.loss
    if objective.decay is not None:
        rise = rise + 0.5 * (objective.decay * (x - point.x) * (x + point.x)).sum(1, True)
    return (residuals - model.residuals).mul_(model.scales), rise


def _evaluate(terms: Terms, objective: Objective, x: Tensor) -> list[Tensor]:
    """Return the loss at ``x``, averaged over the ranks, and this rank's residuals there."""
    plain = partial(_loss_and_residuals, terms)
    found: list[Tensor] = []

    def loss() -> Tensor:
        objective.counters.add("n_eval")
        code = compiled_part(objective)
        compiled = None if code is None else code.run("residuals", plain, x)
        found.extend(compiled or plain(objective, x))
        return found[0]

    return [objective.share(loss, len(x), widest(x)), found[1]]


def _loss_and_residuals(terms: Terms, objective: Objective, x: Tensor) -> list[Tensor]:
    """Call the loss at ``x``. Return NaN if it is not defined there, or has other terms."""
    tape = objective.record_loss(x)
    blocks = None if tape is None else terms.find_in(tape, float(objective.signed(1.0)))
    if tape is None or blocks is None:
        return _undefined(x)
    like = x.to(widest(x))
    residuals = terms.join([block.residuals for block in blocks], like)
    loss = objective.signed(tape.loss()).to(like)
    # In a batch, a start without a loss may have the residuals of one that stood in for it.
    return [loss, residuals.masked_fill(loss.isnan(), torch.nan) if tape.batched else residuals]


def _undefined(x: Tensor) -> list[Tensor]:
    """Return NaN for the loss and for the residuals of each start."""
    return [x.new_full((len(x), 1), torch.nan, dtype=widest(x))] * 2
