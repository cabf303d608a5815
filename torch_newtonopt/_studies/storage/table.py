"""The results of some starts, as a dict of columns on the CPU with one row for each start.

The columns' names are part of the stored format::

    start               the number of the start, as rows are in no fixed order
    x                   its final point, flat: [starts, n]
    loss, grad_norm     their values there, in float64; the loss has the user's sign
    status              the position of its status in the enumeration Status
    n_iter, n_eval, …   the counters of a Result
    nan gradient        1 if a recent trial had a lower loss but no finite gradient, and else 0
    batched             whether the start ran in a batch
    curve length, …     its best loss against its evaluations, as ``curves.py`` describes

A study with constraints also has::

    violation           the furthest that a constraint is beyond its limits
    multipliers 0, …    those of each constraint, in its shape

A checkpoint of a study with a success test has two more. They have a length of their own, with a
row for each start that has failed that test at some point::

    misses              the last point at which the start failed it
    missed by           the number of that start
"""

import hashlib
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from ..._batch.expanded import compact
from ..._batch.rows import as_tensor
from ..._loop.stopping import Outcome
from ..._objectives.base import Objective
from ..._result import COUNTERS
from .curves import CURVE_COLUMNS, curves_of

Table = dict[str, Tensor]
_HASHED_AT_ONCE = 1 << 14  # values, so that an expanded tensor is never copied whole
NAN_GRADIENT = "nan gradient"  # a column that files from earlier releases lack
BATCHED = "batched"  # another such column
VIOLATION, MULTIPLIERS = "violation", "multipliers"
_LAST_FAILURES = ("misses", "missed by")


def tabulate_outcome(outcome: Outcome, objective: Objective) -> Table:
    """Return the table of a finished run, with its starts numbered from 0."""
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
    """Return the starts in ``mask``. The last failures of a success test are all kept."""
    others = {k: column for k, column in table.items() if k not in CURVE_COLUMNS}
    kept = {k: column if k in _LAST_FAILURES else column[mask] for k, column in others.items()}
    return {**kept, **curves_of(table, mask)}


def numbered(table: Table, rows: Tensor) -> Table:
    """Return a chunk's table with its start ``i`` renumbered as ``rows[i]``."""
    return {**table, **{k: rows[table[k]] for k in ("start", "missed by") if k in table}}


def join(tables: list[Table]) -> Table:
    """Return the rows of all the tables, in the columns that they all have.

    So a study has no curves if some of its starts come from a checkpoint that has none.
    """
    names = [name for name in tables[0] if all(name in table for table in tables)]
    return {name: torch.cat([table[name] for table in tables]) for name in names}


def digest(tensors: Mapping[str, Tensor]) -> str:
    """Return the SHA-256 hash of the tensors' names, dtypes, shapes and values."""
    sha = hashlib.sha256()
    for name, tensor in sorted(tensors.items()):
        sha.update(f"{name} {tensor.dtype} {tuple(tensor.shape)}".encode())
        rows = torch.atleast_1d(tensor)
        row_size = max(rows.shape[1:].numel(), 1)
        for part in rows.split(max(_HASHED_AT_ONCE // row_size, 1)):
            sha.update(part.cpu().reshape(-1).contiguous().view(torch.uint8).numpy().data)
    return sha.hexdigest()


def data_digest(each: Sequence[Tensor]) -> str:
    """Return a hash of the starts' own data, or an empty text if they have none."""
    return digest({str(i): compact(data) for i, data in enumerate(each)}) if each else ""


def part_digest(whole: str | None, rows: Tensor) -> str | None:
    """Return a hash for some ``rows`` of the data whose hash is ``whole``, if there is one."""
    return digest({whole: rows}) if whole else whole
