"""The counts of a run's iterations, evaluations and products, for one start or for a batch."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from .._batch.rows import Column, Flag, Number
from .._result import COUNTERS


class Counters:
    """The counts of a single start."""

    ids: Column | None = None  # the numbers of a batch's starts

    def __init__(self, counts: dict[str, int] | None = None) -> None:
        self.counts = dict.fromkeys(COUNTERS, 0) if counts is None else dict(counts)

    def add(self, name: str, flag: Flag = True) -> None:
        """Add one to the counter ``name`` of each start whose ``flag`` is set."""
        self.counts[name] += flag if isinstance(flag, int) else int(flag.item())

    def get(self, name: str) -> Number:
        return self.counts[name]

    def take(self, rows: Column) -> "Counters":
        return self

    @contextmanager
    def alone(self, row: int) -> Iterator["Counters"]:
        """Give one start's counts as Python numbers for a ``with`` block, and then store them."""
        yield self


class BatchCounters(Counters):
    """The counts of the starts ``ids``, as a view of a table that the whole batch shares."""

    ids: Column

    def __init__(self, table: dict[str, Column], ids: Column) -> None:
        self._table, self.ids = table, ids

    @classmethod
    def of(cls, count: int) -> "BatchCounters":
        return cls({name: np.zeros(count, np.int64) for name in COUNTERS}, np.arange(count))

    def add(self, name: str, flag: Flag = True) -> None:
        if flag is not False:
            self._table[name][self.ids] += 1 if flag is True else flag[:, 0]

    def get(self, name: str) -> Number:
        return self._table[name][self.ids, None]

    def take(self, rows: Column) -> "BatchCounters":
        return BatchCounters(self._table, self.ids[rows])

    @contextmanager
    def alone(self, row: int) -> Iterator[Counters]:
        number = self.ids[row]
        counters = Counters({name: int(counts[number]) for name, counts in self._table.items()})
        counters.ids = self.ids[row : row + 1]
        yield counters
        for name, counts in self._table.items():
            counts[number] = counters.counts[name]
