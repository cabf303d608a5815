"""Records the last point at which each start failed the success test, for a checkpoint.

A resumed study tries its test on these points. If one of them now passes, the test has become
looser, and the stored starts would have stopped sooner.
"""

import numpy as np
import torch
from torch import Tensor

from ..._batch.records import take
from ..._batch.rows import Flag, for_each, index, indices
from ..._loop.stopping import Goal
from ..._objectives.base import Objective
from ..storage.table import Table


class LastFailures:
    """Wraps a success test, and remembers each start's last point that failed it."""

    def __init__(self, goal: Goal, x: Tensor) -> None:
        self._goal = goal
        self._last = torch.empty_like(x)
        self._failed, self._passed = np.zeros((2, len(x)), bool)

    def __call__(self, objective: Objective, x: Tensor) -> Flag:
        flags = self._goal(objective, x)
        passed = for_each(flags, len(x))[:, 0]
        # The rows of x are the starts that still run, and ids are their rows in the first batch.
        ids = np.arange(1) if objective.counters.ids is None else objective.counters.ids
        self._passed[ids] = passed
        self._failed[ids[~passed]] = True
        self._last[index(ids[~passed], x)] = take(x, indices(~passed))
        return flags

    def columns(self) -> Table:
        """Return the last failures of the starts that later passed, and those starts' rows."""
        rows = indices(self._failed & self._passed)
        return {"misses": take(self._last, rows).cpu(), "missed by": torch.from_numpy(rows)}
