"""Hands chunks to this process or to joblib's workers."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import joblib
import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..._warn import warn
from ..storage.checkpoint import Checkpoint
from ..storage.table import Table, join, numbered
from .chunks import Listener, run_chunk
from .job import Job
from .planning import Plan

_SAVED_CHUNKS = 8  # a worker reports whole chunks only, and a kill should cost a part of the work


class _Ledger:
    """The results so far, which it shows in the progress bar and keeps in the checkpoint."""

    def __init__(
        self, count: int, saved: Checkpoint | None, label: str | None, began: float, whole: bool
    ) -> None:
        self._whole = whole  # only whole chunks are saved
        self.tables: list[Table] = saved.tables if saved else []
        self._saved, self._began, self._unsaved = saved, began, False
        self._under_way: Callable[[], Table] | None = None  # the finished part of a chunk
        self._done = sum(len(table["start"]) for table in self.tables)
        self._bar = None
        if label is not None:
            self._bar = tqdm(total=count, initial=self._done, desc=label, unit="start")

    def hear(self, rows: Tensor, count: int, results: Callable[[], Table]) -> None:
        self._under_way = None if self._whole else lambda: numbered(results(), rows)
        self._show(self._done + count)

    def add(self, table: Table) -> None:
        self.tables.append(table)
        self._done, self._under_way = self._done + len(table["start"]), None
        self._show(self._done)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        if self._unsaved:
            self._save()

    def _show(self, done: int) -> None:
        self._unsaved = True
        if self._bar is not None:
            self._bar.update(done - self._bar.n)
        if self._saved and self._saved.due():
            self._save()

    def _save(self) -> None:
        if self._saved:
            self._saved.save(self._results, time.perf_counter() - self._began)
        self._unsaved = False

    def _results(self) -> list[Table]:
        with suppress(Exception):  # it may call the user's code, which may be what has just failed
            if self._under_way is not None:
                return [*self.tables, self._under_way()]
        return self.tables


def run_remaining(
    plan: Plan,
    starts: Tensor,
    saved: Checkpoint | None,
    chunk_size: int | None,
    n_jobs: int | None,
    bar_label: str | None,
    began: float,
) -> Table:
    """The results of all starts: those in ``saved``, and the others, which are added to it."""
    warned: set[str] = set()

    def warn_once(message: str | None) -> None:
        if message is not None and (kind := message.partition(", because")[0]) not in warned:
            warned.add(kind)
            warn(message)

    warn_once(plan.warning)
    left = torch.ones(len(starts), dtype=torch.bool, device="cpu")
    if saved and saved.tables:
        left[saved.tables[0]["start"]] = False
    size = chunk_size or _size(plan, len(starts), joblib.effective_n_jobs(n_jobs), bool(saved))
    chunks = list(left.nonzero().view(-1).split(size)) if left.any() else []
    # The rest of a batch rounds differently by itself, so chunks that the user chose stay whole.
    whole = plan.job.batched and chunk_size is not None and chunk_size < len(starts)
    ledger = _Ledger(len(starts), saved, bar_label, began, whole)
    try:
        for table, warnings in _run_chunks(plan.job, starts, chunks, n_jobs, ledger):
            ledger.add(table)
            for message in warnings:
                warn_once(message)
    finally:
        ledger.close()
    return join(ledger.tables)


def _size(plan: Plan, count: int, workers: int, saving: bool) -> int:
    size = min(plan.chunk_size, math.ceil(count / workers))
    if saving and workers > 1:
        return min(size, max(math.ceil(count / _SAVED_CHUNKS), plan.least_chunk))
    return size


def _work(
    job: Job, rows: Tensor, starts: Tensor, listen: Listener | None = None
) -> tuple[Table, list[str]]:
    table, warnings = run_chunk(job, starts, listen)
    return numbered(table, rows), warnings


def _run_chunks(
    job: Job, starts: Tensor, chunks: list[Tensor], n_jobs: int | None, ledger: _Ledger
) -> Iterator[tuple[Table, list[str]]]:
    """Each chunk's results as it ends. Only one in this process reports its starts before that."""
    workers = joblib.effective_n_jobs(n_jobs)
    if workers == 1:
        for rows in chunks:
            yield _work(job.part(rows.numpy()), rows, starts[rows], partial(ledger.hear, rows))
        return
    try:
        parallel = joblib.Parallel(n_jobs, batch_size=1, return_as="generator_unordered")
        waves = [chunks]
    except ValueError:  # this backend can only return whole lists
        parallel = joblib.Parallel(n_jobs, batch_size=1)
        waves = [chunks[first : first + workers] for first in range(0, len(chunks), workers)]
    for wave in waves:
        tasks = ((job.part(rows.numpy()), rows.clone(), starts[rows]) for rows in wave)
        yield from parallel(joblib.delayed(_work)(*task) for task in tasks)
