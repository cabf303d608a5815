"""Arithmetic over the leading axis of starts. Vectors live on the device, and numbers on the host.

Vectors are ``[starts, n]`` tensors. A number or a flag that each start has for itself is a
``[starts, 1]`` NumPy array (float64 or bool), or a plain Python value that holds for all of them.
Reductions over a single start give Python values. So the same line of an algorithm costs
nanoseconds in an optimizer and a microsecond in a study, and launches nothing on the device.

The functions below never raise on a zero divisor, a negative root or an overflow. Use them, and
``&`` and ``|``, in place of ``/``, ``**``, ``not``, ``min`` and ``max``.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy import ndarray
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import linear

from .._devices import widest

Column: TypeAlias = NDArray[Any]
Number: TypeAlias = float | Column
Flag: TypeAlias = bool | Column
Measured: TypeAlias = (
    Tensor | tuple[Tensor, Tensor]
)  # a vector for its norm, or two for their product

# Outside this range a float32 sum of products may have overflowed or lost its digits.
_SMALL, _LARGE = 1e-30, 1e30

magnitude: Callable[[Number], Number] = abs  # type: ignore[assignment]


def quietly(x: Tensor) -> AbstractContextManager[Any]:
    """For work on the starts ``x``. A failed start's NaN is a value, and no cause for a warning."""
    return np.errstate(all="ignore") if len(x) > 1 else nullcontext()


def any_(flag: Flag) -> bool:
    return flag if isinstance(flag, bool) else bool(np.count_nonzero(flag))


def all_(flag: Flag) -> bool:
    return flag if isinstance(flag, bool) else bool(np.count_nonzero(flag) == len(flag))


def not_(flag: Flag) -> Flag:
    return not flag if isinstance(flag, bool) else ~flag


def finite(a: Number) -> Flag:
    return np.isfinite(a) if isinstance(a, ndarray) else math.isfinite(a)


def positive(a: Number) -> Flag:
    """Above zero and finite."""
    return (a > 0) & (a < math.inf)


def where(flag: Flag, a: Any, b: Any) -> Any:
    """Choose, for each start, between two numbers, vectors or matrices."""
    if isinstance(flag, bool):
        return a if flag else b
    like = a if isinstance(a, Tensor) else b
    if not isinstance(like, Tensor):
        return np.where(flag, a, b)
    if (count := np.count_nonzero(flag)) == len(flag) and like is a:
        return a
    if not count and isinstance(b, Tensor):
        return b
    return torch.where(mask(flag, like), a, b)


def divide(a: Number, b: Number) -> Number:
    try:
        return a / b
    except ZeroDivisionError:
        return a * math.inf


def sqrt(a: Number) -> Number:
    if isinstance(a, ndarray):
        return np.sqrt(a)
    return math.sqrt(a) if a >= 0 else math.nan


def minimum(a: Number, b: Number) -> Number:
    """The smaller one, or ``b`` where either is NaN."""
    return where(a < b, a, b)


def maximum(a: Number, b: Number) -> Number:
    """The larger one, or ``b`` where either is NaN."""
    return where(a > b, a, b)


def clamp(a: Number, low: Number, high: Number) -> Number:
    """``a`` moved into the interval; NaN gives ``low``."""
    return minimum(maximum(a, low), high)


# From the device. Each call makes it finish its work first, so ask for several values at once.


def numbers(values: Tensor) -> Number:
    """One value per start, in the form that this module works on."""
    if values.shape[0] == 1:
        return values.item()
    return values.numpy(force=True).astype(np.float64).reshape(-1, 1)


def flags(values: Tensor) -> Flag:
    return bool(values) if values.shape[0] == 1 else values.numpy(force=True).reshape(-1, 1)


def read(*columns: Tensor) -> list[Number]:
    """``numbers`` of several ``[starts, 1]`` tensors, in one transfer. Truth values are 0 and 1."""
    table = torch.cat(columns, dim=1)
    if table.shape[0] == 1:
        return table.tolist()[0]
    return [*np.array(table.numpy(force=True).T, np.float64, order="C")[..., None]]


def measure(*items: Measured) -> list[Number]:
    """The norm of each vector and the dot product of each pair, in one transfer."""
    parts = [inner(*item) if isinstance(item, tuple) else _length(item) for item in items]
    values = [numbers(parts[0])] if len(parts) == 1 else read(*parts)
    if parts[0].dtype is torch.float32:
        for i, (item, value) in enumerate(zip(items, values, strict=True)):
            size = magnitude(value) if isinstance(item, tuple) else value * value
            if not all_((size > _SMALL) & (size < _LARGE)):
                wide = (
                    (_widen(item[0]), _widen(item[1])) if isinstance(item, tuple) else _widen(item)
                )
                (values[i],) = measure(wide)
    return values


