"""LkQN: a quasi-Newton method in O(n) memory, whose eigenvectors adapt to the latest step.

The updates and directions that it shares with LQN are in ``structured.py``.
"""

from dataclasses import dataclass
from types import MappingProxyType

from torch import Tensor
from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from .._batch.rows import Flag, Number, all_, any_, flags, inner, mask, not_
from .._linalg.algebras import adaptive_basis, reflect, reflected_diagonal, updated_diagonal
from .._optim.optimizer import Optimizer
from .._optim.options import BOOLEAN, one_of
from .._optim.shared_options import SearchOptions
from .structured import Fit, StructuredMemory, StructuredRule, choose_reflectors


@dataclass(frozen=True)
class LkQNRule(StructuredRule):
    """The rule for ``A = U diag(z) Uᵀ`` where ``U`` is two Householder reflections."""

    algorithm: int | str

    def into_basis(self, memory: StructuredMemory, v: Tensor) -> Tensor:
        return reflect(v, memory.reflectors)

    def from_basis(self, memory: StructuredMemory, v: Tensor) -> Tensor:
        return reflect(v, memory.reflectors[::-1])

    def fit(self, memory: StructuredMemory, z: Tensor, s: Tensor, y: Tensor, sy: Number) -> Fit:
        """Return the reflectors and the ``z`` of the next matrix, in the basis of ``s`` and ``y``.

        Algorithm 1 has ``z = Uᵀy / Uᵀs``. Algorithm 2 has ``z = diag(UᵀBU)``, where ``B`` is the
        BFGS update of ``A``. The modified Algorithm 2 keeps the old ``U`` while ``Uᵀy / Uᵀs > 0``.
        """
        pair = s, y, sy, memory.s_norm, memory.y_norm
        if self.algorithm == 1:
            return adaptive_basis(*pair, self.scaled)
        old_s = self.into_basis(memory, s)
        keep_basis: Flag = False
        if self.algorithm == "modified":
            keep_basis = flags((self.into_basis(memory, y) / old_s > 0).all(1))
            if all_(keep_basis):
                return super().fit(memory, z, s, y, sy)
        reflectors, _ = adaptive_basis(*pair, self.scaled)
        if any_(keep_basis):
            reflectors = choose_reflectors(mask(not_(keep_basis), s), reflectors, memory.reflectors)
        old_to_new = [*memory.reflectors[::-1], *reflectors]
        a_s = z * old_s
        return reflectors, updated_diagonal(
            reflected_diagonal(z, old_to_new),
            reflect(y, reflectors),
            sy,
            reflect(a_s, old_to_new),
            inner(old_s, a_s),
        )


class LkQN(Optimizer):
    """BFGS in O(n) memory and time, on matrices whose eigenvectors follow the latest step.

    ``A = U diag(z) Uᵀ``, where ``U`` is two reflections chosen so that some ``z > 0`` gives
    ``A s = y`` (Di Fiore, Fanelli and Zellini, Numer. Linear Algebra Appl. 12, 2005).

    ``PAPER`` is Algorithm 1 with direction (I), from the identity, with the weak Wolfe conditions;
    the paper stops at a loss, so add ``target_loss``. The defaults make the method independent of
    the scale of the loss, and interpolate for the strong conditions.

    Args:
        algorithm: 1 takes the ``z`` that solves the secant equation. 2 takes the best fit to the
            BFGS update. ``"modified"`` is 2, keeping ``U`` while a positive solution exists in it.
        secant: Step with the BFGS update of the previous ``A`` (direction I), rather than with the
            new ``A`` (direction II of Algorithm 1; the non-secant form of Algorithm 2).
        scaled: Take a first step of unit length, start from ``(yᵀy/sᵀy) I``, and build ``U`` from
            ``s`` and ``y`` scaled to equal lengths; shorten the first trial by as much as recent
            ones overshot; and hold still the parameters that have no gradient, which the
            reflections would move.

    Examples:
        >>> import torch, torch_newtonopt as no
        >>> no.minimize(lambda x: (x - 3).cosh().sum(), [0, 1], no.LkQN).success
        True
    """

    PAPER = MappingProxyType(
        {"algorithm": 1, "secant": True, "scaled": False, "line_search": "wolfe", "grad_tol": 0.0}
    )
    _RULE = LkQNRule
    _CHECKS = MappingProxyType(
        {"algorithm": one_of(1, 2, "modified"), "secant": BOOLEAN, "scaled": BOOLEAN}
    )

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        line_search: str | None = "strong_wolfe",
        algorithm: int | str = 1,
        secant: bool = True,
        scaled: bool = True,
        **shared: Unpack[SearchOptions],
    ) -> None:
        super().__init__(params, locals())
