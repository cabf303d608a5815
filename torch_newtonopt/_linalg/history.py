"""The inverse Hessian of L-BFGS, kept as the latest pairs of steps and changes of the gradient."""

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
from .._devices import chunk_for, put_rows
from .._memory import shortage

# The first allocation holds at most this many pairs, and this many values of s for each start. It
# doubles whenever it is full, so that a long history costs memory only once it is used.
_AT_ONCE, _VALUES_AT_ONCE = 128, 1 << 20
# A large batch goes in blocks of starts whose s has about this many values, which stay in the cache
# from the first loop to the second. A block has enough starts to pay for its calls.
_CACHED_VALUES, _LEAST_BLOCK = 1 << 18, 8


@dataclass
class History:
    """A ring buffer of pairs ``(s, y)``, each scaled to ``sᵀy = 1``.

    With the pairs as the columns of ``S`` and ``Y``, let ``R`` be the upper triangle of ``SᵀY`` in
    order of age. The two-loop recursion is two triangular solves with ``R``. Keeping ``R⁻¹`` makes
    it six matrix products, whatever the number of pairs::

        u = R⁻¹Sᵀv        r = γ (v − Y u)        H v = r + S R⁻ᵀ(u − Yᵀr)
    """

    s: Tensor | None = None  # [starts, slots, n]
    y: Tensor | None = None  # [starts, slots, n]
    inverse: Tensor | None = None  # R⁻¹, [starts, slots, slots]; zero for an empty slot
    slot: Number = 0.0  # where each start's next pair goes
    used: int = 0  # no start has filled more slots than this; an int, as all starts share it

    def push(self, size: int, s: Tensor, y: Tensor, sy: Number, valid: Flag) -> None:
        """Add the pair, whose ``sᵀy`` is ``sy``, for the valid starts. Keep the latest ``size``."""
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
        # The new column of R⁻¹ is −R⁻¹Sᵀy. The oldest pair adds to it only in its own slot, which
        # is overwritten below.
        added = torch.bmm(projections(y.unsqueeze(1), old), inverse.mT).squeeze(1).neg_()
        if isinstance(valid, np.ndarray) or isinstance(self.slot, np.ndarray):
            slots, new = for_each(self.slot, len(s)).astype(np.int64), [s, y, added]
            rows = indices(for_each(valid, len(s)))
            new = new if len(rows) == len(s) else take(new, rows)
            _store(self.s, self.y, self.inverse, rows[:, None], slots[rows], new)
        else:
            slot = int(self.slot)
            self.s[:, slot], self.y[:, slot], self.inverse[:, slot] = s, y, 0
            self.inverse[:, :, slot] = added
            self.inverse[:, slot, slot] = 1
        # The slot is a float, and size may be an integer that no float can hold.
        self.slot = where(valid, (self.slot + 1) % min(size, 2**53), self.slot)

    def apply(self, v: Tensor, gamma: Number) -> Tensor:
        """Return ``H v``, where ``H`` is ``gamma I`` after the BFGS updates of all the pairs."""
        s, y, inverse, used = self.s, self.y, self.inverse, self.used
        if s is None or y is None or inverse is None or not used:
            return scale(v, gamma)
        if used < s.shape[1]:
            s, y, inverse = s[:, :used], y[:, :used], inverse[:, :used, :used]
        block = max(chunk_for(_CACHED_VALUES, v) // (used * v.shape[1]), _LEAST_BLOCK)
        if v.shape[0] < 2 * block:
            return _two_loops(v, gamma, s, y, inverse)
        parts = (tensor.split(block) for tensor in (v, column(gamma, v)[..., None], s, y, inverse))
        return torch.cat([_two_loops(*part) for part in zip(*parts, strict=True)])

    def clear(self, flag: Flag) -> None:
        """Forget the pairs of the flagged starts."""
        if self.inverse is None:
            return
        if all_(flag):
            self.inverse.zero_()
            self.slot, self.used = 0.0, 0
        else:
            self.inverse[index(indices(flag), self.inverse)] = 0
            self.slot = where(flag, 0.0, self.slot)


def _two_loops(v: Tensor, gamma: Number | Tensor, s: Tensor, y: Tensor, inverse: Tensor) -> Tensor:
    """Return ``H v`` by the formula in ``History``."""
    v = v.unsqueeze(1)
    u = torch.bmm(projections(v, s), inverse.mT)
    r = scale(torch.baddbmm(v, u, y, alpha=-1), gamma)
    weights = torch.bmm(u.sub_(projections(r, y)), inverse)
    return r.baddbmm_(weights, s).squeeze(1)


def _store(
    all_s: Tensor, all_y: Tensor, inverse: Tensor, rows: Column, slots: Column, new: list[Tensor]
) -> None:
    """Write ``new``, which is ``s``, ``y`` and their column of ``R⁻¹``, into the starts' slots.

    The start ``rows[i]`` uses the slot ``slots[i]``. Both are ``[count, 1]`` arrays.
    """
    s, y, added = new
    room = inverse.shape[1]
    flat = index((rows * room + slots)[:, 0], s)
    put_rows(all_s.view(-1, s.shape[1]), flat, s)
    put_rows(all_y.view(-1, y.shape[1]), flat, y)
    inverse.view(-1, room).index_fill_(0, flat, 0)
    places = index(((rows * room + np.arange(room)) * room + slots).ravel(), s)
    inverse.view(-1).scatter_(0, places, added.scatter_(1, index(slots, s), 1).view(-1))


def _enlarge(s: Tensor, y: Tensor, inverse: Tensor, extra: int) -> None:
    """Add ``extra`` empty slots, or raise ``OutOfMemoryError`` if they would not fit.

    The tensors stay the same objects. If a field held a new one, the iteration over a batch would
    merge its rows with those of the old one (``select``), whose shape differs.
    """
    # Both rings grow, and the second is held twice while it is copied.
    need = (3 * extra + s.shape[1]) * s[:, 0].numel() * s.element_size()
    if s.is_cpu and (lack := shortage(need)):
        raise torch.OutOfMemoryError(
            f"a history of more than {s.shape[1]} pairs needs another {lack}: lower history_size"
        )
    for tensor, columns in ((s, 0), (y, 0), (inverse, extra)):
        tensor.data = pad(tensor, (0, columns, 0, extra))


def most_slots(size: int, pushes: int) -> int:
    """Return the most slots that a ring of ``size`` pairs allocates in so many ``pushes``."""
    return min(size, max(_AT_ONCE, 2 * pushes))
