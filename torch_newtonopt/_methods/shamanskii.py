"""Newton's method with a Hessian that is reused. Its algorithm is in ``shamanskii_rules.py``."""

from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any

from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from .._loop.method import Method
from .._optim.optimizer import Optimizer
from .._optim.options import BOOLEAN, FRACTION, integer, one_of
from .._optim.shared_options import SearchOptions
from .shamanskii_rules import SecantShamanskiiRule, ShamanskiiRule


class Shamanskii(Optimizer):
    """Newton's method with one factorised Hessian for several steps.

    The direction solves ``Ĥ d = −g``, where ``Ĥ`` is the Hessian made positive definite. It is
    renewed every ``period`` steps, and sooner when a much modified one gives a poor step
    (Lampariello and Sciandrone, JOTA 111, 2001).

    ``PAPER`` modifies by Gill and Murray's factorisation, whose directions on a network are huge
    and need some 25 halvings each. The defaults shift the Hessian as ``RegularizedNewton`` does,
    correct its inverse with BFGS updates, renew it ever less often, and search for the strong Wolfe
    conditions.

    Args:
        period: The most steps that one Hessian serves. 1 is Newton's method. None means 10 at
            first, then half the steps so far, up to 100 or half the number of parameters.
        adaptive: Renew a much modified Hessian unless a step with it was long or lowered the loss
            by ``min_decrease`` of itself.
        recheck: Ask that of every step with it, as the paper's text does. Otherwise one good step
            clears the Hessian, as the paper's printed Step 5 has it.
        modification: ``"shift"`` adds a multiple of the identity, ``"eigen"`` takes the magnitudes
            of the eigenvalues, and ``"cholesky"`` is Gill and Murray's.
        pivoting: Let Gill and Murray's factorisation take the largest diagonal entry first.
        min_decrease: The relative decrease of the loss in a good step (the paper's ``c_f``).
        secant: Apply the BFGS updates of the steps since the last Hessian.
        max_size: The most parameters for which the dense Hessian is formed.

    Examples:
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
            "recheck": True,
            "modification": "cholesky",
            "pivoting": True,
            "min_decrease": 0.25,
            "secant": False,
            "line_search": "cubic",
            "grad_tol": 1e-6,
        }
    )
    _RULE = ShamanskiiRule
    _CHECKS = MappingProxyType(
        {
            "period": integer(1).or_none(),
            "adaptive": BOOLEAN,
            "recheck": BOOLEAN,
            "modification": one_of("shift", "eigen", "cholesky"),
            "pivoting": BOOLEAN,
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
        line_search: str | None = "strong_wolfe",
        period: int | None = None,
        adaptive: bool = True,
        recheck: bool = False,
        modification: str = "shift",
        pivoting: bool = False,
        min_decrease: float = 0.001,
        secant: bool = True,
        max_size: int = 5000,
        **shared: Unpack[SearchOptions],
    ) -> None:
        super().__init__(params, locals())

    def _method(self, options: Mapping[str, Any]) -> Method:
        method = super()._method(options)
        if options["secant"] and options["period"] != 1:
            return replace(method, rule=SecantShamanskiiRule(**vars(method.rule)))
        return method
