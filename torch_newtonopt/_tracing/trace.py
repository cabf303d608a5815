"""The operations of one call, as a function of its arguments and of the tensors that it read."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor


@dataclass(eq=False, slots=True)
class Value:
    """A tensor in a trace. ``storage`` is an address that its views share, or 0 if it has none."""

    storage: int
    size: int = 1


class Operation(NamedTuple):
    function: Callable[..., Any]
    args: Sequence[Any]
    kwargs: dict[str, Any]
    results: Sequence[Value | None]
    written: Sequence[int] = ()  # the storages that it changes in place


def values_in(item: Any) -> Iterator[Value]:
    """Yield every ``Value`` in an operand, which may be a nested list."""
    if type(item) is Value:
        yield item
    elif isinstance(item, list | tuple):
        for part in item:
            yield from values_in(part)


def needed(operations: list[Operation], outputs: list[Value]) -> tuple[list[Operation], set[Value]]:
    """Return the operations that the outputs depend on, and every value that those read."""
    kept, read = [], set(outputs)
    storages = {value.storage for value in read}
    for operation in reversed(operations):
        if not (read.isdisjoint(operation.results) and storages.isdisjoint(operation.written)):
            kept.append(operation)
            for value in values_in((*operation.args, *operation.kwargs.values())):
                read.add(value)
                storages.add(value.storage)
    return kept[::-1], read


@dataclass(eq=False)
class Trace:
    """A straight-line program, whose ``inputs`` are the arguments and then ``captured``.

    The captured tensors are the data, the random draws, and the Python numbers that tensors were
    added to or multiplied by. So calls that differ only in these have the same ``key``.
    """

    operations: list[Operation]
    inputs: list[Value]
    outputs: list[Value]
    captured: list[Tensor]
    layouts: list[Any]  # of the inputs
    floats: list[bool]  # for each of the call's results, whether it was a Python number
    guarded: bool  # one more output says whether the call would take the same branches
    eps: float  # of the coarsest dtype that it computes in
    starts: int = 1  # the number that it was recorded for; above one, it takes any number

    @property
    def batched(self) -> bool:
        return self.starts > 1

    @cached_property
    def key(self) -> str:
        """The text of the operations and the inputs' layouts. Equal keys share their code."""
        names = {value: f"${i}" for i, value in enumerate(self.inputs)}

        def text(item: Any) -> str:
            if type(item) is Value:
                return names[item]
            return f"[{','.join(map(text, item))}]" if type(item) in (list, tuple) else repr(item)

        lines = [repr(self.layouts)]
        for function, args, kwargs, results, _ in self.operations:
            lines.append(f"{function}{text(args)}{text(list(kwargs.items()))}")
            names.update({v: f"${len(lines)}.{i}" for i, v in enumerate(results) if v is not None})
        return "\n".join([*lines, text(self.outputs)])

    @cached_property
    def operation_size(self) -> float:
        """The mean number of values that an operation gives for each start."""
        sizes = [v.size for operation in self.operations for v in operation.results if v]
        return sum(sizes) / max(len(sizes), 1) / self.starts

    def same_as(self, other: "Trace") -> bool:
        """Return whether both traces have the same operations and the same captured values."""
        pairs = zip(self.captured, other.captured, strict=True)
        return self.key == other.key and all(_equal(*pair) for pair in pairs)

    def replay(self, *inputs: Tensor) -> list[Tensor]:
        """Run the operations on these inputs."""
        known = dict(zip(self.inputs, inputs, strict=True))

        def filled(item: Any) -> Any:
            if type(item) is Value:
                return known[item]
            return [filled(part) for part in item] if type(item) is list else item

        for function, args, kwargs, results, _ in self.operations:
            out = function(*map(filled, args), **{k: filled(v) for k, v in kwargs.items()})
            parts = out if isinstance(out, list | tuple) else [out]
            known.update({v: part for v, part in zip(results, parts, strict=False) if v})
        return [known[value] for value in self.outputs]


def _equal(a: Tensor, b: Tensor) -> bool:
    return a.data_ptr() == b.data_ptr() or torch.allclose(a, b, 0, 0, equal_nan=True)