def dot(a: Tensor, b: Tensor) -> Number:
    return numbers(inner(a, b)) if a.dtype is torch.float64 else measure((a, b))[0]


def norm(a: Tensor) -> Number:
    return numbers(_length(a)) if a.dtype is torch.float64 else measure(a)[0]


def inner(a: Tensor, b: Tensor) -> Tensor:
    """``dot`` as a ``[starts, 1]`` tensor, for a coefficient that nothing branches on."""
    return linear(a, b) if a.shape[0] == 1 else (a * b).sum(1, True)


def _length(a: Tensor) -> Tensor:
    return torch.linalg.vector_norm(a, dim=1, keepdim=True)


def _widen(a: Tensor) -> Tensor:
    return (a if widest(a) is torch.float64 else a.cpu()).double()


# To the device.


def column(a: Number | Flag, like: Tensor) -> Tensor:
    """``a`` as a ``[starts, 1]`` tensor with the starts, the dtype and the device of ``like``."""
    if isinstance(a, ndarray):
        return torch.from_numpy(a).to(like.dtype).to(like.device)
    return like.new_full((like.shape[0], 1), 1.0).mul_(a)  # which may overflow, unlike a fill


def mask(flag: Flag, like: Tensor) -> Tensor:
    """``flag`` as a tensor that broadcasts over each start's part of ``like``."""
    rows = np.full(len(like), flag) if isinstance(flag, bool) else flag
    return torch.from_numpy(rows.reshape(-1, *[1] * (like.ndim - 1))).to(like.device)


def scale(v: Tensor, a: Number | Tensor, out: Tensor | None = None) -> Tensor:
    """Each start's vector or matrix times its number."""
    if isinstance(a, ndarray):
        a = column(a if v.ndim == 2 else a[..., None], v)
    return torch.mul(v, a, out=out)


def add(u: Tensor, a: Number | Tensor, v: Tensor, out: Tensor | None = None) -> Tensor:
    """``u + a v`` for vectors. For millions of values, ``out=u`` is several times as fast."""
    if type(a) is not float and isinstance(a, ndarray | Tensor):
        return torch.addcmul(u, a if isinstance(a, Tensor) else column(a, v), v, out=out)
    return torch.add(u, v, alpha=a, out=out) if abs(a) < _LARGE else torch.add(u, v * a, out=out)


def combine(weights: Tensor, matrix: Tensor, sign: int = 1) -> Tensor:
    """The rows of each start's square matrix, summed with ``sign`` times its weights."""
    if weights.shape[0] == 1:
        return torch.addmm(weights, weights, matrix[0], beta=0, alpha=sign)
    weights = weights.unsqueeze(1)
    return torch.baddbmm(weights, weights, matrix, beta=0, alpha=sign).squeeze(1)


def times(v: Tensor, matrix: Tensor) -> Tensor:
    """``vᵀM`` for each start, for a matrix of any shape."""
    if v.shape[0] == 1:
        return torch.mm(v, matrix[0])
    return torch.bmm(v.unsqueeze(1), matrix).squeeze(1)


def projections(v: Tensor, rows: Tensor) -> Tensor:
    """The products of ``[starts, 1, n]`` vectors with each start's rows, as ``[starts, 1, k]``."""
    if v.shape[0] == 1:
        return torch.bmm(v, rows.mT)
    return torch.bmm(rows, v.mT).mT  # in a batch that exceeds the cache, nearly twice as fast


# Starts by their numbers, which are on the host too.


def indices(flag: Flag) -> Column:
    """The starts that a mixed flag holds for."""
    assert isinstance(flag, ndarray)
    return np.flatnonzero(flag)


def index(rows: Column, like: Tensor) -> Tensor:
    return torch.from_numpy(rows).to(like.device)


def for_each(a: Number | Flag, count: int) -> Column:
    """``a`` as a column of ``count`` starts."""
    return a if isinstance(a, ndarray) else np.full((count, 1), a)


def as_tensor(a: Number | Flag, count: int) -> Tensor:
    """``a`` as a flat tensor on the CPU, for a table of results."""
    return torch.from_numpy(for_each(a, count).flatten())
