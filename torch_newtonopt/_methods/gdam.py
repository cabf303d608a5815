"""Gradient descent with a Lipschitz step size for each coordinate."""

from dataclasses import dataclass
from types import MappingProxyType

from torch import Tensor
from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from .._batch.rows import divide, flags, scale, where
from .._optim.optimizer import Optimizer
from .._optim.options import number
from .._optim.shared_options import SearchOptions
from .sdas import SDAS, SDASMemory, SDASRule


@dataclass(frozen=True)
class GDAMRule(SDASRule):
    spread: float | None

    def estimate(self, memory: SDASMemory, s: Tensor, y: Tensor) -> None:
        """Store ``‖s‖/‖y‖``, and each coordinate's ``|sᵢ/yᵢ|`` as a multiple of it.

        The multiples are clamped to ``[1/spread, spread]``. Without a ``spread``, one that is zero
        or not finite discards the start's whole estimate. ``s`` is overwritten.
        """
        super().estimate(memory, s, y)
        shares = scale(s.div_(y).abs_(), divide(1.0, memory.size))
        if self.spread is None:
            defined = flags(((shares > 0) & shares.isfinite()).all(1))
            memory.size = where(defined, memory.size, 0.0)
            memory.shares = shares.nan_to_num_(1.0, 1.0)
        else:
            memory.shares = shares.nan_to_num_(1.0).clamp_(1 / self.spread, self.spread)


class GDAM(Optimizer):
    """Gradient descent with the step ``ω |sᵢ|/|yᵢ|`` for each coordinate.

    ``s`` and ``y`` are the last changes of the point and the gradient (Vrahatis, Androulakis,
    Lambrinos and Magoulas, 2000). With a line search this is the paper's GDAM-2; with
    ``line_search=None``, its plain GDAM.

    ``PAPER`` takes the estimates as they are, and ``initial_step`` for every coordinate if any one
    is zero or undefined. A single ``yᵢ`` near zero then throws its weight into saturation, so the
    defaults keep each estimate near ``‖s‖/‖y‖``. They search and start as ``SDAS`` does.

    Args:
        relaxation: The factor ``ω`` of every step size.
        initial_step: The step size where there is no estimate. None means ``1/‖g‖``.
        spread: The factor by which a coordinate's estimate may differ from ``‖s‖/‖y‖``. A larger
            one takes fewer steps and meets more local minima. None is the paper's rule.

    Examples:
        >>> import torch, torch_newtonopt as no
        >>> no.minimize(lambda x: (x - 3).cosh().sum(), [0, 1], no.GDAM).success
        True
    """

    PAPER = MappingProxyType({**SDAS.PAPER, "relaxation": 1.0, "spread": None})
    _RULE = GDAMRule
    _CHECKS = MappingProxyType(
        {
            **SDAS._CHECKS,
            "spread": number("a finite number of at least 1", lambda v: 1 <= v < 1e30).or_none(),
        }
    )

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        line_search: str | None = "nonmonotone",
        relaxation: float = 1.0,
        initial_step: float | None = None,
        spread: float | None = 1.5,
        **shared: Unpack[SearchOptions],
    ) -> None:
        super().__init__(params, locals())
