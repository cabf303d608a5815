"""The user's ``Constraint``, and a list of them as one vector ``g`` of ``m`` values."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._autograd.graph import passes_through_single
from .._subclasses import as_plain

Function = Callable[..., Tensor]  # takes one point, and then that start's rows of each=


@dataclass(frozen=True, eq=False)
class Constraint:
    """The condition ``low ≤ g(x, *args) ≤ high``, entry by entry. Equal limits make an equality.

    Args:
        g: Takes the arguments of the loss, and returns a tensor of any shape.
        low: A number, or a tensor that broadcasts to that shape. None leaves the side open.
        high: The upper limit, in the same forms.

    Examples:
        >>> import torch_newtonopt as no
        >>> disc = no.Constraint(lambda x: x.square().sum(), high=2)
        >>> result = no.minimize(lambda x: x.sum(), [3.0, 0.0], constraints=[disc])
        >>> print(result.status, round(result.loss, 6), round(result.multipliers[0].item(), 6))
        converged -2.0 0.5
    """

    g: Callable[..., Tensor]
    low: Any = None
    high: Any = None

    def __post_init__(self) -> None:
        if not callable(self.g):
            raise TypeError(f"Constraint needs a function as g, not {type(self.g).__name__}")
        if self.low is None and self.high is None:
            raise ValueError("Constraint needs low, high or both: for g(x) = 0, pass (g, 0, 0)")
        low, high = _limit(self.low, -math.inf).cpu(), _limit(self.high, math.inf).cpu()
        try:
            possible = (low <= high) & (low < math.inf) & (high > -math.inf)
        except RuntimeError:
            shapes = f"{tuple(low.shape)} and {tuple(high.shape)}"
            raise ValueError(f"a Constraint's limits have the unlike shapes {shapes}") from None
        if not possible.all():
            raise ValueError(
                f"no value lies between low={self.low!r:.80} and high={self.high!r:.80}: a "
                "Constraint needs low ≤ high, without NaN"
            )


def _limit(side: Any, if_open: float) -> Tensor:
    if isinstance(side, Tensor):
        return as_plain(side)
    try:
        return torch.from_numpy(np.array(if_open if side is None else side, dtype=np.float64))
    except (TypeError, ValueError):
        raise TypeError(
            f"a Constraint's limit is a number, None or a tensor, not {side!r:.80}"
        ) from None


def listed(constraints: Any) -> tuple[Constraint, ...]:
    """Return the argument ``constraints`` as a tuple, which is empty for None."""
    if constraints is None:
        return ()
    items = constraints if isinstance(constraints, list | tuple) else [constraints]
    for item in items:
        if not isinstance(item, Constraint):
            raise TypeError(
                f"constraints holds a {type(item).__name__}: pass a list of "
                "torch_newtonopt.Constraint(g, low, high)"
            )
    return tuple(items)


class Stacked:
    """The constraints as one vector, with its ``[m]`` limits ``low`` and ``high``.

    ``bind`` turns a constraint's ``g`` into a function of one point and its rows of data. Each is
    called once at ``x`` with the rows ``own``, to learn its shape.
    """

    def __init__(
        self,
        constraints: Sequence[Constraint],
        bind: Callable[[Function], Function],
        x: Tensor,
        own: Sequence[Tensor] = (),
    ) -> None:
        self._constraints = constraints
        self.functions = [bind(constraint.g) for constraint in constraints]
        self._like = x.new_empty(0)
        leaf = x.detach().clone().requires_grad_()
        values = [_checked(g(leaf, *own), number) for number, g in enumerate(self.functions)]
        self._shapes = [value.shape for value in values]
        self.sizes = [value.numel() for value in values]
        single = passes_through_single(values, [leaf])
        self.precision = torch.float32 if single else x.dtype
        low, high = self.limits()
        self.limits_need_grad = low.requires_grad or high.requires_grad
        self.low, self.high = low.detach(), high.detach()

    def __call__(self, x: Tensor, *own: Tensor) -> Tensor:
        values = [as_plain(g(x, *own)).reshape(-1).to(x.dtype) for g in self.functions]
        return torch.cat(values) if values else x.new_zeros(0)

    def limits(self) -> tuple[Tensor, Tensor]:
        """Return ``low`` and ``high``, differentiable by the tensors that the user gave."""
        lows, highs = [self._like], [self._like]
        for number, constraint in enumerate(self._constraints):
            lows.append(self._flat(_limit(constraint.low, -math.inf), number))
            highs.append(self._flat(_limit(constraint.high, math.inf), number))
        return torch.cat(lows), torch.cat(highs)

    def active_limits(self, multipliers: Tensor) -> Tensor:
        """Return the limit that each multiplier belongs to, or 0 for an inactive constraint."""
        low, high = self.limits()
        return torch.where(multipliers > 0, high, low.where((multipliers < 0) | (low == high), 0))

    def _flat(self, limit: Tensor, number: int) -> Tensor:
        shape = self._shapes[number]
        if not shape and limit.numel() == 1:
            limit = limit.reshape(())
        try:
            limit = limit.broadcast_to(shape)
        except RuntimeError:
            raise ValueError(
                f"constraints[{number}] returns shape {tuple(shape)}, to which its limit of shape "
                f"{tuple(limit.shape)} does not broadcast. For a limit that differs between "
                "starts, pass it in each= and subtract it in g"
            ) from None
        return limit.to(self._like).reshape(-1)

    def excess(self, g: Tensor) -> Tensor:
        """Return how far each value is above ``high``, or as a negative number below ``low``."""
        return g - g.clamp(self.low, self.high)

    def split(self, values: Tensor) -> tuple[Tensor, ...]:
        """Return ``[..., m]`` values as one tensor for each constraint, in the shape of its g."""
        parts = zip(values.split(self.sizes, dim=-1), self._shapes, strict=True)
        return tuple(part.reshape((*values.shape[:-1], *shape)).clone() for part, shape in parts)


def _checked(value: Any, number: int) -> Tensor:
    if not isinstance(value, Tensor):
        raise TypeError(
            f"constraints[{number}] returned {type(value).__name__}, but it must return a tensor: "
            "join several values with torch.stack, and use no .item()"
        )
    if not value.is_floating_point():
        raise TypeError(
            f"constraints[{number}] returned {value.dtype}, but it must return real values: give "
            "the quantity itself, and its limits as low and high"
        )
    if not value.requires_grad:
        raise ValueError(
            f"constraints[{number}] has no gradient with respect to its argument: compute it "
            "from the argument with torch operations, without .detach(), .item() or NumPy"
        )
    return as_plain(value)
