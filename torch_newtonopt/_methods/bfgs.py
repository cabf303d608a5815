"""BFGS and DFP: the two classical members of the Broyden family."""

from types import MappingProxyType

from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from .._optim.optimizer import Optimizer
from .._optim.options import integer
from .._optim.shared_options import SearchOptions
from .broyden_update import BroydenRule


class BFGS(Optimizer):
    """The quasi-Newton method of Broyden, Fletcher, Goldfarb and Shanno, on a dense matrix.

    With ``s`` and ``y`` the last changes of the point and of the gradient, the inverse Hessian is
    updated as ``H ← (I − s yᵀ/sᵀy) H (I − y sᵀ/sᵀy) + s sᵀ/sᵀy``.

    ``PAPER`` is the baseline of Vrahatis et al. (2000), on the two-sided Armijo search. The
    defaults search for the strong Wolfe conditions, under which no update has to be skipped.

    Examples:
        >>> import torch, torch_newtonopt as no
        >>> no.minimize(lambda x: (x - 3).cosh().sum(), [0, 1], no.BFGS).success
        True
    """

    PAPER = MappingProxyType({"line_search": "two_sided", "grad_tol": 1e-4})
    _RULE = BroydenRule
    _FIXED = MappingProxyType({"theta": 0.0, "self_scaling": False})
    _CHECKS = MappingProxyType({"max_size": integer(1)})

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        line_search: str | None = "strong_wolfe",
        max_size: int = 10000,
        **shared: Unpack[SearchOptions],
    ) -> None:
        super().__init__(params, locals())


class DFP(BFGS):
    """The quasi-Newton method of Davidon, Fletcher and Powell, with the options of ``BFGS``.

    The inverse Hessian is updated as ``H ← H − H y yᵀH/yᵀHy + s sᵀ/sᵀy``. DFP is slow to correct a
    poor matrix, so its Wolfe searches are close to exact (``σ = 0.1``).

    Examples:
        >>> import torch, torch_newtonopt as no
        >>> no.minimize(lambda x: (x - 3).cosh().sum(), [0, 1], no.DFP).success
        True
    """

    _FIXED = MappingProxyType({"theta": 1.0, "self_scaling": False})
    _CURVATURE = 0.1
