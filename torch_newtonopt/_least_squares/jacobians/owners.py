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

_UNDERFLOW = 0.8  # the power of the least normal number, below which a product may be inexact
NOBODY, MIXED = -1, -2
_BITS = 5  # of a digit: its power of two must fit float32
_BASE = 2**_BITS


def find_owners(
    backward: Callable[[Tensor], Sequence[Tensor | None]], count: int, like: Tensor
) -> list[Tensor | None]:
    """For each tensor that ``backward`` gives from ``count`` seeds, the owner of each value."""
    number = torch.arange(count, device=like.device)
    seeds = 1.5 + 0.4 * probe_vector(like.new_empty(1, count))[0]
    plain = [None if value is None or value.is_complex() else value for value in backward(seeds)]
    owners = [None if v is None else torch.zeros_like(v, dtype=torch.int32) for v in plain]
    for place in range(max(1, math.ceil((count - 1).bit_length() / _BITS))):
        tagged = backward(torch.ldexp(seeds, number // _BASE**place % _BASE))
        for owner, old, new in zip(owners, plain, tagged, strict=True):
            if owner is not None and old is not None and new is not None:
                mantissa, exponent = torch.frexp(new / old)
                mixed = (mantissa != 0.5) & ((new != 0) | (old != 0)) | (owner == MIXED)
                owner.add_(exponent.sub_(1).clamp_(0, _BASE - 1), alpha=_BASE**place)
                owner.masked_fill_(mixed | (owner >= count), MIXED)
    for owner, old in zip(owners, plain, strict=True):
        if owner is not None and old is not None:
            tiny = old.abs() < torch.finfo(old.dtype).tiny ** _UNDERFLOW
            owner.masked_fill_((old == 0) & (owner != MIXED) | tiny & (old != 0), NOBODY)
    return owners


def row_owners(owners: Tensor) -> Tensor | None:
    """The one owner of each row of a matrix, or None if some row has more."""
    last = owners.amax(1, keepdim=True)
    alone = ((owners == last) | (owners == NOBODY)).all() and not (owners == MIXED).any()
    return last[:, 0].long() if alone else None
