"""LQN: a quasi-Newton method in O(n) memory, whose eigenvectors are the Hartley basis.

The updates and directions that it shares with LkQN are in ``structured.py``.
"""

from dataclasses import dataclass
from types import MappingProxyType

from torch import Tensor
from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from .._linalg.algebras import hartley
from .._optim.optimizer import Optimizer
from .._optim.options import BOOLEAN
from .._optim.shared_options import SearchOptions
from .structured import StructuredMemory, StructuredRule


@dataclass(frozen=True)
class LQNRule(StructuredRule):
    def into_basis(self, memory: StructuredMemory, v: Tensor) -> Tensor:
        return hartley(v)

    def from_basis(self, memory: StructuredMemory, v: Tensor) -> Tensor:
        return hartley(v)


class LQN(Optimizer):
    """BFGS in O(n) memory and O(n log n) time, on matrices that the Hartley transform diagonalises.

    With ``A = U diag(z) Uᵀ``, each step sets ``z ← z + (Uᵀy)²/sᵀy − (z∘Uᵀs)²/sᵀAs``, the best fit
    to its BFGS update (Di Fiore, Fanelli and Zellini, Numer. Linear Algebra Appl. 12, 2005).

    ``PAPER`` starts from the identity and searches for the weak Wolfe conditions; the paper stops
    at a loss, so add ``target_loss``. The defaults scale the start to the loss, and interpolate for
    the strong conditions, which takes fewer evaluations.

    Args:
        secant: Step with the BFGS update of ``A`` itself, rather than with its fit.
        scaled: Take a first step of unit length, then start from ``(yᵀy/sᵀy) I``; shorten the
            first trial by as much as recent ones overshot; and hold still the parameters that have
            no gradient, which the transform would move.

    Examples:
        >>> import torch, torch_newtonopt as no
        >>> no.minimize(lambda x: (x - 3).cosh().sum(), [0, 1], no.LQN).success
        True
    """

    PAPER = MappingProxyType(
        {"secant": True, "scaled": False, "line_search": "wolfe", "grad_tol": 0.0}
    )
    _RULE = LQNRule
    _CHECKS = MappingProxyType({"secant": BOOLEAN, "scaled": BOOLEAN})

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        line_search: str | None = "strong_wolfe",
        secant: bool = True,
        scaled: bool = True,
        **shared: Unpack[SearchOptions],
    ) -> None:
        super().__init__(params, locals())
