"""Indexing, masking and merging of records along the axis of starts.

A record is a dataclass, or a list, whose tensors and NumPy arrays have a row for each start. Its
fields may be further records. A ``float`` or a ``bool`` holds for all starts, and becomes an array
once they differ.

An ``int`` field is shared by all starts and never becomes an array: where the flags are mixed,
``select`` takes it from its first record. So a count that each start has for itself is a float.
"""

from collections.abc import Callable
from dataclasses import is_dataclass
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from .._devices import put_rows
from .rows import Column, Flag, all_, any_, for_each, index, indices, mask

T = TypeVar("T")
_SHARED = {bool, int, float, type(None)}  # a value of these types holds for all starts


def take(value: T, rows: Column, in_place: bool = False) -> T:
    """Return the starts ``rows`` of a tensor, an array, a record, or an object with a ``take``.

    Fields that held the same tensor still do. With ``in_place``, ``[starts, m, n]`` tensors keep
    their storage and only the rows that change place are copied, which spoils ``value``.
    """
    return _Taker(rows, in_place).part(value)


class _Taker:
    """One call of ``take``, which indexes each object once.

    A recursive closure would do, but its reference cycle would hold the tensors until a garbage
    collection.
    """

    def __init__(self, rows: Column, in_place: bool) -> None:
        self._rows, self._in_place = rows, in_place
        self._done: dict[int, Any] = {}
        self._index: Tensor | None = None
        self._moves: list[Tensor] | None = None

    def part(self, item: Any) -> Any:
        if type(item) in _SHARED:
            return item
        if (out := self._done.get(id(item))) is not None:
            return out
        if type(item) is ndarray:
            out = item.take(self._rows, 0)
        elif isinstance(item, Tensor):
            out = (
                self._moved_in_place(item)
                if self._in_place and item.ndim == 3
                else self._copied(item)
            )
        elif isinstance(item, list):
            out = [self.part(entry) for entry in item]
        elif is_dataclass(item):
            out = _with_fields(item, {key: self.part(entry) for key, entry in vars(item).items()})
        else:
            out = item.take(self._rows)
        self._done[id(item)] = out
        return out

    def _copied(self, item: Tensor) -> Tensor:
        if self._index is None:
            self._index = index(self._rows, item)
        return item.index_select(0, self._index)

    def _moved_in_place(self, item: Tensor) -> Tensor:
        """Move the chosen matrices to the front of ``item``, and return a view of them."""
        if self._moves is None:
            moved = indices(self._rows != np.arange(len(self._rows)))
            self._moves = [index(rows, item) for rows in (moved, self._rows[moved])]
        places, sources = self._moves
        return put_rows(item, places, item.index_select(0, sources))[: len(self._rows)]


def _with_fields(record: T, values: dict[str, Any]) -> T:
    """Return a dataclass of the type of ``record`` with these fields, without ``__init__``."""
    out = object.__new__(type(record))
    out.__dict__ = values
    return out


def shallow_copy(record: T) -> T:
    """Return ``copy.copy`` of a dataclass, at a tenth of the cost."""
    return _with_fields(record, dict(vars(record)))


def select(flag: Flag, a: T, b: T) -> T:
    """Return a record with the rows of ``a`` for the flagged starts, and of ``b`` for the others.

    Where the flags are mixed, a field that is None in one record comes from the other, and an
    ``int`` field comes from ``a``.
    """
    if isinstance(flag, bool):
        return a if flag else b
    count = np.count_nonzero(flag)
    return a if count == len(flag) else _select(flag, a, b, {}) if count else b


