"""Steepest descent, with or without momentum."""

from dataclasses import dataclass
from types import MappingProxyType

from torch import Tensor
from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from .._batch.rows import Flag, Number, add, dot, where
from .._loop.rule import Direction, Rule, Step
from .._objectives.base import Objective
from .._objectives.point import Point
from .._optim.optimizer import Optimizer
from .._optim.options import number
from .._optim.shared_options import SearchOptions


@dataclass
class SteepestDescentMemory:
    vector: Tensor | None = None  # the last direction
    weight: Number = 0.0  # its weight in the next one: the momentum, or zero after a cut step


@dataclass(frozen=True)
class SteepestDescentRule(Rule[SteepestDescentMemory]):
    momentum: float
    line_search: str | None

    Memory = SteepestDescentMemory
    sized = False

    def direction(
        self, memory: SteepestDescentMemory, point: Point, objective: Objective
    ) -> Direction:
        """Return ``−g + weight · d``, or ``−g`` where a guarded rule would not descend."""
        down = -point.grad
        if memory.vector is None:
            return Direction(down)
        vector = add(down, memory.weight, memory.vector)
        return Direction(where(dot(down, vector) > 0, vector, down) if self.guarded else vector)

    def update(self, memory: SteepestDescentMemory, step: Step) -> None:
        if self.momentum:
            memory.vector = step.vector
            memory.weight = where(step.length < step.first, 0.0, self.momentum)

    def reset(self, memory: SteepestDescentMemory, flag: Flag) -> None:
        memory.weight = where(flag, 0.0, memory.weight)

    @property
    def guarded(self) -> bool:
        """Whether directions must descend. A fixed step and Vogl's rule let momentum go uphill."""
        return self.line_search not in (None, "vogl")


class SteepestDescent(Optimizer):
    """Steepest descent, ``d ← −g + momentum · d``, as in the baselines of Vrahatis et al. (2000).

    The line search selects among them. The default, ``"two_sided"``, is its ALS, which finds its
    own step size. ``PAPER`` is its Algorithm 1, which halves from ``lr`` at every step. None takes
    the fixed step ``lr``, and ``"vogl"`` adapts that step by Vogl's rule.

    Args:
        momentum: The weight of the last direction. It is dropped after a step that had to be cut.

    Examples:
        >>> import torch, torch_newtonopt as no
        >>> options = dict(lr=0.1, momentum=0.5, line_search=None)
        >>> no.minimize(lambda x: x.cosh().sum(), [2, 1], no.SteepestDescent, **options).success
        True
    """

    PAPER = MappingProxyType({"line_search": "armijo", "decrease": 0.5, "grad_tol": 1e-4})
    _RULE = SteepestDescentRule
    _CHECKS = MappingProxyType({"momentum": number("at least 0 and below 1", lambda v: 0 <= v < 1)})

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        line_search: str | None = "two_sided",
        momentum: float = 0.0,
        **shared: Unpack[SearchOptions],
    ) -> None:
        super().__init__(params, locals())
