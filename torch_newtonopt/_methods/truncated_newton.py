"""Truncated Newton. Its algorithms are in ``truncated_newton_rules.py``."""

from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any

from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from .._loop.method import Method
from .._optim.optimizer import Optimizer
from .._optim.options import POSITIVE, integer, one_of
from .._optim.shared_options import SearchOptions
from .truncated_newton_rules import ReflectingRule, TNNLARule, TNNLRule

_VARIANTS: dict[str, type[Any]] = {"reflect": ReflectingRule, "tnnl": TNNLRule, "tnnla": TNNLARule}


class TruncatedNewton(Optimizer):
    """Newton's method from Hessian-vector products alone, in O(n) memory.

    Conjugate gradients solve ``H d = −g`` until the residual is at most ``η ‖g‖`` (Grippo,
    Lampariello and Lucidi, 1989).

    ``PAPER`` is the paper's TNNL. It solves to high accuracy and goes on through negative
    curvature, which costs a network thousands of products a step. The defaults stop at the first
    negative curvature, use a loose ``η`` that tightens as the gradient falls, and hold no
    threshold that depends on the scale of the loss. They keep each step within a radius that
    follows the accepted steps, since one long step can saturate a network for good.

    Args:
        variant: At negative curvature, ``"reflect"`` turns that direction downhill and stops,
            ``"tnnl"`` goes on, and ``"tnnla"`` stops without it.
        forcing: The paper's ``θ``, for ``η = min(θ/k, ‖g‖)``. With None,
            ``η = min(0.5, 10 √(‖g‖ / max‖g‖))``.
        max_inner: The most products in a step. None means ``2n``, or ``20n`` in the paper's two
            variants.
        window: How many earlier losses the nonmonotone search looks back on (the paper's ``M``).

    Examples:
        >>> import torch, torch_newtonopt as no
        >>> def rosenbrock(x):
        ...     return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> method = no.TruncatedNewton
        >>> result = no.minimize(rosenbrock, [-1.2, 1], method, **method.PAPER)
        >>> result.n_iter, result.n_loss
        (11, 16)
    """

    PAPER = MappingProxyType(
        {
            "variant": "tnnl",
            "forcing": 1e-3,
            "line_search": "nonmonotone",
            "window": 10,
            "decrease": 1e-3,
            "grad_tol": 1e-5,
        }
    )
    _RULE = ReflectingRule
    _CHECKS = MappingProxyType(
        {
            "variant": one_of(*_VARIANTS),
            "forcing": POSITIVE.or_none(),
            "max_inner": integer(1).or_none(),
            "window": integer(0),
        }
    )

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        line_search: str | None = "nonmonotone",
        variant: str = "reflect",
        forcing: float | None = None,
        max_inner: int | None = None,
        window: int = 5,
        **shared: Unpack[SearchOptions],
    ) -> None:
        super().__init__(params, locals())

    def _method(self, options: Mapping[str, Any]) -> Method:
        method = super()._method(options)
        return replace(method, rule=_VARIANTS[options["variant"]](**vars(method.rule)))
