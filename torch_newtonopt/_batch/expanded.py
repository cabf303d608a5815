"""Operations on tensors made by ``expand``, which do not copy the repeated values.

Data that all starts share have a leading axis of stride zero. An ordinary operation would allocate
them once for each start.
"""

from collections.abc import Callable

from torch import Tensor

from .rows import Column, index


def compact(data: Tensor) -> Tensor:
    """Return a view of ``data`` in which each axis of stride zero is cut to one entry."""
    return data[tuple(slice(None if stride else 1) for stride in data.stride())]


def mapped(fn: Callable[[Tensor], Tensor], data: Tensor) -> Tensor:
    """Return the elementwise ``fn(data)``, computed once for each value that is stored."""
    repeated = 0 in data.stride() and data.numel()
    return fn(compact(data)).expand(data.shape) if repeated else fn(data)


def rows_of_data(data: Tensor, rows: Column | slice) -> Tensor:
    """Return ``data[rows]``, as a view if all rows are one expanded row."""
    if isinstance(rows, slice):
        return data[rows]
    if data.stride(0) == 0:
        return data[:1].expand(len(rows), *data.shape[1:])
    return data.index_select(0, index(rows, data))