def _select(flag: Column, a: Any, b: Any, masks: dict[int, Tensor]) -> Any:
    """Merge one field for ``select``. ``masks`` caches ``flag`` as a tensor for each ``ndim``."""
    if a is b or b is None or (kind := type(a)) is int:  # all starts share an int
        return a
    if kind is ndarray or type(b) is ndarray:
        return np.where(flag, a, b)
    if kind is float or kind is bool:
        return a if a == b else np.where(flag, a, b)
    if isinstance(a, Tensor):
        if a.ndim not in masks:
            masks[a.ndim] = mask(flag, a)
        return torch.where(masks[a.ndim], a, b)
    if kind is list:
        return [_select(flag, *pair, masks) for pair in zip(a, b, strict=True)] if b else a
    if a is None:
        return b
    other = vars(b)
    return _with_fields(a, {k: _select(flag, item, other[k], masks) for k, item in vars(a).items()})


def placed(flag: Flag, part: T, whole: T) -> T:
    """Return ``whole`` with the flagged starts replaced by ``part``, which has only those."""
    return select(flag, take(part, np.maximum(np.cumsum(flag) - 1, 0)), whole)


def alone(record: T, row: int) -> T:
    """Return one start of a dataclass, with Python values for its numbers and flags."""

    def own(value: Any) -> Any:
        if isinstance(value, Tensor | ndarray):
            return value[row].item() if type(value) is ndarray else value[row : row + 1]
        if isinstance(value, list):
            return [own(item) for item in value]
        return alone(value, row) if is_dataclass(value) else value

    return _with_fields(record, {key: own(item) for key, item in vars(record).items()})


def survivors(flag: Flag) -> Column:
    """Return the indices of the flagged starts, ordered so that as few as possible change place."""
    assert isinstance(flag, ndarray)
    order = np.arange(len(rows := indices(flag)))
    holes = indices(~flag[: len(rows)])
    order[holes] = rows[len(rows) - len(holes) :]
    return order


class Collector(Generic[T]):
    """Assembles a dataclass with a row for each start from the results of sub-batches.

    ``like`` has a row for each start. A start that gets no result keeps its row of ``default``.
    """

    def __init__(self, default: T, like: Tensor) -> None:
        self._base, self._starts = default, len(like)
        self._pieces: list[tuple[Column, T]] = []

    @property
    def count(self) -> int:
        """The number of starts whose results have come in parts of the batch."""
        return sum(len(rows) for rows, _ in self._pieces)

    def put(self, value: T, flag: Flag, rows: Column | None) -> None:
        """Keep the flagged rows of ``value``, which holds the starts ``rows``, or all if None."""
        if not all_(flag):
            chosen = indices(flag)
            self._pieces.append((chosen if rows is None else rows[chosen], take(value, chosen)))
        elif rows is not None:
            self._pieces.append((rows, value))
        else:
            self._base, self._pieces = value, []

    def collect(self) -> T:
        """Return the record of all starts, in their original order."""
        return self._merge(self._base, self._pieces) if self._pieces else self._base

    def _merge(self, base: Any, pieces: list[tuple[Column, Any]]) -> Any:
        """Return a copy of the field ``base`` with each piece written at its rows."""
        if base is None or (type(base) is bool and all(piece is base for _, piece in pieces)):
            return base
        if is_dataclass(base):
            out = shallow_copy(base)
            for key, item in vars(base).items():
                setattr(out, key, self._merge(item, [(r, vars(p)[key]) for r, p in pieces]))
            return out
        if isinstance(base, Tensor):
            numbers, parts = zip(*pieces, strict=True)
            return put_rows(base.clone(), index(np.concatenate(numbers), base), torch.cat(parts))
        merged = for_each(base, self._starts).copy()
        for rows, piece in pieces:
            merged[rows] = piece
        return merged


def only_where(needed: Flag, default: Any, fn: Callable[..., Any], *operands: Any) -> Any:
    """Return ``fn(*operands)`` for the needed starts, and ``default`` for the others.

    ``fn`` is given only the needed rows, and is not called if there are none.
    """
    if all_(needed):
        return fn(*operands)
    if not any_(needed):
        return default
    return placed(needed, fn(*take([*operands], indices(needed))), default)
