"""One trace for any number of starts, from those of two batches.

The operations are the same, and each size in them is ``a · starts + b``. Two batches give ``a`` and
``b``. Tracing ``vmap`` with a symbolic size would not do, as many of its rules fix that size.
"""

from dataclasses import replace
from typing import Any

from . import kinds
from .kinds import Untraceable
from .trace import Operation, Trace, Value

SIZES = (3, 5)


def for_any_batch(small: Trace, large: Trace) -> Trace:
    """Return a trace for any number of starts, from two that were recorded for ``SIZES`` starts.

    The starts lie along the first axis of every argument.
    """
    if len(small.operations) == len(large.operations):
        general = _general(small, large, *SIZES)
        if general.same_as(_general(large, small, *SIZES[::-1])):
            return general
    raise Untraceable("its operations change with the starts or with their number")


def _general(trace: Trace, other: Trace, starts: int, others: int) -> Trace:
    """Return ``trace`` with each integer that differs in ``other`` computed from the batch size.

    ``starts`` and ``others`` are the numbers of starts that the two traces were recorded for.
    """
    sizes: dict[tuple[int, int], Value] = {}

    def merged(ours: Any, theirs: Any) -> Any:
        if type(ours) is type(theirs) is list and len(ours) == len(theirs):
            return [merged(*pair) for pair in zip(ours, theirs, strict=True)]
        if type(ours) is type(theirs) is int and ours != theirs:
            a = (theirs - ours) // (others - starts)
            return sizes.setdefault((a, ours - a * starts), Value(0, 0))
        return ours

    operations = [
        ours._replace(args=merged(list(ours.args), list(theirs.args)))
        for ours, theirs in zip(trace.operations, other.operations, strict=True)
    ]
    first = [Operation(kinds.size, (trace.inputs[0], *ab), {}, [v]) for ab, v in sizes.items()]
    given = len(trace.inputs) - len(trace.captured)
    layouts = [(shape[1:], *rest) for shape, *rest in trace.layouts[:given]]
    layouts += trace.layouts[given:]
    return replace(trace, operations=first + operations, layouts=layouts, starts=starts)
