"""Finds which residual each value of a backward pass comes from: its *owner*.

A backward pass starts from a *seed* for each residual. Multiplying one seed by a power of two
multiplies all that flows from it by that power, without rounding. So we run one plain pass, and
then one for each digit of the residuals' indices, in which every seed is multiplied by two to the
power of its digit. A value's ratio to the plain pass reveals that digit of its owner's index. A
ratio that is no power of two shows that the value mixes several residuals.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._autograd.graph import probe_vector
from ..._torch_internals import output_dtypes
from ..squares.nodes import Node

NOBODY, MIXED = -1, -2  # in place of an owner: no residual reaches the value, or several do

# The bits in a digit. A seed grows by up to 2^(2^bits − 1), which must fit float32, or float16.
_BITS, _BITS_IN_HALF = 5, 2
# Below the least normal number to this power, a value may have passed through subnormal numbers,
# which do not scale exactly.
_UNDERFLOW = 0.8
# A GPU adds in another order each time, so a ratio may be off a power of two by √eps. It may be off
# by more in a value that has cancelled to under `_CANCELLED` √eps of its tensor's largest. That
# share is capped, as in 16 bits it would cover every value.
_CANCELLED, _MOST_CANCELLED = 64, 0.01
_MOST_PADDING = 16  # a padded table of rows may have this many times the rows that it lists


def find_owners(
    backward: Callable[[Tensor], Sequence[Tensor | None]],
    count: int,
    like: Tensor,
    graph: Sequence[Node],
) -> list[Tensor | None]:
    """Return, for each tensor that ``backward(seeds)`` gives, the owner of each of its values.

    An owner is a residual's index below ``count``, or ``NOBODY``, or ``MIXED``. Values that are too
    small to tell belong to ``NOBODY``. A tensor that is None or complex gives None. The seeds have
    the dtype and device of ``like``, and the nodes in ``graph`` show which precisions they pass
    through.
    """
    dtypes = {like.dtype, *(dtype for node in graph for dtype in output_dtypes(node))}
    slack = max(torch.finfo(d).eps for d in dtypes if d.is_floating_point) ** 0.5
    bits = _BITS_IN_HALF if torch.float16 in dtypes else _BITS
    base = 2**bits
    number = torch.arange(count, device=like.device)
    # Unequal seeds, so that the gradients of two residuals do not cancel.
    seeds = 1.5 + 0.4 * probe_vector(like.new_empty(1, count))[0]
    plain = [None if value is None or value.is_complex() else value for value in backward(seeds)]
    owners = [None if v is None else torch.zeros_like(v, dtype=torch.int32) for v in plain]
    for position in range(max(1, math.ceil((count - 1).bit_length() / bits))):
        tagged = backward(torch.ldexp(seeds, number // base**position % base))
        for owner, old, new in zip(owners, plain, tagged, strict=True):
            if owner is not None and old is not None and new is not None:
                power = (new / old).to(like.dtype).log2_()
                digit = power.nan_to_num(0.0).round_().clamp_(0, base - 1)
                mixed = ~(power.sub_(digit).abs_() <= slack) & ((new != 0) | (old != 0))
                mixed |= owner == MIXED
                owner.add_(digit.int(), alpha=base**position)
                owner.masked_fill_(mixed | (owner >= count), MIXED)
    for owner, old in zip(owners, plain, strict=True):
        if owner is not None and old is not None and old.numel():
            size = old.abs()
            mixed = owner == MIXED
            tiny = size < torch.finfo(old.dtype).tiny ** _UNDERFLOW
            cancelled = mixed & (size < min(_CANCELLED * slack, _MOST_CANCELLED) * size.max())
            owner.masked_fill_(torch.where(size == 0, ~mixed, tiny | cancelled), NOBODY)
    return owners


def row_owners(owners: Tensor) -> Tensor | None:
    """Return the one owner of each row of ``owners``, or None if some row has several."""
    last = owners.amax(1, keepdim=True)
    alone = ((owners == last) | (owners == NOBODY)).all() and not (owners == MIXED).any()
    return last[:, 0].long() if alone else None


@dataclass(frozen=True, eq=False)
class Ownership:
    """The rows of a layer's factors that belong to each residual.

    Residual ``k`` owns the rows ``table[k]``. Without a table the pattern is regular: it owns
    ``group`` consecutive rows, from row ``group * (k + shift)`` on.
    """

    group: int = 1
    shift: int = 0
    table: Tensor | None = None  # [residuals, group], padded with −1

    @classmethod
    def from_owners(cls, owners: Tensor, count: int) -> "Ownership | None":
        """Return the pattern of ``count`` residuals, given the owner of each row.

        A regular pattern is preferred, since it needs no copy, and also covers the rows whose
        gradient happens to be zero at this point. Return None if a table would be mostly padding.
        """
        rows = (owners >= 0).nonzero()[:, 0]
        known = owners[rows]
        for group in dict.fromkeys((1, max(1, len(owners) // count))):
            shifts = rows // group - known
            if len(owners) % group == 0 and (shifts == shifts[0]).all():
                return cls(group, int(shifts[0]))
        known, order = known.sort(stable=True)
        # The position of each row among those of its owner.
        rank = torch.arange(len(known), device=rows.device) - torch.searchsorted(known, known)
        group = int(rank.max()) + 1
        if group * count > _MOST_PADDING * (len(owners) + count):
            return None
        table = rows.new_full((count, group), -1)
        table[known, rank] = rows[order]
        return cls(group, table=table)

    def of(self, factor: Tensor, first: int, last: int) -> Tensor:
        """Return the rows of ``factor`` that the residuals ``first:last`` own.

        ``factor`` is ``[rows, values]``. The result is ``[residuals, group, values]``, with zeros
        where a residual owns fewer rows than ``group``.
        """
        if self.table is not None:
            rows = self.table[first:last]
            return factor[rows].masked_fill_((rows < 0).unsqueeze(2), 0)
        factor = factor.reshape(-1, self.group, factor.shape[1])
        first, last = first + self.shift, last + self.shift
        inside = factor[max(first, 0) : max(last, 0)]
        if len(inside) == last - first:
            return inside
        before = min(max(-first, 0), last - first)
        return pad(inside, (0, 0, 0, 0, before, last - first - before - len(inside)))
