"""The points that show where a success test drew its line."""

import torch
from torch import Tensor

from ..._batch.rows import Flag, column
from ..._loop.stopping import Goal
from ..._objectives.base import Objective
from ..storage.table import Table


class LastFailures:
    """A goal that keeps, for each start that passes it, the last point that did not."""

    def __init__(self, goal: Goal, x: Tensor) -> None:
        self._goal, self._last = goal, torch.empty_like(x)
        self._failed, self._passed = torch.zeros(2, len(x), dtype=torch.bool, device=x.device)

    def __call__(self, objective: Objective, x: Tensor) -> Flag:
        verdict, ids = self._goal(objective, x), objective.counters.ids
        ids = torch.zeros(1, dtype=torch.long, device=x.device) if ids is None else ids
        self._passed[ids] = passed = column(verdict, x).view(-1).bool()
        self._last[failing := ids[~passed]] = x[~passed]
        self._failed[failing] = True
        return verdict

    def columns(self) -> Table:
        rows = (self._failed & self._passed).nonzero().view(-1)
        return {"misses": self._last[rows].cpu(), "missed by": rows.cpu()}
