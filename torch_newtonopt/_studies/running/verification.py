"""Compares the ends of a batch that ran on a trace or on compiled code with real calls."""

import numpy as np
import torch
from torch import Tensor

from ..._batch.rows import Column, Number, as_tensor, for_each
from ..._loop.stopping import Outcome, overturned
from ..._objectives.point import Point
from ..._result import CODES, Status
from ..storage.table import Table, rows_of
from .job import Job


def verified(plain: Job, table: Table, starts: Tensor, first: Point) -> tuple[Table, Tensor]:
    """Return the rows that real calls bear out, with the real values, and the other starts.

    ``first`` holds the values at the starts, which give the scale of a loss that has become tiny.
    """
    x, rows = table["x"].to(starts.device), table["start"].numpy()
    plain = plain.part(rows)
    shaped, sign = x.view(-1, *starts.shape[1:]), -1 if plain.method.maximize else 1
    loss, grad_norm, status = (table[k].numpy()[:, None] for k in ("loss", "grad_norm", "status"))
    claimed, real = Outcome(Point(x, sign * loss, x, grad_norm), status), plain.points(shaped)
    eps = torch.finfo(plain.modes.autocast or real.precision).eps

    def differs(ours: Column, true: Number, at_first: Number) -> Column:
        scale = np.abs(for_each(at_first, len(starts))[rows])
        near = np.abs(ours - true) <= eps ** (1 / 3) * np.abs(true) + eps**0.5 * scale
        return ~near & (np.isfinite(ours) | np.isfinite(true))

    wrong = differs(sign * loss, real.loss, first.loss)
    wrong |= differs(grad_norm, real.grad_norm, first.grad_norm)
    wrong |= overturned(plain.method.limits, claimed, real)
    if plain.problem.success is not None:
        target = plain.method.limits.target_loss
        tested = status != CODES[Status.NON_FINITE]
        tested &= target is None or real.loss > target
        passes = plain.passes(shaped).numpy()[:, None]
        wrong |= tested & (passes != (status == CODES[Status.TARGET_REACHED]))
    values = {"loss": sign * real.loss, "grad_norm": real.grad_norm}
    table = {**table, **{name: as_tensor(value, len(x)) for name, value in values.items()}}
    again = as_tensor(wrong, len(x))
    return rows_of(table, ~again), table["start"][again]
