"""A nonlinear program for each start: minimize ``f(x)`` with ``low ≤ g(x) ≤ high``, in a box."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._closures.mistakes import check_loss, is_undefined
from .._objectives.domains import Box
from .._objectives.function import over_starts
from .._subclasses import as_plain
from .constraint import Function, Stacked


@dataclass(frozen=True)
class Program:
    """The problem as the user stated it. Points of all starts are flat, ``[starts, n]``."""

    loss: Function
    constraints: Stacked
    shape: torch.Size  # of the point that the functions take
    box: Box | None
    maximize: bool
    decay: float  # the weight decay
    each: tuple[Tensor, ...] = ()

    @property
    def sign(self) -> float:
        return -1.0 if self.maximize else 1.0

    def part(self, rows: Tensor) -> "Program":
        """Return the program of the starts with these numbers."""
        box = None if self.box is None else self.box.take(rows.numpy(force=True))
        return replace(self, box=box, each=tuple(data[rows] for data in self.each))

    def project(self, x: Tensor) -> Tensor:
        """Return the nearest points within the bounds."""
        return x if self.box is None else self.box.project(x)

    def objective(self, x: Tensor, *own: Tensor) -> Tensor:
        """Return ``f = ± loss + ½ decay ‖x‖²`` at one point."""
        loss = self.loss(x, *own)
        if not isinstance(loss, Tensor):
            raise TypeError(
                f"the function returned {type(loss).__name__}, but the loss must be a scalar tensor"
            )
        check_loss(loss, "function")
        loss = as_plain(loss).reshape(())
        loss = -loss if self.maximize else loss
        return loss + self.decay / 2 * x.square().sum() if self.decay else loss

    def map(self, fn: Callable[..., Tensor], x: Tensor) -> Tensor:
        """Return ``fn`` at each start, stacked: by ``vmap`` if it can run ``fn``, or in a loop."""
        if len(x) > 1:
            with suppress(Exception):  # a real fault raises again in the loop
                return over_starts(fn, x, self.shape, self.each)
        starts = zip(x, *self.each, strict=True)
        return torch.stack([fn(point.view(self.shape), *own) for point, *own in starts])

    def values(self, x: Tensor) -> Tensor:
        """Return ``[starts, 1 + m]``: ``f`` and then ``g``, with NaN where they are undefined."""

        def both(point: Tensor, *own: Tensor) -> Tensor:
            f = self.objective(point, *own)
            return torch.cat((f.view(1), self.constraints(point, *own)))

        def both_or_nan(point: Tensor, *own: Tensor) -> Tensor:
            try:
                return both(point, *own)
            except Exception as error:
                if not is_undefined(error):
                    raise
                return point.new_full((1 + len(self.constraints.low),), math.nan)

        return self.map(both_or_nan, x)

    def held(self, x: Tensor, gradient: Tensor) -> Tensor:
        """Return the mask of the variables that a bound holds against this gradient."""
        if self.box is None:
            return torch.zeros_like(x, dtype=torch.bool)
        return self.box.binding(x, gradient)
