"""Splits a study's starts into chunks, and runs them in this process or on joblib's workers."""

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

# A worker reports only when its chunk ends. A study with a checkpoint is split into at least this
# many chunks, so that a killed process loses only a part of the work.
_SAVED_CHUNKS = 8


class _Results:
    """Collects the results so far, shows them in the progress bar, and saves the checkpoint."""

    def __init__(
        self, count: int, saved: Checkpoint | None, label: str | None, began: float, whole: bool
    ) -> None:
        self._whole = whole  # only whole chunks are saved
        self.tables: list[Table] = saved.tables if saved else []
        self._saved, self._began = saved, began
        self._unsaved = False
        self._partial_chunk: Callable[[], Table] | None = None  # the finished part of a chunk
        self._done = sum(len(table["start"]) for table in self.tables)
        self._bar = None
        if label is not None:
            self._bar = tqdm(total=count, initial=self._done, desc=label, unit="start")

    def on_progress(self, rows: Tensor, count: int, results: Callable[[], Table]) -> None:
        """Note that ``count`` starts of the chunk ``rows`` have finished, with ``results``."""
        self._partial_chunk = None if self._whole else lambda: numbered(results(), rows)
        self._update(self._done + count)

    def add(self, table: Table) -> None:
        """Add the results of a finished chunk."""
        self.tables.append(table)
        self._done += len(table["start"])
        self._partial_chunk = None
        self._update(self._done)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        if self._unsaved:
            self._save()

    def _update(self, done: int) -> None:
        self._unsaved = True
        if self._bar is not None:
            self._bar.update(done - self._bar.n)
        if self._saved and self._saved.due():
            self._save()

    def _save(self) -> None:
        if self._saved:
            self._saved.save(self._tables_to_save, time.perf_counter() - self._began)
        self._unsaved = False

    def _tables_to_save(self) -> list[Table]:
        with suppress(Exception):  # this calls the user's code, which may have just failed
            if self._partial_chunk is not None:
                return [*self.tables, self._partial_chunk()]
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
    """Run the starts that ``saved`` lacks, add them to it, and return the results of all starts.

    ``began`` is the ``perf_counter`` time from which the study's seconds count. Without a
    ``bar_label`` there is no progress bar.
    """
    warned: set[str] = set()

    def warn_once(message: str) -> None:
        kind = message.partition(", because")[0]
        if kind not in warned:
            warned.add(kind)
            warn(message)

    if plan.warning is not None:
        warn_once(plan.warning)
    remaining = torch.ones(len(starts), dtype=torch.bool, device="cpu")
    if saved and saved.tables:
        remaining[saved.tables[0]["start"]] = False
    workers = joblib.effective_n_jobs(n_jobs)
    size = chunk_size or _default_chunk_size(plan, len(starts), workers, saved is not None)
    chunks = list(remaining.nonzero().view(-1).split(size)) if remaining.any() else []
    # The unfinished part of a batch would round differently when resumed by itself. So chunks of
    # a size that the user chose are saved only whole, and resuming gives the same bits.
    whole = plan.job.batched and chunk_size is not None and chunk_size < len(starts)
    finished = _Results(len(starts), saved, bar_label, began, whole)
    try:
        for table, warnings in _run_chunks(plan.job, starts, chunks, n_jobs, finished):
            finished.add(table)
            for message in warnings:
                warn_once(message)
    finally:
        finished.close()
    return join(finished.tables)


def _default_chunk_size(plan: Plan, count: int, workers: int, saving: bool) -> int:
    size = min(plan.chunk_size, math.ceil(count / workers))
    if saving and workers > 1:
        return min(size, max(math.ceil(count / _SAVED_CHUNKS), plan.least_chunk))
    return size


def _run_numbered(
    job: Job, rows: Tensor, starts: Tensor, listen: Listener | None = None
) -> tuple[Table, list[str]]:
    """Run one chunk. Return its results, numbered by ``rows`` as in the study, and its warnings."""
    table, warnings = run_chunk(job, starts, listen)
    return numbered(table, rows), warnings


def _run_chunks(
    job: Job, starts: Tensor, chunks: list[Tensor], n_jobs: int | None, finished: _Results
) -> Iterator[tuple[Table, list[str]]]:
    """Yield each chunk's results and warnings as it ends.

    A chunk that runs in this process also reports to ``finished`` while it runs.
    """
    workers = joblib.effective_n_jobs(n_jobs)
    if workers == 1:
        for rows in chunks:
            yield _run_numbered(
                job.part(rows.numpy()), rows, starts[rows], partial(finished.on_progress, rows)
            )
        return
    try:
        parallel = joblib.Parallel(n_jobs, batch_size=1, return_as="generator_unordered")
        waves = [chunks]
    except ValueError:  # this backend can only return whole lists
        parallel = joblib.Parallel(n_jobs, batch_size=1)
        waves = [chunks[first : first + workers] for first in range(0, len(chunks), workers)]
    for wave in waves:
        tasks = ((job.part(rows.numpy()), rows.clone(), starts[rows]) for rows in wave)
        yield from parallel(joblib.delayed(_run_numbered)(*task) for task in tasks)
