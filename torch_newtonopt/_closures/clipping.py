"""Warns of a closure that changes the gradients after ``backward``, as gradient clipping does.

The watch uses hooks on the parameters and no ``BackwardInterceptor``. It runs for every method, and
a function mode would be traced into any code that the user has compiled.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from .._autograd.backward import GradSnapshot
from .._devices import truths
from .._warn import warn
from .diagnostics import Diagnostics


@contextmanager
def warn_of_clipping(params: Sequence[Tensor], diagnostics: Diagnostics) -> Iterator[None]:
    """Warn, and set ``diagnostics.clips``, if the block alters what a backward pass has left."""
    snapshots: dict[Tensor, GradSnapshot] = {}

    def take_snapshot(p: Tensor) -> None:
        if snapshots.pop(p, None):  # a further backward pass: a zero_grad before it is no clipping
            cleared = truths([snapshot.was_cleared() for snapshot in snapshots.values()])
            for other in list(compress(snapshots, cleared)):
                del snapshots[other]
        if p.grad is not None:
            snapshots[p] = GradSnapshot(p, p.grad.detach().clone())

    with ExitStack() as hooks:
        for p in params:
            if p.is_leaf:
                hooks.enter_context(p.register_post_accumulate_grad_hook(take_snapshot))
        yield
    # A clip in place is a write even while it changes no value. One on .data shows only in values.
    changes = [s.was_written() or _differ(p.grad, s.values) for p, s in snapshots.items()]
    if any(truths(changes)):
        diagnostics.clips = True
        warn(
            "the closure changes the gradients after backward, as gradient clipping does. They no "
            "longer match the loss, which misleads the line search and the curvature: remove the "
            "clipping, since the line search already guards each step"
        )


def _differ(grad: Any, copy: Any) -> bool | Tensor:
    return not grad.is_sparse and ~torch.isclose(grad, copy, 0, 0, equal_nan=True).all()
