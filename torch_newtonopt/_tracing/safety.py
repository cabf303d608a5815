"""Keeps compiled code alive at points where the user's code would have taken another branch.

A program runs to its end before its guards are read. An index out of range, or an integer division
by zero, would by then have ended the process. So such operands are moved into range. Where that
changes them, a guard or the call that confirms the step discards the result.
"""

from collections.abc import Iterator, Sequence
from typing import Any

from torch import Tensor

from .kinds import Kind, Named, aten

_ALONG_AN_AXIS = {
    *("gather", "index_add", "index_copy", "index_fill", "index_reduce", "index_select"),
    *("scatter", "scatter_add", "scatter_reduce"),
}
_BY_A_LIST = {"index", "index_put", "_index_put_impl"}
_DIVISIONS = {"div", "floor_divide", "fmod", "remainder"}

# Where an operand is among the arguments, and the operation and arguments that make it safe.
Remedy = tuple[tuple[int, ...], Any, tuple[int, ...]]


def remedies(kind: Kind, args: Sequence[Any]) -> Iterator[Remedy]:
    name, clamp = kind.name, aten.clamp.default
    if name in _ALONG_AN_AXIS and args[0].ndim:
        yield (
            (2,),
            clamp,
            (-args[0].shape[args[1]] * (name == "index_fill"), args[0].shape[args[1]] - 1),
        )
    elif name in _BY_A_LIST and all(map(_is_integer, (i for i in args[1] if i is not None))):
        for axis, (index, size) in enumerate(zip(args[1], args[0].shape, strict=False)):
            if index is not None:
                yield (1, axis), clamp, (-size, size - 1)
    elif name == "take":
        yield (1,), clamp, (-args[0].numel(), args[0].numel() - 1)
    elif name in ("embedding", "embedding_dense_backward"):
        yield (1,), clamp, (0, (len(args[0]) if name == "embedding" else args[2]) - 1)
    elif name in _DIVISIONS and _is_integer(args[0]) and _is_integer(args[1]):
        yield (1,), nonzero, ()


def _is_integer(item: Any) -> bool:
    return isinstance(item, Tensor) and "int" in str(item.dtype)


@Named
def nonzero(divisor: Tensor) -> Tensor:
    return divisor + (divisor == 0)
