"""Newton's method with a Hessian that is reused."""

from dataclasses import dataclass
from functools import partial
from types import MappingProxyType
from typing import Never

from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._linalg.definite import reflected, shifted, solve
from .._linalg.gill_murray import gill_murray
from .._linalg.history import History
from .._objectives.base import Objective, Point
from .._objectives.curvature import Curvature
from .._optimizer import Optimizer
from .._options import BOOLEAN, FRACTION, integer, one_of
from .._records import take
from .._rows import Flag, Number, all_, any_, indices, magnitude, not_, where
from .._rule import Direction, Rule, Step
from .regularized_newton import adapt_damping

_MOST_PAIRS = 100


@dataclass
class Factor(History):
    """The factor of the last Hessian, and the pairs since then."""

    factor: Tensor | None = None
    k: Number = 0.0  # steps since the start or the last reset
    poor: Flag = False  # the paper's u: the Hessian was much modified, and has not proved itself
    damping: Number = 1.0


@dataclass(frozen=True)
class ReusedHessian(Rule[Factor]):
    period: int
    adaptive: bool
    modification: str
    min_decrease: float
    secant: bool

    Memory = Factor
    evaluates = True

    def direction(self, memory: Factor, point: Point, objective: Objective) -> Direction:
        due = (memory.k % self.period == 0) | (memory.poor & self.adaptive)
        if memory.factor is None or all_(due):
            memory.factor, memory.poor = self._factorise(objective, point, memory.damping)
            memory.clear(True)
        elif isinstance(due, Tensor) and any_(due):
            rows = indices(due)
            part = objective.take(rows), take(point, rows), take(memory.damping, rows)
            poor = due & False | memory.poor
            memory.factor[rows], poor[rows] = self._factorise(*part)
            memory.poor = poor
            memory.clear(due)
        return Direction(-memory.apply(point.grad, partial(solve, memory.factor)))

    def _factorise(
        self, objective: Objective, point: Point, damping: Number
    ) -> tuple[Tensor, Flag]:
        hessian = Curvature(objective, point).hessian()
        if self.modification == "shift":
            return shifted(hessian, damping * point.grad_norm)
        return reflected(hessian) if self.modification == "eigen" else gill_murray(hessian)

    def update(self, memory: Factor, step: Step) -> None:
        fall = step.old.loss - step.new.loss
        good = (step.length >= 0.1 * step.first) | (
            fall >= self.min_decrease * magnitude(step.old.loss)
        )
        memory.poor = memory.poor & not_(good)
        on_schedule = memory.k % self.period == 0
        if any_(on_schedule):
            memory.damping = where(on_schedule, adapt_damping(memory.damping, step), memory.damping)
        memory.k = memory.k + 1
        if self.secant and self.period > 1:
            memory.push(min(self.period - 1, _MOST_PAIRS), *step.curvature_pair())

    def reset(self, memory: Factor, flag: Flag) -> None:
        memory.k, memory.damping = where(flag, 0.0, memory.k), where(flag, 1.0, memory.damping)

    def rebase(self, memory: Factor) -> None:
        memory.k = 0.0

    def footprint(self, n: int) -> int:
        return 7 * n * n + (16 + 2 * min(self.period, _MOST_PAIRS)) * n


class Shamanskii(Optimizer):
    """Newton's method with one factorised Hessian for several steps.

    The direction solves ``Ĥ d = −g``, where ``Ĥ`` is the Hessian made positive definite. It is
    renewed every ``period`` steps, and sooner when a much modified one gives a poor step
    (Lampariello and Sciandrone, JOTA 111, 2001).

    ``PAPER`` modifies by Gill and Murray's factorisation, whose directions on a network are huge
    and need some 25 halvings each. The defaults shift the Hessian as ``RegularizedNewton`` does,
    correct the old factor with BFGS updates, and search for the strong Wolfe conditions.

    Args:
        period: The most steps that one Hessian serves. 1 is Newton's method.
        adaptive: Renew a much modified Hessian unless a step with it was long or lowered the loss
            by ``min_decrease`` of itself.
        modification: ``"shift"`` adds a multiple of the identity, ``"eigen"`` takes the magnitudes
            of the eigenvalues, and ``"cholesky"`` is Gill and Murray's.
        min_decrease: The paper's ``c_f``.
        secant: Apply the BFGS updates of the steps since the last Hessian.
        max_size: The most parameters for which the dense Hessian is formed.

    Example:
        >>> import torch, torch_newtonopt as no
        >>> w = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        >>> optimizer = no.Shamanskii([w])
        >>> def closure():
        ...     optimizer.zero_grad()
        ...     loss = (w.exp() - 2).square().sum()
        ...     loss.backward()
        ...     return loss
        >>> optimizer.step(closure).item()
        2.0
        >>> print(optimizer.result.status)
        converged
    """

    PAPER = MappingProxyType(
        {
            "period": 10,
            "adaptive": True,
            "modification": "cholesky",
            "min_decrease": 0.25,
            "secant": False,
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
            "secant": BOOLEAN,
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
        loss_tol: float = 0.0,
        target_loss: float | None = None,
        line_search: str | None = "strong_wolfe",
        decrease: float | None = None,
        weight_decay: float = 0.0,
        period: int = 10,
        adaptive: bool = True,
        modification: str = "shift",
        min_decrease: float = 0.001,
        secant: bool = True,
        max_size: int = 5000,
        **unknown: Never,
    ) -> None:
        super().__init__(params, locals())
