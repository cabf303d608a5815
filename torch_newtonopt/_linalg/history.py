"""BFGS updates of an inverse Hessian, kept as the latest pairs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .._rows import (
    Flag,
    Number,
    all_,
    any_,
    column,
    combine,
    divide,
    indices,
    project,
    scale,
    sqrt,
    where,
)


@dataclass
class History:
    """The pairs sit in a ring, scaled to ``sᵀy = 1``; an empty slot is zero in ``inverse``.

    The two-loop recursion is two triangular solves with ``R``, the upper triangle of ``SᵀY`` in
    order of age. Keeping ``R⁻¹`` makes it six matrix products, whatever the number of pairs.
    """

    s: Tensor | None = None
    y: Tensor | None = None
    inverse: Tensor | None = None
    slot: Number = 0.0  # where each start's next pair goes
    used: int = 0  # no start has filled more slots than this

    def push(self, size: int, s: Tensor, y: Tensor, sy: Number, valid: Flag) -> None:
        """Replace the oldest of ``size`` pairs, where the new one is valid."""
        if not any_(valid):
            return
        if self.s is None or self.y is None or self.inverse is None:
            starts, n = s.shape
            self.s, self.y = s.new_zeros(starts, size, n), s.new_zeros(starts, size, n)
            self.inverse = s.new_zeros(starts, size, size)
        rows: Any = slice(None)
        slot: Any = self.slot
        if isinstance(valid, Tensor) or isinstance(slot, Tensor):
            rows = indices(valid & (column(slot, s) >= 0))
            slot = column(slot, s).view(-1)[rows].long()
        else:
            slot = int(slot)
        weight = divide(1.0, sqrt(sy))
        s, y = scale(s, weight), scale(y, weight)
        self.inverse[rows, slot] = 0
        self.used = min(self.used + 1, size)
        inverse, old = self.inverse[:, :, : self.used], self.s[:, : self.used]
        added = project(inverse, project(old, y)).neg_()
        added[rows, slot] = 1
        self.inverse[rows, :, slot] = added[rows]
        self.s[rows, slot], self.y[rows, slot] = s[rows], y[rows]
        self.slot = where(valid, (self.slot + 1) % size, self.slot)

    def apply(self, v: Tensor, initial: Callable[[Tensor], Tensor]) -> Tensor:
        """``H v``, where ``H`` is the matrix ``initial`` updated with all the pairs."""
        s, y, inverse, used = self.s, self.y, self.inverse, self.used
        if s is None or y is None or inverse is None or not used:
            return initial(v)
        if used < s.shape[1]:
            s, y, inverse = s[:, :used], y[:, :used], inverse[:, :used, :used]
        u = project(inverse, project(s, v))
        r = initial(v - combine(u, y))
        return r + combine(combine(u - project(y, r), inverse), s)

    def clear(self, flag: Flag) -> None:
        if self.inverse is None:
            return
        if all_(flag):
            self.inverse.zero_()
            self.slot, self.used = 0.0, 0
        else:
            self.inverse[indices(flag)] = 0
            self.slot = where(flag, 0.0, self.slot)
