"""BFGS updates of an inverse Hessian, kept as the latest pairs."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._batch.records import take
from .._batch.rows import (
    Column,
    Flag,
    Number,
    all_,
    any_,
    column,
    divide,
    for_each,
    index,
    indices,
    projections,
    scale,
    sqrt,
    where,
)
from .._devices import chunk_for
from .._memory import shortage

# A ring is allocated at once up to this many pairs, and values for each start. A larger one begins
# with as many pairs as those values hold, and doubles when it is full.
_AT_ONCE, _VALUES_AT_ONCE = 128, 1 << 20
_CACHED_VALUES = 1 << 18  # of the pairs that stay in the cache from one loop to the other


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
            room = min(size, _AT_ONCE, max(_VALUES_AT_ONCE // n, 1))
            self.s, self.y = s.new_zeros(starts, room, n), s.new_zeros(starts, room, n)
            self.inverse = s.new_zeros(starts, room, room)
        elif self.used == self.s.shape[1] < size:
            _enlarge(self.s, self.y, self.inverse, min(self.used, size - self.used))
        weight = divide(1.0, sqrt(sy))
        s, y = scale(s, weight), scale(y, weight)
        self.used = min(self.used + 1, size)
        old, inverse = self.s, self.inverse
        if self.used < size:
            old, inverse = old[:, : self.used], inverse[:, :, : self.used]
        # The column of the pair that leaves has one entry, which is overwritten below.
        added = torch.bmm(projections(y.unsqueeze(1), old), inverse.mT).squeeze(1).neg_()
        if isinstance(valid, np.ndarray) or isinstance(self.slot, np.ndarray):
            slots, new = for_each(self.slot, len(s)).astype(np.int64), [s, y, added]
            rows = indices(for_each(valid, len(s)))
            new = new if len(rows) == len(s) else take(new, rows)
            _store(self.s, self.y, self.inverse, rows[:, None], slots[rows], *new)
        else:
            slot = int(self.slot)
            self.s[:, slot], self.y[:, slot], self.inverse[:, slot] = s, y, 0
            self.inverse[:, :, slot] = added
            self.inverse[:, slot, slot] = 1
        self.slot = where(valid, (self.slot + 1) % min(size, 2**53), self.slot)

    def apply(self, v: Tensor, gamma: Number) -> Tensor:
        """``H v``, where ``H`` is ``gamma I`` updated with all the pairs."""
        s, y, inverse, used = self.s, self.y, self.inverse, self.used
        if s is None or y is None or inverse is None or not used:
            return scale(v, gamma)
        if used < s.shape[1]:
            s, y, inverse = s[:, :used], y[:, :used], inverse[:, :used, :used]
        block = max(chunk_for(_CACHED_VALUES, v) // (used * v.shape[1]), 8)
        if v.shape[0] < 2 * block:
            return _two_loops(v, gamma, s, y, inverse)
        parts = (tensor.split(block) for tensor in (v, column(gamma, v)[..., None], s, y, inverse))
        return torch.cat([_two_loops(*part) for part in zip(*parts, strict=True)])

    def clear(self, flag: Flag) -> None:
        if self.inverse is None:
            return
        if all_(flag):
            self.inverse.zero_()
            self.slot, self.used = 0.0, 0
        else:
            self.inverse[index(indices(flag), self.inverse)] = 0
            self.slot = where(flag, 0.0, self.slot)


def _two_loops(v: Tensor, gamma: Number | Tensor, s: Tensor, y: Tensor, inverse: Tensor) -> Tensor:
    v = v.unsqueeze(1)
    u = torch.bmm(projections(v, s), inverse.mT)
    r = scale(torch.baddbmm(v, u, y, alpha=-1), gamma)
    weights = torch.bmm(u.sub_(projections(r, y)), inverse)
    return r.baddbmm_(weights, s).squeeze(1)


def _store(
    all_s: Tensor, all_y: Tensor, inverse: Tensor, rows: Column, slots: Column, *new: Tensor
) -> None:
    """Put a pair and its column into each of these starts' own slot, through flat indices."""
    (s, y, added), room = new, inverse.shape[1]
    flat = index((rows * room + slots)[:, 0], s)
    all_s.view(-1, s.shape[1]).index_copy_(0, flat, s)
    all_y.view(-1, y.shape[1]).index_copy_(0, flat, y)
    inverse.view(-1, room).index_fill_(0, flat, 0)
    places = index(((rows * room + np.arange(room)) * room + slots).ravel(), s)
    inverse.view(-1).scatter_(0, places, added.scatter_(1, index(slots, s), 1).view(-1))


def _enlarge(s: Tensor, y: Tensor, inverse: Tensor, extra: int) -> None:
    """Add empty slots. The tensors stay the same objects, so the loop sees a change in place."""
    # Both rings grow, and the second is held twice while it is copied.
    need = (3 * extra + s.shape[1]) * s[:, 0].numel() * s.element_size()
    if s.is_cpu and (lack := shortage(need)):
        raise torch.OutOfMemoryError(
            f"a history of more than {s.shape[1]} pairs needs another {lack}: lower history_size"
        )
    for tensor, columns in ((s, 0), (y, 0), (inverse, extra)):
        tensor.data = pad(tensor, (0, columns, 0, extra))


def most_slots(size: int, pushes: int) -> int:
    """The room that a ring of ``size`` pairs may take after so many of them."""
    return min(size, max(_AT_ONCE, 2 * pushes))
