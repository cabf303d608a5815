"""Newton's method with the Hessian shifted by the gradient norm.

M. Hendrata and P. K. Subramanian, "Some remarks on Newton's algorithm", IJPAM 63, 2010.
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import MappingProxyType

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from .._batch.rows import Flag, Number, clamp, column, divide, where
from .._curvature.hessians import Curvature
from .._linalg import kernels
from .._linalg.definite import shifted_factor, solve
from .._loop.rule import Direction, Rule, Step
from .._objectives.base import Objective
from .._objectives.point import Point
from .._optim.optimizer import Optimizer
from .._optim.options import BOOLEAN, Check, integer
from .._optim.shared_options import SearchOptions

_DAMPING_RANGE = (1e-30, 1e30)  # well within what float32 can hold
Shift = str | Callable[[Tensor], Tensor | float] | None


def adapt_damping(damping: Number, step: Step) -> Number:
    """Return the next multiple of ``‖g‖`` in the shift, from the outcome of the line search.

    It doubles if the first trial was cut. Otherwise it halves, and is also divided by the factor by
    which the search has lengthened the step.
    """
    share = divide(step.length, step.first)
    return clamp(damping * where(share >= 1, divide(0.5, share), 2.0), *_DAMPING_RANGE)


@dataclass
class RegularizedNewtonMemory:
    damping: Number = 1.0  # the shift is this multiple of ‖g‖


@dataclass(frozen=True)
class RegularizedNewtonRule(Rule[RegularizedNewtonMemory]):
    shift: Shift
    adaptive: bool

    Memory = RegularizedNewtonMemory
    evaluates = True

    def direction(
        self, memory: RegularizedNewtonMemory, point: Point, objective: Objective
    ) -> Direction:
        """Return the solution ``d`` of ``(H + E) d = −g``, for the shift ``E``.

        If the rule is ``guarded``, ``E`` is raised until the matrix is positive definite.
        """
        matrix = Curvature(objective, point).hessian()
        shift: Number = 0.0
        if callable(self.shift):
            matrix += torch.stack([_as_matrix(self.shift(x.clone()), x) for x in point.x])
        elif self.shift is not None:
            shift = memory.damping * point.grad_norm
        if self.guarded:
            factor, _ = shifted_factor(matrix, shift)
            return Direction(-solve(factor, point.grad))
        matrix.diagonal(dim1=1, dim2=2).add_(column(shift, matrix))
        return Direction(-kernels.solve_ex(matrix, point.grad.unsqueeze(2))[0].squeeze(2))

    def update(self, memory: RegularizedNewtonMemory, step: Step) -> None:
        if self.adaptive:
            memory.damping = adapt_damping(memory.damping, step)

    def reset(self, memory: RegularizedNewtonMemory, flag: Flag) -> None:
        memory.damping = where(flag, 1.0, memory.damping)

    def footprint(self, n: int) -> int:
        return 6 * n * n + 16 * n

    @property
    def guarded(self) -> bool:
        return self.adaptive and self.shift is not None


def _as_matrix(shift: Tensor | float, x: Tensor) -> Tensor:
    """Return the number, diagonal or matrix from the user's ``shift`` as an ``[n, n]`` matrix."""
    value, n = torch.as_tensor(shift, dtype=x.dtype, device=x.device).detach(), len(x)
    if value.shape not in ((), (n,), (n, n)):
        raise ValueError(
            f"shift returned shape {tuple(value.shape)}: it must return a number, a diagonal of "
            f"shape ({n},) or a matrix of shape ({n}, {n})"
        )
    return value if value.ndim == 2 else value.expand(n).diag()


class RegularizedNewton(Optimizer):
    """Newton's method on ``(H + ‖g‖ I) d = −g`` (Hendrata and Subramanian, IJPAM 63, 2010).

    ``PAPER`` solves that system as it stands, even where the direction leads uphill, and
    backtracks with Armijo's constant ½. The defaults raise the shift until the matrix is positive
    definite, and scale it by a factor that follows the accepted step lengths: the plain shift
    limits every step to about unit length, however far away the minimum is.

    Args:
        shift: ``"gradient"`` for ``‖g‖ I``; a function of the flat point that returns ``E(x)`` as a
            number, a diagonal or a matrix; or None for damped Newton, which with
            ``line_search=None`` is plain Newton. Neither of those two is safeguarded.
        adaptive: Scale the gradient shift, and raise any shift that leaves the matrix indefinite.
        max_size: The most parameters for which the dense Hessian is formed.

    Examples:
        >>> import torch, torch_newtonopt as no
        >>> result = no.minimize(lambda x: (x - 3).cosh().sum(), [0, 1], no.RegularizedNewton)
        >>> result.x.round(decimals=6).tolist()
        [3.0, 3.0]
    """

    PAPER = MappingProxyType(
        {
            "shift": "gradient",
            "adaptive": False,
            "line_search": "armijo",
            "decrease": 0.5,
            "grad_tol": 1e-5,
        }
    )
    _RULE = RegularizedNewtonRule
    _CHECKS = MappingProxyType(
        {
            "shift": Check(
                "'gradient', a function of x, or None",
                lambda v: v is None or callable(v) or (isinstance(v, str) and v == "gradient"),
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
        line_search: str | None = "armijo",
        shift: Shift = "gradient",
        adaptive: bool = True,
        max_size: int = 5000,
        **shared: Unpack[SearchOptions],
    ) -> None:
        super().__init__(params, locals())
