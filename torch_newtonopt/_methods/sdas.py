"""Steepest descent with a step size from a local Lipschitz estimate."""

from dataclasses import dataclass
from types import MappingProxyType

from torch import Tensor
from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from .._batch.rows import Flag, Number, divide, measure, positive, where
from .._loop.rule import Direction, Rule, Step
from .._objectives.base import Objective
from .._objectives.point import Point
from .._optim.optimizer import Optimizer
from .._optim.options import POSITIVE
from .._optim.shared_options import SearchOptions


@dataclass
class SDASMemory:
    size: Number = 0.0  # ‖s‖/‖y‖; zero where it is undefined
    shares: Tensor | None = None  # GDAM's step for each coordinate, as a multiple of size


@dataclass(frozen=True)
class SDASRule(Rule[SDASMemory]):
    relaxation: float
    initial_step: float | None

    Memory = SDASMemory

    def direction(self, memory: SDASMemory, point: Point, objective: Objective) -> Direction:
        """Return ``−g`` with the length ``ω ‖s‖/‖y‖``, or the initial step without an estimate."""
        known, down = memory.size > 0, -point.grad
        initial = self.initial_step or divide(1.0, point.grad_norm)
        vector = down if memory.shares is None else where(known, down * memory.shares, down)
        return Direction(vector, where(known, self.relaxation * memory.size, initial))

    def update(self, memory: SDASMemory, step: Step) -> None:
        self.estimate(memory, *step.pair())

    def estimate(self, memory: SDASMemory, s: Tensor, y: Tensor) -> None:
        """Store ``‖s‖/‖y‖`` for the changes ``s`` of the point and ``y`` of the gradient."""
        size = divide(*measure(s, y))
        memory.size = where(positive(size), size, 0.0)

    def reset(self, memory: SDASMemory, flag: Flag) -> None:
        memory.size = where(flag, 0.0, memory.size)


class SDAS(Optimizer):
    """Steepest descent with the step ``ω ‖s‖/‖y‖``, the inverse of a local Lipschitz constant.

    ``s`` and ``y`` are the last changes of the point and the gradient (Vrahatis, Androulakis,
    Lambrinos and Magoulas, 2000). With a line search this is the paper's SDAS-2; with
    ``line_search=None``, its plain SDAS.

    ``PAPER`` has ``ω = ½`` and the two-sided Armijo search. The defaults take ``ω = 1`` under the
    nonmonotone search, which lets nearly every step stand, and a first step of unit length, which
    does not saturate a network's units.

    Args:
        relaxation: The factor ``ω`` of the step size.
        initial_step: The step size where there is no estimate. None means ``1/‖g‖``.

    Examples:
        >>> import torch, torch_newtonopt as no
        >>> no.minimize(lambda x: (x - 3).cosh().sum(), [0, 1], no.SDAS).success
        True
    """

    PAPER = MappingProxyType(
        {"relaxation": 0.5, "initial_step": 0.01, "line_search": "two_sided", "grad_tol": 1e-4}
    )
    _RULE = SDASRule
    _CHECKS = MappingProxyType({"relaxation": POSITIVE, "initial_step": POSITIVE.or_none()})

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        line_search: str | None = "nonmonotone",
        relaxation: float = 1.0,
        initial_step: float | None = None,
        **shared: Unpack[SearchOptions],
    ) -> None:
        super().__init__(params, locals())
