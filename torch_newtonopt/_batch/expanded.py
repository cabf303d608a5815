"""Data that all starts share through ``expand``, and that must not be laid out for each."""

from collections.abc import Callable

from torch import Tensor

from .rows import Column, index


def compact(data: Tensor) -> Tensor:
    """A view with each repeated axis cut to one entry."""
    return data[tuple(slice(None if stride else 1) for stride in data.stride())]


def mapped(fn: Callable[[Tensor], Tensor], data: Tensor) -> Tensor:
    """An elementwise function, applied once to each value that ``data`` holds."""
    repeated = 0 in data.stride() and data.numel()
    return fn(compact(data)).expand(data.shape) if repeated else fn(data)


def rows_of_data(data: Tensor, rows: Column | slice) -> Tensor:
    if isinstance(rows, slice):
        return data[rows]
    if data.stride(0) == 0:
        return data[:1].expand(len(rows), *data.shape[1:])
    return data.index_select(0, index(rows, data))
