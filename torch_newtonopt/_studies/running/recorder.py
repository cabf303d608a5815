"""Records each start's best loss so far against its evaluations, in bounded memory.

The recorder sees the points at which ``target_loss`` is tested, so a curve tells where a run with
any other target would have stopped. It keeps those that lower the best loss. The counts of
evaluations are divided into cells ``[1.05ᵏ, 1.05ᵏ⁺¹)``, and only the last point of each cell stays.
So every kept point is a true one, a dropped point has a better one less than 5% later, and a curve
has at most about 100 points after a thousand evaluations and 240 after a million.
"""

import math

import numpy as np
import torch

from ..._batch.rows import Column, for_each
from ..._objectives.base import Objective
from ..._objectives.point import Point
from ..storage.curves import EVALUATIONS, LENGTHS, LOSSES
from ..storage.table import Table

_CELL_RATIO = 1.05
_NEW_POINTS_PER_START = 128  # how many may gather before the points are thinned again

Points = tuple[Column, Column, Column]  # flat arrays: the start, n_eval, and the minimized loss


class Recorder:
    """The curves of one run of ``count`` starts. Call it with each point that the run accepts."""

    def __init__(self, count: int) -> None:
        self._best = np.full(count, math.inf)
        self._iteration = 0.0  # of a run of one start
        self._forget()

    def _forget(self) -> None:
        self._best[:] = math.inf
        self._log: list[Points] = [(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))]
        self._singles: list[tuple[int, float, float]] = []  # later than all that is in the log
        self._new_points = 0

    def __call__(self, objective: Objective, point: Point) -> None:
        counters = objective.counters
        if counters.ids is None:
            # The driver takes back the iterations on compiled code that a real call has refuted.
            if counters.counts["n_iter"] < self._iteration:
                self._forget()
            self._iteration = counters.counts["n_iter"]
        n_eval = counters.get("n_eval")
        if isinstance(n_eval, np.ndarray):
            assert counters.ids is not None
            self._add_batch(counters.ids, n_eval[:, 0], point)
        else:
            self._add_single(0 if counters.ids is None else counters.ids[0], n_eval, point)
        if self._new_points > _NEW_POINTS_PER_START * len(self._best):
            self._thin()

    def _add_single(self, start: int, n_eval: float, point: Point) -> None:
        """Do what ``_add_batch`` does without arrays, whose fixed cost would slow a loop."""
        loss = float(point.loss)
        if loss < self._best[start] and math.isfinite(loss + point.grad_norm):
            self._best[start] = loss
            self._singles.append((start, n_eval, loss))
            self._new_points += 1

    def _add_batch(self, starts: Column, n_eval: Column, point: Point) -> None:
        self._log_singles()
        loss = for_each(point.loss, len(starts))
        defined = np.isfinite(loss + point.grad_norm)[:, 0]
        rows = np.flatnonzero(defined & (loss[:, 0] < self._best[starts]))
        starts, loss = starts[rows], loss[rows, 0]
        self._best[starts] = loss
        self._log.append((starts, n_eval[rows], loss))
        self._new_points += len(rows) + 1  # an empty entry takes memory too

    def _log_singles(self) -> None:
        if self._singles:
            starts, n_eval, loss = map(np.array, zip(*self._singles, strict=True))
            self._log.append((starts, n_eval, loss))
            self._singles = []

    def _thin(self) -> Points:
        """Keep only the last point of each start in each cell, and return those, start by start."""
        self._log_singles()
        starts, n_eval, loss = map(np.concatenate, zip(*self._log, strict=True))
        order = np.argsort(starts, kind="stable")
        cells = np.floor(np.log(n_eval[order]) / math.log(_CELL_RATIO))
        last = (np.diff(starts[order], append=-1) != 0) | (np.diff(cells, append=-1) != 0)
        kept = order[last]
        self._log, self._new_points = [(starts[kept], n_eval[kept], loss[kept])], 0
        return self._log[0]

    def columns(self, maximize: bool) -> Table:
        """Return the curves so far, as the columns of a table with a row for every start."""
        starts, n_eval, loss = self._thin()
        lengths = np.bincount(starts, minlength=len(self._best))
        columns = {LENGTHS: lengths, EVALUATIONS: n_eval, LOSSES: -loss if maximize else loss}
        return {name: torch.from_numpy(values) for name, values in columns.items()}
