"""What the curves of a study tell: the cost of any target, and the best loss within any budget."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from ..._batch.rows import Column
from ..storage.curves import EVALUATIONS, LENGTHS, LOSSES

_DEFAULT_TARGETS = 51  # as in COCO
_PLOTTED_BUDGETS = 300
_QUARTILES = (0.25, 0.5, 0.75)


class Curves:
    """The kept points of all starts, and their ends. Inside, a lower loss is always better.

    ``final_loss`` is NaN for a start whose end is not finite. ``cut_short`` marks the starts that
    were stopped by the study's own test of success, and might have gone lower.
    """

    def __init__(
        self,
        label: str,
        columns: Mapping[str, Tensor],
        final_loss: Tensor,
        spent: Tensor,
        cut_short: Column,
        maximize: bool,
    ) -> None:
        self.label, self.sign, self.spent = label, -1 if maximize else 1, spent.numpy()
        numbers, lengths = np.arange(len(spent)), columns[LENGTHS].numpy()
        losses = self.sign * columns[LOSSES].numpy()
        self.first_losses = losses[(lengths.cumsum() - lengths)[lengths > 0]]
        # The end is a point too, since the verdict's Newton steps may have lowered the loss.
        self._start = np.concatenate((numbers.repeat(lengths), numbers))
        self._n_eval = np.concatenate((columns[EVALUATIONS].numpy(), self.spent))
        self._loss = np.concatenate((losses, self.sign * final_loss.numpy()))
        self.best = np.full(len(spent), math.inf)
        np.fmin.at(self.best, self._start, self._loss)
        self.hardest_known = float(self.best[cut_short].max(initial=-math.inf))

    def evaluations_to(self, target: float) -> Column:
        """Return the evaluations in which each start reached ``target``, or infinity."""
        if self.sign * target < self.hardest_known:
            raise ValueError(
                f"the target {target!r} is beyond what {self.label!r} can tell: its own test of "
                f"success stopped a start at a loss of {self.sign * self.hardest_known!r}. Ask for "
                "an easier target, or run the study without target_loss and success"
            )
        reached = self._loss <= self.sign * target
        needed = np.full(len(self.spent), math.inf)
        np.minimum.at(needed, self._start[reached], self._n_eval[reached].astype(float))
        return needed

    def quartiles(self) -> tuple[Column, Column]:
        """Return some budgets, and the ``[3, budgets]`` quartiles of the best loss within each.

        A start that has stopped keeps its best loss, and one without a finite loss ranks last. A
        quartile that falls between two starts is the worse of them.
        """
        budgets = np.unique(np.geomspace(1, self.spent.max(), _PLOTTED_BUDGETS).round())
        order = self._n_eval.argsort()
        ends = np.searchsorted(self._n_eval[order], budgets, side="right")
        best, rows = np.full(len(self.spent), math.inf), []
        for points in np.split(order, ends[:-1]):
            np.fmin.at(best, self._start[points], self._loss[points])
            rows.append(np.quantile(best, _QUARTILES, method="higher"))
        return budgets, self.sign * np.transpose(rows)


def checked_target(target: Any) -> float:
    """Return a target as a float, or refuse what is not one finite number."""
    try:
        value = math.nan if isinstance(target, str | bool) else float(target)
    except (TypeError, ValueError):
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"the target {target!r} is not allowed: it must be a finite loss")
    return value


def choose_targets(targets: Any, studies: Sequence[Curves], eps: float) -> list[float]:
    """Return the user's ``targets``, checked, or else a range that suits all these studies.

    The default targets lie above the best loss of any start, by gaps that fall geometrically from
    that of the median first loss. They end at ``√eps`` of that gap, where rounding takes over, or
    sooner, at the hardest target that every study can tell.
    """
    if targets is not None:
        if np.ndim(targets) != 1 or not len(targets):
            raise ValueError(f"targets={targets!r} is not allowed: pass a list of losses")
        return [checked_target(target) for target in targets]
    first_losses = np.concatenate([curves.first_losses for curves in studies])
    if not len(first_losses):
        raise ValueError("no start has a finite loss, so there are no default targets")
    best = min(curves.best.min() for curves in studies)
    hardest = max(curves.hardest_known for curves in studies)
    widest = np.median(first_losses) - best
    narrowest = max(hardest - best, math.sqrt(eps) * widest)
    gaps = np.geomspace(widest, narrowest, _DEFAULT_TARGETS) if widest > narrowest else np.zeros(1)
    return (studies[0].sign * np.maximum(best + gaps, hardest)).tolist()
