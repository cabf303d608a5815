"""Notices a closure that changes the gradients after ``backward``."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from .._devices import truths
from .._torch_internals import version
from .._warn import warn
from .diagnostics import Diagnostics


@contextmanager
def warn_of_clipping(params: Sequence[Tensor], diagnostics: Diagnostics) -> Iterator[None]:
    left: dict[Tensor, tuple[Tensor, int, Tensor]] = {}

    def note(p: Tensor) -> None:
        if p in left:  # another backward pass, which zero_grad may have come before
            kept = truths([q.grad is not None and q.grad.any() for q in left])
            for other in [q for q, stays in zip(left, kept, strict=True) if not stays or q is p]:
                del left[other]
        if p.grad is not None:
            left[p] = p.grad, version(p.grad), p.grad.detach().clone()

    handles = [p.register_post_accumulate_grad_hook(note) for p in params if p.is_leaf]
    try:
        yield
    finally:
        for handle in handles:
            handle.remove()
    # The version shows a clip that is in place but has not bitten yet; the values, one on .data.
    changes = [
        p.grad is not grad
        or version(grad) != seen
        or (not grad.is_sparse and ~torch.isclose(grad, copy, 0, 0, equal_nan=True).all())
        for p, (grad, seen, copy) in left.items()
    ]
    if any(truths(changes)):
        diagnostics.clips = True
        warn(
            "the closure changes the gradients after backward, as gradient clipping does. They no "
            "longer match the loss, which misleads the line search and the curvature: remove the "
            "clipping, since the line search already guards each step"
        )
