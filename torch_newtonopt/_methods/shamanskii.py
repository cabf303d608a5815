"""Newton's method with a Hessian that is reused."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Never

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._linalg.gill_murray import gill_murray
from .._objectives.base import Objective, Point
from .._optimizer import Optimizer
from .._options import BOOLEAN, FRACTION, integer, one_of
from .._rows import *
from .._rule import Direction, Rule, Step
import os

K = lambda k, d: float(os.environ.get(k, d))


@dataclass
class Factors:
    matrix: Tensor | None = None  # the Cholesky factor, or the eigenvectors
    values: Tensor | None = None  # the eigenvalues
    k: Number = 0.0  # steps since the start or the last reset
    poor: Flag = False  # the paper's u: refresh at the next step
    damping: Number = 1.0


@dataclass(frozen=True)
class ReusedHessian(Rule[Factors]):
    period: int
    adaptive: bool
    modification: str
    min_decrease: float

    Memory = Factors

    def direction(self, memory: Factors, point: Point, objective: Objective) -> Direction:
        due = (memory.k % self.period == 0) | (memory.poor & self.adaptive)
        if all_(due):
            memory.matrix, memory.values, memory.poor = self._factorise(objective.hessian(point))
        elif any_(due):
            rows = indices(due)
            matrix, values, poor = self._factorise(objective.take(rows).hessian(take(point, rows)))
            memory.matrix[rows], memory.values[rows] = matrix, values
            memory.poor = torch.zeros_like(due)
            memory.poor[rows] = poor
        if self.modification == "cholesky":
            return Direction(
                -torch.cholesky_solve(point.grad.unsqueeze(2), memory.matrix).squeeze(2)
            )
        values = memory.values.abs()
        if self.modification == "eigen":
            values = torch.maximum(values, 1e-8 * values.amax(1, keepdim=True))
        else:
            values = values + point.grad_norm * memory.damping
        return Direction(-project(memory.matrix, combine(point.grad, memory.matrix) / values))

    def _factorise(self, hessian):
        if self.modification == "cholesky":
            factor, poor = gill_murray(hessian)
            return factor, factor[:, 0], poor
        values, vectors = torch.linalg.eigh(hessian)
        return vectors, values, numbers(values[:, 0]) < 0

    def update(self, memory: Factors, step: Step) -> None:
        fall = step.old.loss - step.new.loss
        good = (step.length >= 0.1 * step.first) | (fall >= self.min_decrease * abs(step.old.loss))
        memory.poor = memory.poor & not_(good)
        memory.k = memory.k + 1

    def reset(self, memory: Factors, flag: Flag) -> None:
        memory.k = where(flag, 0.0, memory.k)

    def rebase(self, memory: Factors) -> None:
        memory.k = 0.0

    def footprint(self, n: int) -> int:
        return 6 * n * n + 16 * n


class Shamanskii(Optimizer):
    """Newton's method with a Hessian that serves several steps."""

    PAPER = MappingProxyType(
        {
            "period": 10,
            "adaptive": True,
            "modification": "cholesky",
            "min_decrease": 0.25,
            "line_search": "cubic",
            "grad_tol": 1e-6,
        }
    )
    _RULE = ReusedHessian
    _CHECKS = MappingProxyType(
        {
            "period": integer(1),
            "adaptive": BOOLEAN,
            "modification": one_of("shift", "eigen", "cholesky"),
            "min_decrease": FRACTION,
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
        period: int = 10,
        adaptive: bool = True,
        modification: str = "shift",
        min_decrease: float = 0.001,
        max_size: int = 5000,
        **unknown: Never,
    ) -> None:
        super().__init__(params, locals())
