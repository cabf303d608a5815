"""A study's ``data`` in the forms that a module may need."""

from collections.abc import Iterator, Sequence
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor


def conversions(data: Sequence[Any], weights: Tensor) -> Iterator[Sequence[Any]]:
    """``data`` as tensors like ``weights``. Integers may be indices or labels, or just numbers."""
    for indices in ((True, True), (False, True), (True, False), (False, False)):
        yield [_converted(part, weights, keep) for part, keep in zip(data, indices, strict=True)]


def _converted(item: Any, weights: Tensor, indices: bool) -> Any:
    if isinstance(item, Tensor):
        if item.is_complex():
            return item.to(weights.device, weights.dtype.to_complex())
        if item.is_floating_point() or not indices:
            return item.to(weights)
        return item.to(weights.device, torch.bool if item.dtype == torch.bool else torch.long)
    if hasattr(item, "__array__") or (isinstance(item, list) and _numeric(item)):
        array = np.asarray(item).copy()  # torch takes no negative strides or read-only memory
        if array.dtype.kind in "biufc":
            return _converted(torch.from_numpy(array), weights, indices)
    if type(item) is dict:
        return {key: _converted(value, weights, indices) for key, value in item.items()}
    if type(item) in (tuple, list):
        return type(item)(_converted(value, weights, indices) for value in item)
    return item


def _numeric(item: Any) -> bool:
    return all(map(_numeric, item)) if isinstance(item, list | tuple) else isinstance(item, Number)


def rows_for_starts(each: Any, starts: Tensor, of_module: bool) -> tuple[Tensor, ...]:
    """``each`` as tensors on the starts' device. For a module, floats also get its dtype."""
    if each is None:
        return ()
    parts = each if isinstance(each, tuple) else (each,)
    if not parts or (of_module and len(parts) != 2):
        form = "a pair (inputs, targets)" if of_module else "a tensor or a tuple of tensors"
        raise TypeError(f"each must be {form}, with one row for each start")
    tensors = []
    for part in parts:
        if not (isinstance(part, Tensor) or hasattr(part, "__array__")):
            raise TypeError(
                f"each holds a {type(part).__name__}, but it must be a tensor or a tuple of them: "
                "join the starts' data with torch.stack, padded to one size"
            )
        own = isinstance(part, Tensor) and not of_module
        tensor = part.to(starts.device) if own else _converted(part, starts, True)
        if not isinstance(tensor, Tensor) or tensor.shape[:1] != starts.shape[:1]:
            raise ValueError(
                f"each holds data of shape {tuple(np.shape(part))}, but there are {len(starts)} "
                "starts: give one row of numbers for each, or expand a single start to that many"
            )
        tensors.append(tensor.detach())
    return tuple(tensors)
