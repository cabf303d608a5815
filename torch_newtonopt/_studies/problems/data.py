"""Checks and converts ``each=``, the data of a study that have one row for each start."""

from typing import Any

import numpy as np
from torch import Tensor

from ..._arrays import Conversion
from ..._subclasses import as_plain


def checked_rows(each: Any, count: int, of_module: bool) -> tuple[Any, ...]:
    """Return ``each`` as a tuple of arrays or tensors with ``count`` rows, not yet converted."""
    if each is None:
        return ()
    parts = each if isinstance(each, tuple) else (each,)
    if not parts or (of_module and len(parts) != 2):
        form = "a pair (inputs, targets)" if of_module else "a tensor or a tuple of tensors"
        raise TypeError(f"each must be {form}, with one row for each start")
    for part in parts:
        if not (isinstance(part, Tensor) or hasattr(part, "__array__")):
            raise TypeError(
                f"each holds a {type(part).__name__}, but it must be a tensor or a tuple of them: "
                "join the starts' data with torch.stack, padded to one size"
            )
        if np.shape(part)[:1] != (count,):
            raise ValueError(
                f"each holds data of shape {tuple(np.shape(part))}, but there are {count} "
                "starts: give one row of numbers for each, or expand a single start to that many"
            )
    return tuple(as_plain(part.detach()) if isinstance(part, Tensor) else part for part in parts)


def require_tensors(parts: tuple[Any, ...]) -> tuple[Tensor, ...]:
    """Return the converted ``parts``, or refuse one that stayed an array as it is not numeric."""
    for part in parts:
        if not isinstance(part, Tensor):
            raise ValueError(
                f"each holds data of dtype {np.asarray(part).dtype}: give one row of numbers for "
                "each start"
            )
    return parts


def canonical_rows(parts: tuple[Any, ...], starts: Tensor, of_module: bool) -> list[Tensor]:
    """Return the data in one fixed form, for the hash by which a checkpoint recognises them.

    The form does not depend on which conversion of the data the loss has accepted.
    """
    convert = Conversion(starts, "each", tensors=of_module, narrow=True)
    return [convert(part, True) for part in parts]
