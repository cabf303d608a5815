"""Lets ``vmap`` run a function that it cannot run directly, by replaying a trace of its operations.

This serves a loss with an inner ``autograd.grad``, whose backward pass is traced as more forward
operations. Dropout and other random draws become constants, as a study repeats them at every call.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..._autograd.switches import twice_differentiable
from ..._tracing.kinds import Untraceable, aten
from ..._tracing.recorder import Recorder
from ..._tracing.trace import Operation, Trace
from .problem import Function


def as_trace(fn: Function, starts: Tensor, each: Sequence[Tensor]) -> Function:
    """Return a function that replays the operations of ``fn``, for use under ``vmap``.

    It raises ``Untraceable`` unless the first two starts give the same trace, with no branch on
    values and no side effect.
    """
    trace, other = (_trace(fn, starts[row], [data[row] for data in each]) for row in (0, 1))
    if not trace.same_as(other):
        raise Untraceable("its operations differ from start to start")
    trace = replace(trace, operations=list(_for_vmap(trace)))
    return lambda *arguments: trace.replay(*arguments, *trace.captured)[0]


def _for_vmap(trace: Trace) -> Iterator[Operation]:
    """Yield the trace's operations, adapted to ``vmap``.

    Products take their faster batched forms, and a tensor that is later written in place gets a
    copy for each start.
    """
    written = {storage for operation in trace.operations for storage in operation.written}
    for operation in trace.operations:
        function = _BATCHED_FORMS.get(operation.function, operation.function)
        yield operation._replace(function=function)
        for value in operation.results:
            if value is not None and value.storage in written:
                written.remove(value.storage)
                yield Operation(_for_each_start, (value, trace.inputs[0]), {}, [value])


def _for_each_start(tensor: Tensor, x: Tensor) -> Tensor:
    """Return ``tensor + 0``, with a zero made from ``x``, so that ``vmap`` batches the result."""
    return tensor + x.new_zeros((), dtype=tensor.dtype)


def _thin_mm(a: Tensor, b: Tensor) -> Tensor:
    """Return ``a @ b``, by broadcasting if a dimension is 1, where batched BLAS is slow."""
    if a.shape[1] == 1:
        return a * b
    if b.shape[1] == 1:
        return (a * b.T).sum(1, keepdim=True)
    return (a.T * b).sum(0, keepdim=True) if a.shape[0] == 1 else a @ b


def _thin_addmm(bias: Tensor, a: Tensor, b: Tensor, **weights: Any) -> Tensor:
    return torch.addmm(bias, a, b, **weights) if weights else _thin_mm(a, b) + bias


_BATCHED_FORMS: dict[Any, Any] = {aten.mm.default: _thin_mm, aten.addmm.default: _thin_addmm}


def _trace(fn: Function, start: Tensor, own: list[Tensor]) -> Trace:
    """Record the operations of ``fn`` at one start, with that start's ``own`` data."""
    x = start.clone().requires_grad_()
    own = [data.clone() for data in own]
    recorder = Recorder([x, *own], differentiable=True)
    with twice_differentiable():
        result = recorder.call(lambda: fn(x, *own))
    if not (recorder.pure and isinstance(result, Tensor)):
        raise Untraceable("it reads values into Python, or changes its data")
    return recorder.trace([result])
