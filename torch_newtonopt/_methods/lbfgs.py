"""Limited-memory BFGS. Its pairs and its two-loop recursion are in ``_linalg/history.py``."""

from dataclasses import dataclass
from types import MappingProxyType

from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from .._batch.rows import Flag, Number, divide, measure, positive, where
from .._linalg.history import History, most_slots
from .._loop.rule import Direction, Rule, Step
from .._objectives.base import Objective
from .._objectives.point import Point
from .._optim.optimizer import Optimizer
from .._optim.options import integer
from .._optim.shared_options import SearchOptions


@dataclass
class LBFGSMemory(History):
    gamma: Number = 0.0  # sᵀy/yᵀy of the last valid pair; zero before the first


@dataclass(frozen=True)
class LBFGSRule(Rule[LBFGSMemory]):
    history_size: int
    max_iter: int

    Memory = LBFGSMemory

    def direction(self, memory: LBFGSMemory, point: Point, objective: Objective) -> Direction:
        """Return ``d = −Hg``, which is a unit step down the gradient before the first pair."""
        gamma = where(memory.gamma > 0, memory.gamma, divide(1.0, point.grad_norm))
        return Direction(memory.apply(point.grad, gamma).neg_())

    def update(self, memory: LBFGSMemory, step: Step) -> None:
        s, y = step.pair()
        sy, yy = measure((s, y), (y, y))
        valid = step.has_curvature(sy) & positive(gamma := divide(sy, yy))
        memory.gamma = where(valid, gamma, memory.gamma)
        memory.push(self.history_size, s, y, sy, valid)

    def reset(self, memory: LBFGSMemory, flag: Flag) -> None:
        memory.clear(flag)
        memory.gamma = where(flag, 0.0, memory.gamma)

    def footprint(self, n: int) -> int:
        pairs = most_slots(self.history_size, self.max_iter)
        return (16 + 2 * pairs) * n + pairs**2


class LBFGS(Optimizer):
    """Limited-memory BFGS: the updates of the latest steps, applied to ``(sᵀy/yᵀy) I``.

    A step takes the same few tensor operations for any history size. ``PAPER`` is the baseline
    of Di Fiore et al. (2005), with its smallest history; add ``target_loss``.

    Args:
        history_size: The number of pairs kept. Each takes two vectors. A long history is
            allocated as it fills.

    Examples:
        >>> import torch, torch_newtonopt as no
        >>> no.minimize(lambda x: (x - 3).cosh().sum(), [0, 1], no.LBFGS).success
        True
    """

    PAPER = MappingProxyType({"history_size": 13, "line_search": "wolfe", "grad_tol": 0.0})
    _RULE = LBFGSRule
    _CHECKS = MappingProxyType({"history_size": integer(1)})

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        line_search: str | None = "strong_wolfe",
        history_size: int = 20,
        **shared: Unpack[SearchOptions],
    ) -> None:
        super().__init__(params, locals())
