"""Hands chunks to this process or to joblib's workers."""

from collections.abc import Callable, Iterator

import joblib
from torch import Tensor

from .chunks import Job
from .table import Table


def _work(
    job: Job, rows: Tensor, starts: Tensor, finished: Callable[[int], None] | None = None
) -> tuple[Table, str | None]:
    table, reason = job.run(starts, finished)
    return {**table, "start": rows}, reason


def run_chunks(
    job: Job,
    starts: Tensor,
    chunks: list[Tensor],
    n_jobs: int | None,
    finished: Callable[[int], None],
) -> Iterator[tuple[Table, str | None]]:
    """Each chunk's results as it ends. Only a chunk in this process reports ``finished`` starts."""
    workers = joblib.effective_n_jobs(n_jobs)
    if workers == 1:
        for rows in chunks:
            yield _work(job, rows, starts[rows], finished)
        return
    try:
        parallel = joblib.Parallel(n_jobs, batch_size=1, return_as="generator_unordered")
        waves = [chunks]
    except ValueError:  # this backend can only return whole lists
        parallel = joblib.Parallel(n_jobs, batch_size=1)
        waves = [chunks[first : first + workers] for first in range(0, len(chunks), workers)]
    for wave in waves:
        yield from parallel(joblib.delayed(_work)(job, rows.clone(), starts[rows]) for rows in wave)
