"""Where an objective is defined: everywhere, or in ``low ≤ x ≤ high``."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._batch.expanded import rows_of_data
from .._batch.rows import Column, Flag, Number, flags, numbers
from .._rounding import SHORT_FORMULA


class Unbounded:
    """The whole space. It has the methods of a ``Box``, and they restrict nothing."""

    is_whole = True

    def project(self, x: Tensor, out: Tensor | None = None) -> Tensor:
        return x

    def feasible(self, x: Tensor, v: Tensor) -> Tensor:
        return v

    def excludes(self, x: Tensor) -> Flag:
        return False

    def room(self, x: Tensor, v: Tensor) -> Tensor:
        return torch.full_like(x, math.inf)

    def first_contact(self, x: Tensor, v: Tensor) -> Number:
        return math.inf

    def shorten(self, x: Tensor, v: Tensor) -> Tensor:
        return v


@dataclass(frozen=True)
class Box:
    """Bounds of shape ``[starts, n]``, or ``[1, n]`` for all starts. An open side is infinite."""

    low: Tensor
    high: Tensor

    is_whole = False

    def take(self, rows: Column | slice) -> "Box":
        if len(self.low) == 1:
            return self
        return Box(rows_of_data(self.low, rows), rows_of_data(self.high, rows))

    def project(self, x: Tensor, out: Tensor | None = None) -> Tensor:
        return torch.clamp(x, self.low, self.high, out=out)

    def _blocks(self, x: Tensor, v: Tensor) -> Tensor:
        """Return the mask of the variables that are on a bound and that ``v`` points beyond."""
        return ((x <= self.low) & (v < 0)) | ((x >= self.high) & (v > 0))

    def feasible(self, x: Tensor, v: Tensor) -> Tensor:
        """Zero, in place, the entries of the direction ``v`` that would leave the box at once."""
        return v.masked_fill_(self._blocks(x, v), 0)

    def excludes(self, x: Tensor) -> Flag:
        """Return, for each start, whether ``x`` lies outside the box."""
        return flags((x != self.project(x)).any(1))

    def binding(self, x: Tensor, grad: Tensor) -> Tensor:
        """Return the active set: the variables that are fixed, or that ``−grad`` pushes outward."""
        return self._blocks(x, -grad) | self.fixed

    @cached_property
    def fixed(self) -> Tensor:
        return self.low == self.high

    def room(self, x: Tensor, v: Tensor) -> Tensor:
        """Return, for each variable, the multiple of ``v`` that takes it to its bound."""
        return ((torch.where(v > 0, self.high, self.low) - x) / v).masked_fill_(v == 0, math.inf)

    def first_contact(self, x: Tensor, v: Tensor) -> Number:
        """Return the least step along ``v`` that puts a variable on its bound despite rounding."""
        return numbers(self.room(x, v).amin(1)) * (1 + SHORT_FORMULA * torch.finfo(x.dtype).eps)

    def shorten(self, x: Tensor, v: Tensor) -> Tensor:
        """Return ``v`` with each entry that leaves the box cut to end just past its bound."""
        past = 1 + SHORT_FORMULA * torch.finfo(x.dtype).eps
        return torch.clamp(v, past * (self.low - x).to(v), past * (self.high - x).to(v))


Domain = Unbounded | Box
