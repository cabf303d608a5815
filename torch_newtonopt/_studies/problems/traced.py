"""A function that ``vmap`` cannot run, as the flat list of its operations, which it can.

That is the way for a loss with an inner ``autograd.grad``: its backward pass becomes more forward
operations. Dropout and other draws become constants, as a study repeats them at every call.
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


def flattened(fn: Function, starts: Tensor, each: Sequence[Tensor]) -> Function:
    """``fn``, if its first two starts have one trace, with no branch or side effect in it."""
    trace, other = (_trace(fn, starts[row], [data[row] for data in each]) for row in (0, 1))
    if not trace.same_as(other):
        raise Untraceable("its operations differ from start to start")
    trace = replace(trace, operations=list(_for_vmap(trace)))
    return lambda *arguments: trace.replay(*arguments, *trace.captured)[0]


def _for_vmap(trace: Trace) -> Iterator[Operation]:
    """Under ``vmap``, a tensor that is filled in place needs a copy for each start."""
    targets = {storage for operation in trace.operations for storage in operation.written}
    for operation in trace.operations:
        yield operation._replace(
            function=_BATCHED_FORMS.get(operation.function, operation.function)
        )
        for value in operation.results:
            if value is not None and value.storage in targets:
                targets.remove(value.storage)
                yield Operation(_for_each_start, (value, trace.inputs[0]), {}, [value])


def _for_each_start(tensor: Tensor, x: Tensor) -> Tensor:
    return tensor + x.new_zeros((), dtype=tensor.dtype)


def _product(a: Tensor, b: Tensor) -> Tensor:
    """BLAS is slow on a batch of products with a side of one, as in a first or a last layer."""
    if a.shape[1] == 1:
        return a * b
    if b.shape[1] == 1:
        return (a * b.T).sum(1, keepdim=True)
    return (a.T * b).sum(0, keepdim=True) if a.shape[0] == 1 else a @ b


def _affine(bias: Tensor, a: Tensor, b: Tensor, **weights: Any) -> Tensor:
    return torch.addmm(bias, a, b, **weights) if weights else _product(a, b) + bias


_BATCHED_FORMS: dict[Any, Any] = {aten.mm.default: _product, aten.addmm.default: _affine}


def _trace(fn: Function, start: Tensor, own: list[Tensor]) -> Trace:
    x, own = start.clone().requires_grad_(), [data.clone() for data in own]
    recorder = Recorder([x, *own], differentiable=True)
    with twice_differentiable():
        result = recorder.call(lambda: fn(x, *own))
    if not (recorder.pure and isinstance(result, Tensor)):
        raise Untraceable("it reads values into Python, or changes its data")
    return recorder.trace([result])
