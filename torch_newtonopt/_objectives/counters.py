"""The counters of a run."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from .._batch.rows import Flag, Number
from .._result import COUNTERS


class Counters:
    """The counts of a single start."""

    ids: Tensor | None = None  # the numbers of a batch's starts

    def __init__(self, counts: dict[str, int] | None = None) -> None:
        self.counts = dict.fromkeys(COUNTERS, 0) if counts is None else dict(counts)

    def add(self, name: str, flag: Flag = True) -> None:
        self.counts[name] += int(flag)

    def get(self, name: str) -> Number:
        return self.counts[name]

    def take(self, rows: Tensor) -> "Counters":
        return self

    @contextmanager
    def alone(self, row: int) -> Iterator["Counters"]:
        """One start's counts as Python numbers, for the length of the block."""
        yield self


class BatchCounters(Counters):
    """A view of the counts of many starts."""

    def __init__(self, table: dict[str, Tensor], rows: Tensor) -> None:
        self._table, self._rows = table, rows
        self.ids = rows
        self._ones = torch.ones_like(rows).unsqueeze(1)

    @classmethod
    def of(cls, starts: Tensor) -> "BatchCounters":
        rows = torch.arange(len(starts), device=starts.device)
        return cls({name: torch.zeros_like(rows).unsqueeze(1) for name in COUNTERS}, rows)

    def add(self, name: str, flag: Flag = True) -> None:
        if flag is not False:
            self._table[name].index_add_(0, self._rows, self._ones if flag is True else flag.long())

    def get(self, name: str) -> Number:
        return self._table[name][self._rows]

    def take(self, rows: Tensor) -> "BatchCounters":
        return BatchCounters(self._table, self._rows[rows])

    @contextmanager
    def alone(self, row: int) -> Iterator[Counters]:
        number = int(self._rows[row])
        counters = Counters({name: int(counts[number]) for name, counts in self._table.items()})
        counters.ids = self._rows[row : row + 1]
        yield counters
        for name, counts in self._table.items():
            counts[number] = counters.counts[name]
