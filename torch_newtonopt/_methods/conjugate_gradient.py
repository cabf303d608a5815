"""The nonlinear conjugate gradient methods of Fletcher–Reeves and Polak–Ribière."""

from dataclasses import dataclass
from types import MappingProxyType

from torch import Tensor
from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from .._batch.rows import (
    Flag,
    Number,
    add,
    clamp,
    divide,
    dot,
    finite,
    magnitude,
    measure,
    positive,
    where,
)
from .._loop.rule import Direction, Rule, Step, steepest
from .._objectives.base import Objective
from .._objectives.point import Point
from .._optim.optimizer import Optimizer
from .._optim.options import one_of
from .._optim.shared_options import SearchOptions


@dataclass
class ConjugateGradientMemory:
    vector: Tensor | None = None  # the last direction
    beta: Number = 0.0  # its weight in the next one
    curvature: Number = 0.0  # |sᵀy|/sᵀs of the last step; zero before the first


@dataclass(frozen=True)
class ConjugateGradientRule(Rule[ConjugateGradientMemory]):
    formula: str

    Memory = ConjugateGradientMemory

    def direction(
        self, memory: ConjugateGradientMemory, point: Point, objective: Objective
    ) -> Direction:
        """Return ``d = −g + β d``, or ``−g`` where that does not descend.

        The first trial is ``−gᵀd / (c dᵀd)``: the minimum along ``d`` if the curvature ``c`` of the
        last step still holds.
        """
        if memory.vector is None:
            return steepest(point)
        down = -point.grad
        vector = add(down, memory.beta, memory.vector)
        descent = dot(down, vector)
        usable = positive(descent)
        vector = where(usable, vector, down)
        descent = where(usable, descent, point.grad_norm * point.grad_norm)
        length = divide(descent, memory.curvature * dot(vector, vector))
        return Direction(vector, where(positive(length), length, divide(1.0, point.grad_norm)))

    def update(self, memory: ConjugateGradientMemory, step: Step) -> None:
        """Store the step's direction and curvature, and ``β`` for the new gradient ``g₊``.

        Fletcher–Reeves has ``β = g₊ᵀg₊/gᵀg``, and Polak–Ribière has ``β = g₊ᵀ(g₊ − g)/gᵀg``.
        """
        old, new = step.old, step.new
        old_square = old.grad_norm * old.grad_norm
        beta = fletcher_reeves = divide(new.grad_norm * new.grad_norm, old_square)
        if self.formula != "fr":
            beta = divide(dot(new.grad, new.grad - old.grad), old_square)
        if self.formula == "pr-fr":
            beta = clamp(beta, -fletcher_reeves, fletcher_reeves)
        memory.vector, memory.beta = step.vector, where(finite(beta), beta, 0.0)
        slope, size = measure((new.grad, step.vector), (step.vector, step.vector))
        memory.curvature = divide(magnitude(slope - step.slope), step.length * size)

    def reset(self, memory: ConjugateGradientMemory, flag: Flag) -> None:
        memory.beta = where(flag, 0.0, memory.beta)
        memory.curvature = where(flag, 0.0, memory.curvature)

    def rebase(self, memory: ConjugateGradientMemory) -> None:
        memory.beta = 0.0


class ConjugateGradient(Optimizer):
    """Nonlinear conjugate gradients: ``d ← −g + β d``, or ``−g`` if that does not descend.

    ``PAPER`` is the baseline of Vrahatis et al. (2000), on the two-sided Armijo search. The
    defaults search for the strong Wolfe conditions with ``σ = 0.1``, which conjugacy relies on.

    Args:
        formula: ``"fr"`` (Fletcher–Reeves), ``"pr"`` (Polak–Ribière), or ``"pr-fr"``, which is
            the second clamped to ± the first.

    Examples:
        >>> import torch, torch_newtonopt as no
        >>> no.minimize(lambda x: (x - 3).cosh().sum(), [0, 1], no.ConjugateGradient).success
        True
    """

    PAPER = MappingProxyType({"formula": "pr-fr", "line_search": "two_sided", "grad_tol": 1e-4})
    _RULE = ConjugateGradientRule
    _CHECKS = MappingProxyType({"formula": one_of("pr-fr", "pr", "fr")})
    _CURVATURE = 0.1

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        line_search: str | None = "strong_wolfe",
        formula: str = "pr-fr",
        **shared: Unpack[SearchOptions],
    ) -> None:
        super().__init__(params, locals())
