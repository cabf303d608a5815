"""Data-parallel processes, which average everything that they compute."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, distributed

from .._autograd.graph import NoSecondDerivative

# Averages what a function computes over the ranks. A rank on which it raises answers with as many
# values as the others, of their dtype.
Share = Callable[[Callable[[], Tensor], int, torch.dtype | None], Tensor]


def unshared(compute: Callable[[], Tensor], size: int, dtype: torch.dtype | None) -> Tensor:
    """The ``Share`` of a single process."""
    return compute()


class Skipped(Exception):
    """The closure returned None."""


class Ranks:
    """Each exchange also carries what went wrong, so that all ranks take the same way out."""

    def __init__(self, group: Any, like: Tensor) -> None:
        self._group, self._like = group, like

    def mean(self, values: Tensor) -> Tensor:
        packet = torch.cat((values.reshape(-1), values.new_zeros(3)))
        distributed.all_reduce(packet, group=self._group)
        self._raise_for(packet)
        return (packet[:-3] / distributed.get_world_size(self._group)).view(values.shape)

    def share(self, compute: Callable[[], Tensor], size: int, dtype: torch.dtype | None) -> Tensor:
        return shared(lambda: self, compute, size, dtype)

    def abandon(self, error: BaseException, size: int, dtype: torch.dtype | None) -> None:
        """Answer the other ranks' ``mean`` of ``size`` values with a failure."""
        kind = (
            0 if isinstance(error, NoSecondDerivative) else 1 if isinstance(error, Skipped) else 2
        )
        packet = self._like.new_zeros(size + 3, dtype=dtype)
        packet[size + kind] = 1
        distributed.all_reduce(packet, group=self._group)
        if kind < 2 and packet[size + kind + 1 :].any():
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
        """Refuse ranks that hold different weights."""
        bits = x.view(torch.int32).view(-1).long()  # integer sums do not depend on their order
        weights = torch.arange(len(bits), device=x.device) % 1021 + 1
        mark = (bits * weights).sum() + len(bits)
        marks = torch.stack((mark, -mark))
        distributed.all_reduce(marks, distributed.ReduceOp.MAX, group=self._group)
        if marks[0] != -marks[1]:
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
    """The ranks are looked up after ``compute``, whose call may be the first to show it."""
    try:
        values = compute()
    except BaseException as error:
        if (found := ranks()) is not None:
            found.abandon(error, size, dtype)
        raise
    return values if (found := ranks()) is None else found.mean(values)
