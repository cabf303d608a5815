"""Newton's method with the Hessian shifted by the gradient norm."""

from collections.abc import Callable
from dataclasses import dataclass
from types import MappingProxyType
from typing import Never

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._objectives.base import Objective, Point
from .._optimizer import Optimizer
from .._options import BOOLEAN, Check, integer
from .._rows import *
from .._rule import Direction, Rule, Step

Shift = str | Callable[[Tensor], Tensor | float] | None


@dataclass
class Damping:
    factor: Number = 1.0


@dataclass(frozen=True)
class ShiftedHessian(Rule[Damping]):
    shift: Shift
    adaptive: bool

    Memory = Damping

    def direction(self, memory: Damping, point: Point, objective: Objective) -> Direction:
        matrix = objective.hessian(point)
        if self.shift is not None:
            matrix.diagonal(dim1=1, dim2=2).add_(point.grad_norm)
        vector = -torch.linalg.solve_ex(matrix, point.grad)[0]
        if self.shift is not None and self.adaptive:
            low = torch.linalg.eigvalsh(matrix)[:, :1]
            matrix.diagonal(dim1=1, dim2=2).add_(-2 * low.clamp_max(0))
            vector = -torch.linalg.solve_ex(matrix, point.grad)[0]
        return Direction(vector)

    @property
    def guarded(self) -> bool:
        return self.shift is not None and self.adaptive


class RegularizedNewton(Optimizer):
    """Newton's method with the Hessian shifted by the gradient norm."""

    PAPER = MappingProxyType(
        {
            "shift": "gradient",
            "adaptive": False,
            "line_search": "armijo",
            "decrease": 0.5,
            "grad_tol": 1e-5,
        }
    )
    _RULE = ShiftedHessian
    _CHECKS = MappingProxyType(
        {
            "shift": Check(
                "'gradient', a function of x, or None",
                lambda value: value is None or value == "gradient" or callable(value),
            ),
            "adaptive": BOOLEAN,
            "max_size": integer(1),
        }
    )

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        max_iter: int = 20,
        max_eval: int | None = None,
        grad_tol: float | None = None,
        target_loss: float | None = None,
        line_search: str | None = "armijo",
        decrease: float | None = None,
        weight_decay: float = 0.0,
        shift: Shift = "gradient",
        adaptive: bool = True,
        max_size: int = 5000,
        **unknown: Never,
    ) -> None:
        super().__init__(params, locals())
