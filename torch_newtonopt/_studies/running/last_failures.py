"""The points that show where a success test drew its line."""

import numpy as np
import torch
from torch import Tensor

from ..._batch.records import take
from ..._batch.rows import Flag, for_each, index, indices
from ..._loop.stopping import Goal
from ..._objectives.base import Objective
from ..storage.table import Table


class LastFailures:
    """A goal that keeps, for each start that passes it, the last point that did not."""

    def __init__(self, goal: Goal, x: Tensor) -> None:
        self._goal, self._last = goal, torch.empty_like(x)
        self._failed, self._passed = np.zeros((2, len(x)), bool)

    def __call__(self, objective: Objective, x: Tensor) -> Flag:
        verdict, ids = self._goal(objective, x), objective.counters.ids
        ids = np.arange(1) if ids is None else ids
        self._passed[ids] = passed = for_each(verdict, len(x))[:, 0]
        self._last[index(failing := ids[~passed], x)] = take(x, indices(~passed))
        self._failed[failing] = True
        return verdict

    def columns(self) -> Table:
        rows = indices(self._failed & self._passed)
        return {"misses": take(self._last, rows).cpu(), "missed by": torch.from_numpy(rows)}
