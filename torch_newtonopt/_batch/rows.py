"""Arithmetic over the leading axis of starts. Vectors live on the device, and numbers on the host.

A *start* is one independent run, from its own initial point. An optimizer has one, a study many.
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

Column: TypeAlias = NDArray[Any]  # a value for each start, or a flat array of indices of starts
Number: TypeAlias = float | Column
Flag: TypeAlias = bool | Column
# A vector stands for its norm, and a pair of vectors for their dot product.
Measured: TypeAlias = Tensor | tuple[Tensor, Tensor]

# Outside this range a float32 sum of products may have overflowed or lost its digits.
_SMALL, _LARGE = 1e-30, 1e30

magnitude: Callable[[Number], Number] = abs  # type: ignore[assignment]


def quietly(x: Tensor) -> AbstractContextManager[Any]:
    """Return a context in which NumPy does not warn, if ``x`` has several starts.

    A failed start's NaN is an ordinary value there.
    """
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
    """Return where ``a`` is above zero and finite."""
    return (a > 0) & (a < math.inf)


def where(flag: Flag, a: Any, b: Any) -> Any:
    """Return ``a`` for the flagged starts and ``b`` for the others: numbers, vectors or matrices.

    The result may be ``a`` or ``b`` itself, and not a copy.
    """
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
    """Return ``a / b``, which for a zero divisor is infinite or NaN."""
    try:
        return a / b
    except ZeroDivisionError:
        return a * math.inf


def sqrt(a: Number) -> Number:
    """Return the square root of ``a``, or NaN where ``a`` is negative."""
    if isinstance(a, ndarray):
        return np.sqrt(a)
    return math.sqrt(a) if a >= 0 else math.nan


def minimum(a: Number, b: Number) -> Number:
    """Return the smaller number, or ``b`` where either is NaN."""
    return where(a < b, a, b)


def maximum(a: Number, b: Number) -> Number:
    """Return the larger number, or ``b`` where either is NaN."""
    return where(a > b, a, b)


def clamp(a: Number, low: Number, high: Number) -> Number:
    """Return ``a`` moved into ``[low, high]``, or ``low`` where ``a`` is NaN."""
    return minimum(maximum(a, low), high)


# Transfers from the device. Each waits for the device, so ask for several values at once.


def numbers(values: Tensor) -> Number:
    """Return a tensor of one value for each start as a ``Number`` on the host."""
    if values.shape[0] == 1:
        return values.item()
    return values.numpy(force=True).astype(np.float64).reshape(-1, 1)


def flags(values: Tensor) -> Flag:
    """Return a tensor of one truth value for each start as a ``Flag`` on the host."""
    return bool(values) if values.shape[0] == 1 else values.numpy(force=True).reshape(-1, 1)


def read(*columns: Tensor) -> list[Number]:
    """Return ``numbers`` of several ``[starts, 1]`` tensors in one transfer, with True as 1."""
    table = torch.cat(columns, dim=1)
    if table.shape[0] == 1:
        return table.tolist()[0]
    return [*np.array(table.numpy(force=True).T, np.float64, order="C")[..., None]]


def measure(*items: Measured) -> list[Number]:
    """Return the norm of each vector and the dot product of each pair, in one transfer.

    A float32 result that may have overflowed or underflowed is computed again in float64.
    """
    parts = [inner(*item) if isinstance(item, tuple) else _norm(item) for item in items]
    values = [numbers(parts[0])] if len(parts) == 1 else read(*parts)
    if parts[0].dtype is torch.float32:
        for i, (item, value) in enumerate(zip(items, values, strict=True)):
            size = magnitude(value) if isinstance(item, tuple) else value * value
            if not all_((size > _SMALL) & (size < _LARGE)):
                wide = inner(*map(_widen, item)) if isinstance(item, tuple) else _norm(_widen(item))
                values[i] = numbers(wide)
    return values


def dot(a: Tensor, b: Tensor) -> Number:
    return numbers(inner(a, b)) if a.dtype is torch.float64 else measure((a, b))[0]


def norm(a: Tensor) -> Number:
    return numbers(_norm(a)) if a.dtype is torch.float64 else measure(a)[0]


def inner(a: Tensor, b: Tensor) -> Tensor:
    """Return each start's ``aᵀb`` as a ``[starts, 1]`` tensor, which stays on the device."""
    return linear(a, b) if a.shape[0] == 1 else (a * b).sum(1, True)


