"""Averaging over the processes (ranks) of data-parallel training.

Each rank holds a part of the data. Losses, gradients and products are averaged by ``all_reduce``,
so all ranks see the same numbers and take the same steps.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, distributed

from .._autograd.graph import NoSecondDerivative

# Averages what a function computes over the ranks. A rank on which it raises answers with as many
# values as the others, of their dtype.
Share = Callable[[Callable[[], Tensor], int, torch.dtype | None], Tensor]


def unshared(compute: Callable[[], Tensor], size: int, dtype: torch.dtype | None) -> Tensor:
    """Return ``compute()``. This is the ``Share`` of a single process."""
    return compute()


class Skipped(Exception):
    """The closure returned None, which asks for the step to be skipped."""


# What the three flags at the end of each packet stand for, the gravest last.
_FAILURES = (NoSecondDerivative, Skipped, BaseException)


class Ranks:
    """A process group, whose packets have the device of ``like`` and end in three failure flags.

    A rank that fails still takes part in the exchange and sets a flag. So no rank waits forever,
    and all of them raise alike.
    """

    def __init__(self, group: Any, like: Tensor) -> None:
        self._group, self._like = group, like

    def mean(self, values: Tensor) -> Tensor:
        """Return the mean of ``values`` over the ranks, or raise if another rank has failed."""
        packet = torch.cat((values.reshape(-1), values.new_zeros(3)))
        distributed.all_reduce(packet, group=self._group)
        self._raise_for(packet)
        return (packet[:-3] / distributed.get_world_size(self._group)).view(values.shape)

    def share(self, compute: Callable[[], Tensor], size: int, dtype: torch.dtype | None) -> Tensor:
        """Return the mean of ``compute()`` over the ranks. This is the group's ``Share``."""
        return shared(lambda: self, compute, size, dtype)

    def abandon(self, error: BaseException, size: int, dtype: torch.dtype | None) -> None:
        """Answer the other ranks' ``mean`` of ``size`` values with a failure."""
        kind = next(i for i, failure in enumerate(_FAILURES) if isinstance(error, failure))
        packet = self._like.new_zeros(size + 3, dtype=dtype)
        packet[size + kind] = 1
        distributed.all_reduce(packet, group=self._group)
        if packet[size + kind + 1 :].any():  # another rank has a graver failure
            self._raise_for(packet)

    @staticmethod
    def _raise_for(packet: Tensor) -> None:
        underivable, skipped, raised = packet[-3:].tolist()
        if raised:
            raise RuntimeError("the closure raised on another rank, so this one stops too")
        if skipped:
            raise Skipped
        if underivable:
            raise NoSecondDerivative("another rank's loss has no second derivative")

    def check_same(self, x: Tensor) -> None:
        """Refuse ranks that hold different weights, by comparing a checksum of their bits."""
        bits = x.view(torch.int32).view(-1).long()  # integer sums do not depend on their order
        weights = torch.arange(len(bits), device=x.device) % 1021 + 1
        checksum = (bits * weights).sum() + len(bits)
        extremes = torch.stack((checksum, -checksum))  # one MAX gives the largest and the least
        distributed.all_reduce(extremes, distributed.ReduceOp.MAX, group=self._group)
        if extremes[0] != -extremes[1]:
            raise ValueError(
                "the ranks hold different weights, but distribute() trains one model on all their "
                "data: seed or broadcast the weights alike, or leave distribute() out"
            )


def shared(
    ranks: Callable[[], Ranks | None],
    compute: Callable[[], Tensor],
    size: int,
    dtype: torch.dtype | None,
) -> Tensor:
    """Return the mean of ``compute()`` over the ranks, or its own result if there are none.

    ``ranks`` is called after ``compute``, whose call of the closure may be what reveals the group.
    """
    try:
        values = compute()
    except BaseException as error:
        if (found := ranks()) is not None:
            found.abandon(error, size, dtype)
        raise
    return values if (found := ranks()) is None else found.mean(values)
