"""The self-scaled Broyden family. Its formula is in ``broyden_update.py``."""

from types import MappingProxyType

from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from .._optim.optimizer import Optimizer
from .._optim.options import BOOLEAN, integer, number
from .._optim.shared_options import SearchOptions
from .broyden_update import BroydenRule


class Broyden(Optimizer):
    """The self-scaled Broyden family, on a dense inverse Hessian.

    Each step divides the old matrix by ``τ = min(1, sᵀy/sᵀBs)`` and applies the rank-two update
    ``θ`` of the way from BFGS to DFP (Al-Baali's self-scaling class). The matrix starts as
    ``(sᵀs/sᵀy) I``. ``PAPER`` is plain BFGS, the baseline of Vrahatis et al. (2000).

    Args:
        theta: 0 is BFGS and 1 is DFP. None chooses ``θ ≤ 0`` and ``τ`` anew at each step, which
            takes the fewest evaluations on networks.
        self_scaling: Divide by ``τ``, which repairs a matrix that has become too small, and
            shorten the first trial step by as much as recent ones overshot.

    Examples:
        >>> import torch, torch_newtonopt as no
        >>> no.minimize(lambda x: (x - 3).cosh().sum(), [0, 1], no.Broyden).success
        True
    """

    PAPER = MappingProxyType(
        {"theta": 0.0, "self_scaling": False, "line_search": "two_sided", "grad_tol": 1e-4}
    )
    _RULE = BroydenRule
    _CHECKS = MappingProxyType(
        {
            "theta": number("a number from 0 to 1", lambda v: 0 <= v <= 1).or_none(),
            "self_scaling": BOOLEAN,
            "max_size": integer(1),
        }
    )

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        line_search: str | None = "strong_wolfe",
        theta: float | None = None,
        self_scaling: bool = True,
        max_size: int = 10000,
        **shared: Unpack[SearchOptions],
    ) -> None:
        super().__init__(params, locals())