def _norm(a: Tensor) -> Tensor:
    return torch.linalg.vector_norm(a, dim=1, keepdim=True)


def _widen(a: Tensor) -> Tensor:
    """Return ``a`` in float64, on the CPU if its device has no such dtype."""
    return (a if widest(a) is torch.float64 else a.cpu()).double()


# Transfers to the device, and arithmetic on it.


def column(a: Number | Flag, like: Tensor) -> Tensor:
    """Return ``a`` as a ``[starts, 1]`` tensor with the dtype and the device of ``like``."""
    if isinstance(a, ndarray):
        return torch.from_numpy(a).to(like.dtype).to(like.device)
    return like.new_full((like.shape[0], 1), 1.0).mul_(a)  # a fill would raise on overflow


def mask(flag: Flag, like: Tensor) -> Tensor:
    """Return ``flag`` as a tensor that broadcasts over each start's part of ``like``."""
    rows = np.full(len(like), flag) if isinstance(flag, bool) else flag
    return torch.from_numpy(rows.reshape(-1, *[1] * (like.ndim - 1))).to(like.device)


def either(a: Tensor | None, b: Tensor | None) -> Tensor | None:
    """Return the union of two masks, where None stands for an empty one."""
    if a is None or b is None:
        return b if a is None else a
    return a | b


def scale(v: Tensor, a: Number | Tensor, out: Tensor | None = None) -> Tensor:
    """Return each start's vector or matrix in ``v`` times its number in ``a``."""
    if isinstance(a, ndarray):
        a = column(a if v.ndim == 2 else a[..., None], v)
    return torch.mul(v, a, out=out)


def add(u: Tensor, a: Number | Tensor, v: Tensor, out: Tensor | None = None) -> Tensor:
    """Return the vectors ``u + a v``. For millions of values, ``out=u`` is much faster."""
    if type(a) is not float and isinstance(a, ndarray | Tensor):
        return torch.addcmul(u, a if isinstance(a, Tensor) else column(a, v), v, out=out)
    return torch.add(u, v, alpha=a, out=out) if abs(a) < _LARGE else torch.add(u, v * a, out=out)


def combine(weights: Tensor, matrix: Tensor, sign: int = 1) -> Tensor:
    """Return ``sign · wᵀM`` for ``[starts, n]`` weights and ``[starts, n, n]`` matrices."""
    if weights.shape[0] == 1:
        return torch.addmm(weights, weights, matrix[0], beta=0, alpha=sign)
    weights = weights.unsqueeze(1)
    return torch.baddbmm(weights, weights, matrix, beta=0, alpha=sign).squeeze(1)


def times(v: Tensor, matrix: Tensor) -> Tensor:
    """Return ``vᵀM`` for ``[starts, m]`` vectors and ``[starts, m, n]`` matrices."""
    if v.shape[0] == 1:
        return torch.mm(v, matrix[0])
    return torch.bmm(v.unsqueeze(1), matrix).squeeze(1)


def projections(v: Tensor, rows: Tensor) -> Tensor:
    """Return the dot products of ``[starts, 1, n]`` vectors with ``[starts, k, n]`` rows.

    The result has the shape ``[starts, 1, k]``.
    """
    if v.shape[0] == 1:
        return torch.bmm(v, rows.mT)
    return torch.bmm(rows, v.mT).mT  # in a batch that exceeds the cache, nearly twice as fast


# Indices of starts, which are on the host too.


def indices(flag: Flag) -> Column:
    """Return the indices of the flagged starts. ``flag`` must be an array."""
    assert isinstance(flag, ndarray)
    return np.flatnonzero(flag)


def index(rows: Column, like: Tensor) -> Tensor:
    """Return the indices ``rows`` as a tensor on the device of ``like``."""
    return torch.from_numpy(rows).to(like.device)


def for_each(a: Number | Flag, count: int) -> Column:
    """Return ``a`` as a ``[count, 1]`` array, repeating a value that holds for all starts."""
    return a if isinstance(a, ndarray) else np.full((count, 1), a)


def as_tensor(a: Number | Flag, count: int) -> Tensor:
    """Return ``a`` as a ``[count]`` tensor on the CPU, for a table of results."""
    return torch.from_numpy(for_each(a, count).flatten())
