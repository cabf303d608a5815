"""Picking and merging the starts of dataclasses whose tensors have a leading axis of starts."""

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from .rows import Flag, Number, all_, any_, column, indices, where

T = TypeVar("T")
_SHARED = {bool, int, float, type(None)}  # values that hold for all starts


def take(value: T, rows: Tensor, in_place: bool = False) -> T:
    """The given starts of a tensor, of all in a list or a dataclass, or of what has a ``take``.

    Fields that held one tensor still do. With ``in_place``, matrices keep their storage and only
    the rows that change place are copied.
    """
    return _Taker(rows, in_place).part(value)


class _Taker:
    """Not a recursive closure, whose cycle would hold the tensors until a garbage collection."""

    def __init__(self, rows: Tensor, in_place: bool) -> None:
        self._rows, self._in_place = rows, in_place
        self._done: dict[int, Any] = {}
        self._moves: tuple[Tensor, Tensor] | None = None

    def part(self, item: Any) -> Any:
        if type(item) in _SHARED:
            return item
        if (out := self._done.get(id(item))) is not None:
            return out
        if isinstance(item, Tensor):
            kept = self._in_place and item.ndim == 3
            out = self._matrices(item) if kept else item.index_select(0, self._rows)
        elif isinstance(item, list):
            out = [self.part(entry) for entry in item]
        elif is_dataclass(item):
            out = _with_fields(item, {key: self.part(entry) for key, entry in vars(item).items()})
        else:
            out = item.take(self._rows)
        self._done[id(item)] = out
        return out

    def _matrices(self, item: Tensor) -> Tensor:
        rows = self._rows
        if self._moves is None:
            moved = indices(rows != torch.arange(rows.shape[0], device=rows.device))
            self._moves = moved, rows.index_select(0, moved)
        places, sources = self._moves
        return item.index_copy_(0, places, item.index_select(0, sources))[: rows.shape[0]]


def _with_fields(record: T, values: dict[str, Any]) -> T:
    out = object.__new__(type(record))
    out.__dict__ = values
    return out


def shallow_copy(record: T) -> T:
    """``copy.copy`` for a dataclass, at a tenth of the cost."""
    return _with_fields(record, dict(vars(record)))


def select(flag: Flag, a: T, b: T) -> T:
    """``where`` over every field of two dataclasses. A field that ``b`` lacks comes from ``a``."""
    if isinstance(flag, bool):
        return a if flag else b
    count = int(torch.count_nonzero(flag))
    return a if count == flag.shape[0] else _select(flag, a, b) if count else b


def _select(flag: Flag, a: Any, b: Any) -> Any:
    if a is b or b is None or type(a) is int:  # an int is bookkeeping that all starts share
        return a
    if isinstance(a, Tensor) or isinstance(b, Tensor):
        return where(flag, a, b)
    if isinstance(a, bool):
        return a if a == b else flag if a else ~flag
    if isinstance(a, float):
        return a if a == b else where(flag, a, b)
    if isinstance(a, list):
        return [_select(flag, *pair) for pair in zip(a, b, strict=True)] if b else a
    other = vars(b)
    return _with_fields(a, {key: _select(flag, item, other[key]) for key, item in vars(a).items()})


def placed(flag: Flag, part: T, whole: T) -> T:
    """``whole``, with the rows of ``part`` in place of those of the flagged starts."""
    assert isinstance(flag, Tensor)
    return select(flag, take(part, flag.view(-1).cumsum(0).sub_(1).clamp_min_(0)), whole)


def alone(record: T, row: int) -> T:
    """One start of a dataclass, with Python values for its numbers and flags."""

    def own(value: Any, scalar: bool) -> Any:
        if isinstance(value, Tensor):
            return value[row].item() if scalar else value[row : row + 1]
        if isinstance(value, list):
            return [own(item, scalar) for item in value]
        return alone(value, row) if is_dataclass(value) else value

    scalars = _scalar_fields(type(record))  # type: ignore[arg-type]
    return _with_fields(record, {k: own(item, k in scalars) for k, item in vars(record).items()})


@cache
def _scalar_fields(kind: type[Any]) -> set[str]:
    return {f.name for f in fields(kind) if f.type in (Number, Flag, list[Number])}


def survivors(flag: Flag) -> Tensor:
    """``indices(flag)``, ordered so that as few starts as possible change place."""
    rows = indices(flag)
    assert isinstance(flag, Tensor)
    count = rows.shape[0]
    holes = indices(~flag[:count])
    order = torch.arange(count, device=rows.device)
    return order.index_copy_(0, holes, rows[count - holes.shape[0] :])


class Collector(Generic[T]):
    """Puts together a dataclass with one row per start from the answers of sub-batches."""

    def __init__(self, default: T, like: Tensor) -> None:
        self._base, self._like = default, like
        self._pieces: list[tuple[Tensor, T]] = []

    @property
    def count(self) -> int:
        """The starts that the pieces cover."""
        return sum(rows.shape[0] for rows, _ in self._pieces)

    def put(self, value: T, flag: Flag, rows: Tensor | None) -> None:
        """Keep ``value`` where ``flag`` holds. It covers the starts ``rows``, or all of them."""
        if not all_(flag):
            chosen = indices(flag)
            self._pieces.append((chosen if rows is None else rows[chosen], take(value, chosen)))
        elif rows is not None:
            self._pieces.append((rows, value))
        else:
            self._base, self._pieces = value, []

    def collect(self) -> T:
        return self._merge(self._base, self._pieces) if self._pieces else self._base

    def _merge(self, base: Any, pieces: list[tuple[Tensor, Any]]) -> Any:
        if base is None or (type(base) is bool and all(piece is base for _, piece in pieces)):
            return base
        if is_dataclass(base):
            out = shallow_copy(base)
            for key, item in vars(base).items():
                setattr(out, key, self._merge(item, [(r, vars(p)[key]) for r, p in pieces]))
            return out
        merged = base.clone() if isinstance(base, Tensor) else column(base, self._like)
        merged = merged.bool() if type(base) is bool else merged
        for rows, piece in pieces:
            merged[rows] = piece
        return merged


def only_where(needed: Flag, default: Tensor, fn: Callable[..., Any], *operands: Any) -> Any:
    """``fn`` of the needed starts' rows of the operands, and ``default`` for the other starts."""
    if all_(needed):
        return fn(*operands)
    if any_(needed):
        rows = indices(needed)
        default[rows] = fn(*(take(operand, rows) for operand in operands))
    return default
