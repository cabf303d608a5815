"""The results of some starts, as named columns on the CPU."""

import hashlib
from collections.abc import Mapping

import torch
from torch import Tensor

from ..._batch.rows import as_tensor
from ..._loop.stopping import Outcome
from ..._objectives.base import Objective
from ..._result import COUNTERS

Table = dict[str, Tensor]
_HASHED_AT_ONCE = 1 << 14  # values, so that an expanded tensor is never laid out whole
NAN_GRADIENT = "nan gradient"  # a column that files from earlier releases lack
_LAST_FAILURES = ("misses", "missed by")  # their stored names


def tabulate_outcome(outcome: Outcome, objective: Objective) -> Table:
    point, counters = outcome.point, objective.counters
    values = {"loss": objective.signed(point.loss), "grad_norm": point.grad_norm}
    counts = {"status": outcome.status, **{name: counters.get(name) for name in COUNTERS}}
    counts[NAN_GRADIENT] = outcome.nan_gradient
    return {
        "start": torch.arange(len(point.x), device="cpu"),
        "x": point.x.cpu(),
        **{name: as_tensor(value, len(point.x)).double() for name, value in values.items()},
        **{name: as_tensor(value, len(point.x)).long() for name, value in counts.items()},
    }


def rows_of(table: Table, mask: Tensor) -> Table:
    """Some starts. The last failures of a success test are points of their own, and all stay."""
    return {
        name: values if name in _LAST_FAILURES else values[mask] for name, values in table.items()
    }


def numbered(table: Table, rows: Tensor) -> Table:
    """The table of a part of the starts, with the numbers ``rows`` that they have in the whole."""
    return {**table, **{k: rows[table[k]] for k in ("start", "missed by") if k in table}}


def join(tables: list[Table]) -> Table:
    """The rows of all, in the columns that they all have."""
    names = [name for name in tables[0] if all(name in table for table in tables)]
    return {name: torch.cat([table[name] for table in tables]) for name in names}


def digest(tensors: Mapping[str, Tensor]) -> str:
    sha = hashlib.sha256()
    for name, tensor in sorted(tensors.items()):
        sha.update(f"{name} {tensor.dtype} {tuple(tensor.shape)}".encode())
        rows = max(_HASHED_AT_ONCE * len(tensor) // max(tensor.numel(), 1), 1) if tensor.ndim else 0
        for part in tensor.split(rows) if rows else [tensor]:
            sha.update(part.cpu().reshape(-1).contiguous().view(torch.uint8).numpy().data)
    return sha.hexdigest()
