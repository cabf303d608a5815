"""Holds the ends of a batch that ran on a trace against real calls."""

import torch
from torch import Tensor

from ..._batch.rows import Number, column
from ..._loop.confirmation import overturned
from ..._loop.stopping import Outcome
from ..._objectives.point import Point
from ..._result import CODES, Status
from ..storage.table import Table, rows_of
from .job import Job


def verified(plain: Job, table: Table, starts: Tensor, first: Point) -> tuple[Table, Tensor]:
    """The rows that are borne out, with the real values, and the numbers of the other starts."""
    x, rows = table["x"].to(starts.device), table["start"].to(starts.device)
    plain = plain.part(rows)
    shaped, sign = x.view(-1, *starts.shape[1:]), -1 if plain.method.maximize else 1
    loss, grad_norm, status = (
        table[k].to(x.device)[:, None] for k in ("loss", "grad_norm", "status")
    )
    claimed, real = Outcome(Point(x, sign * loss, x, grad_norm), status), plain.points(shaped)
    eps = torch.finfo(plain.modes.autocast or x.dtype).eps

    def differs(ours: Number, true: Number, at_first: Number) -> Tensor:
        ours, true, scale = column(ours, x), column(true, x), column(at_first, starts)[rows].abs()
        near = (ours - true).abs() <= eps ** (1 / 3) * true.abs() + eps**0.5 * scale
        return ~(near | ~(ours.isfinite() | true.isfinite()))

    wrong = differs(claimed.point.loss, real.loss, first.loss)
    wrong |= differs(grad_norm, real.grad_norm, first.grad_norm)
    wrong |= overturned(plain.method.limits, claimed, real)
    if plain.problem.success is not None:
        target = plain.method.limits.target_loss
        tested = status != CODES[Status.NON_FINITE]
        tested &= target is None or real.loss > target
        wrong |= tested & (
            plain.passes(shaped)[:, None] != (status == CODES[Status.TARGET_REACHED])
        )
    values = {"loss": sign * real.loss, "grad_norm": real.grad_norm}
    table = {**table, **{name: column(v, x).view(-1).cpu() for name, v in values.items()}}
    wrong = wrong.view(-1).cpu()
    return rows_of(table, ~wrong), table["start"][wrong]
