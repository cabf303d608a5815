"""Which residual each value of a backward pass belongs to.

Multiplying a residual's seed by a power of two multiplies everything that flows from it by that
power, without any rounding. So a few passes, with the digits of each residual's number as the
powers, show for every value which residual it came from, or that it mixes several.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..._autograd.graph import probe_vector
from ..._torch_internals import output_dtypes
from ..squares.nodes import Node

_UNDERFLOW = 0.8  # the power of the least normal number, below which a product may be inexact
NOBODY, MIXED = -1, -2
_BITS, _BITS_IN_HALF = 5, 2  # of a digit, whose power of two must fit float32, or float16
# Sums in another order, and subnormal numbers, change the last bits. So a ratio may be off a power
# of two by √eps, and by more in a value that has cancelled to this share of its tensor's largest.
_CANCELLED, _MOST_CANCELLED = 64, 0.01  # times √eps, and at most


def find_owners(
    backward: Callable[[Tensor], Sequence[Tensor | None]],
    count: int,
    like: Tensor,
    graph: Sequence[Node],
) -> list[Tensor | None]:
    """For each tensor that ``backward`` gives from ``count`` seeds, the owner of each value."""
    dtypes = {like.dtype, *(dtype for node in graph for dtype in output_dtypes(node))}
    slack = max(torch.finfo(d).eps for d in dtypes if d.is_floating_point) ** 0.5
    bits = _BITS_IN_HALF if torch.float16 in dtypes else _BITS
    number, base = torch.arange(count, device=like.device), 2**bits
    seeds = 1.5 + 0.4 * probe_vector(like.new_empty(1, count))[0]
    plain = [None if value is None or value.is_complex() else value for value in backward(seeds)]
    owners = [None if v is None else torch.zeros_like(v, dtype=torch.int32) for v in plain]
    for place in range(max(1, math.ceil((count - 1).bit_length() / bits))):
        tagged = backward(torch.ldexp(seeds, number // base**place % base))
        for owner, old, new in zip(owners, plain, tagged, strict=True):
            if owner is not None and old is not None and new is not None:
                power = (new / old).to(like.dtype).log2_()
                digit = power.nan_to_num(0.0).round_().clamp_(0, base - 1)
                mixed = ~(power.sub_(digit).abs_() <= slack) & ((new != 0) | (old != 0))
                mixed |= owner == MIXED
                owner.add_(digit.int(), alpha=base**place)
                owner.masked_fill_(mixed | (owner >= count), MIXED)
    for owner, old in zip(owners, plain, strict=True):
        if owner is not None and old is not None and old.numel():
            size, mixed = old.abs(), owner == MIXED
            tiny = size < torch.finfo(old.dtype).tiny ** _UNDERFLOW
            cancelled = mixed & (size < min(_CANCELLED * slack, _MOST_CANCELLED) * size.max())
            owner.masked_fill_((size == 0) & ~mixed | (tiny | cancelled) & (size != 0), NOBODY)
    return owners


def row_owners(owners: Tensor) -> Tensor | None:
    """The one owner of each row of a matrix, or None if some row has more."""
    last = owners.amax(1, keepdim=True)
    alone = ((owners == last) | (owners == NOBODY)).all() and not (owners == MIXED).any()
    return last[:, 0].long() if alone else None
