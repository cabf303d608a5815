"""Levenberg–Marquardt on the squares that a scalar loss holds."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from .._loop.searches.base import LineSearch
from .._loop.searches.one_trial import OneTrial
from .._optim.optimizer import Optimizer
from .._optim.options import BOOLEAN, integer, one_of
from .._optim.shared_options import Options
from .levenberg_marquardt_rule import LevenbergMarquardtRule

MAX_SIZE = 10000


class LevenbergMarquardt(Optimizer):
    """Damped Gauss–Newton steps, ``(JᵀJ + λD) v = −g``, from the usual closure.

    It reads the residuals and their weights off the autograd graph of the loss: squares and norms
    however they are written, Huber's and other robust losses, Gaussian likelihoods and the
    cross-entropies. ``result.terms`` shows what it found. The damping ``λ`` takes the place of a
    line search.

    Small problems get exact steps. For a large network, ``J`` is kept as its layers' factors, and
    the step is exact in its principal columns and iterative in the rest. ``result.solver`` says
    which.

    With ``grad_tol=None`` it has converged when the undamped step no longer changes the
    parameters' digits. ``PAPER`` is Marquardt's scaled method (1963) without the acceleration.

    Args:
        lr: Below 1, the first damping is divided by it. 0 takes no step.
        acceleration: Add the geodesic acceleration, at up to nine forward passes for each trial,
            and for a large network the momentum of the last step.
        balance: Weigh the terms of the loss so that each has the same trace of ``JᵀJ``, as the
            conditions of a hard equation need. ``result.terms`` shows the weights, and
            ``result.loss`` stays your own loss.
        scaling: ``D``. ``"none"`` is the identity, and ``"columns"`` the running maximum of the
            diagonal of ``JᵀJ``. ``"relative"`` damps relative changes alike, which solves the most
            fits from far starts. ``"auto"`` is that for a fit. For a network with hidden layers it
            is the identity, or with principal columns a low power of their lengths.
        max_size: No matrix of the linear solver has more than this many values squared.

    Examples:
        >>> import torch, torch_newtonopt as no
        >>> t = torch.linspace(0, 3, 20, dtype=torch.float64)
        >>> def misfit(p):
        ...     return (p[0] * (-p[1] * t).exp() - 5 * (-2 * t).exp()).square().mean()
        >>> result = no.minimize(misfit, [1, 1], no.LevenbergMarquardt)
        >>> print(result.status, result.x.round(decimals=9).tolist(), result.terms[0].size)
        converged [5.0, 2.0] 20
    """

    PAPER = MappingProxyType({"acceleration": False, "scaling": "columns"})
    _RULE = LevenbergMarquardtRule
    _SEARCH_CHECKS = MappingProxyType({})
    _CHECKS = MappingProxyType(
        {
            "acceleration": BOOLEAN,
            "balance": BOOLEAN,
            "scaling": one_of("auto", "relative", "columns", "none"),
            "max_size": integer(1),
        }
    )

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        acceleration: bool = True,
        balance: bool = False,
        scaling: str = "auto",
        max_size: int = MAX_SIZE,
        **shared: Unpack[Options],
    ) -> None:
        super().__init__(params, locals())

    def _check_size(self, size: int, like: Tensor, options: Mapping[str, Any]) -> None:
        """The matrix depends on the number of residuals, which only a step shows."""

    def _search(self, options: Mapping[str, Any]) -> LineSearch[Any]:
        return OneTrial(trusting=options["balance"])
