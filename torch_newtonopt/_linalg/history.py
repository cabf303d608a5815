"""BFGS updates of an inverse Hessian, kept as the latest pairs."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from .._rows import Flag, Number, all_, any_, combine, divide, indices, project, scale, sqrt, where


@dataclass
class History:
    """The pairs sit in a ring, scaled to ``sᵀy = 1``; an empty slot holds zeros.

    The two-loop recursion is two triangular solves with ``R``, the upper triangle of ``SᵀY`` in
    order of age. Keeping ``R⁻¹`` makes it six matrix products, whatever the number of pairs.
    """

    s: Tensor | None = None
    y: Tensor | None = None
    inverse: Tensor | None = None
    count: int = 0

    def push(self, size: int, s: Tensor, y: Tensor, sy: Number, valid: Flag) -> None:
        """Replace the oldest of ``size`` pairs; by an empty one where the new is not valid."""
        if self.s is None or self.y is None or self.inverse is None:
            starts, n = s.shape
            self.s, self.y = s.new_zeros(starts, size, n), s.new_zeros(starts, size, n)
            self.inverse = s.new_zeros(starts, size, size)
        slot = self.count % size
        self.count += 1
        weight = divide(1.0, sqrt(sy))
        s, y = where(valid, scale(s, weight), 0.0), where(valid, scale(y, weight), 0.0)
        if self.count > size:
            self.inverse[:, slot] = 0
        if any_(valid):
            used = min(self.count, size)
            column = project(self.inverse[:, :, :used], project(self.s[:, :used], y)).neg_()
            column[:, slot] = 1
            self.inverse[:, :, slot] = column
        self.s[:, slot], self.y[:, slot] = s, y

    def apply(self, v: Tensor, initial: Callable[[Tensor], Tensor]) -> Tensor:
        """``H v``, where ``H`` is the matrix ``initial`` updated with all the pairs."""
        s, y, inverse, used = self.s, self.y, self.inverse, self.count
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
            self.count = 0
        else:
            self.inverse[indices(flag)] = 0
