"""Keeps compiled code alive at points where the user's code would have taken another branch.

A program runs to its end before its guards are read. An index out of range, or an integer division
by zero, would by then have ended the process. So such operands are moved into range. Where that
changes them, a guard or the call that confirms the step discards the result.
"""

from collections.abc import Iterator, Sequence
from typing import Any

from torch import Tensor

from .kinds import INDEXING, Kind, Named, aten

_ALONG_AN_AXIS = {
    *("gather", "index_add", "index_copy", "index_fill", "index_reduce", "index_select"),
    *("scatter", "scatter_add", "scatter_reduce"),
}
_DIVISIONS = {"div", "floor_divide", "fmod", "remainder"}

# Where an operand is among the arguments, and the operation and arguments that make it safe.
UnsafeOperand = tuple[tuple[int, ...], Any, tuple[int, ...]]


def unsafe_operands(kind: Kind, args: Sequence[Any]) -> Iterator[UnsafeOperand]:
    """Yield the indices and the integer divisors among ``args``, each with its remedy."""
    name, clamp = kind.name, aten.clamp.default
    if name in _ALONG_AN_AXIS and args[0].ndim:
        length = args[0].shape[args[1]]
        yield (2,), clamp, (-length if name == "index_fill" else 0, length - 1)
    elif name in INDEXING and all(i is None or _is_integer(i) for i in args[1]):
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
    """Return the divisor with ones in place of its zeros."""
    return divisor + (divisor == 0)
