"""Handles running out of memory, which must never pass for a route that does not apply."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from .._memory import is_out_of_memory


@contextmanager
def unless_out_of_memory(*kinds: type[Exception]) -> Iterator[None]:
    """Suppress errors of these kinds, except one that says that memory has run out."""
    try:
        yield
    except kinds as error:
        if is_out_of_memory(error):
            raise


@contextmanager
def naming_lack_of_memory(max_size: int) -> Iterator[None]:
    """Add the remedies to an error that says that memory has run out."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        raise torch.OutOfMemoryError(
            "LevenbergMarquardt ran out of memory, and has left the last accepted weights: use "
            f"fewer points in a step, a max_size below {max_size}, or LBFGS ({error})"
        ) from error
