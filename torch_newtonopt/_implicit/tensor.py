"""The type of a differentiable solution, which a program may also treat as a plain constant.

A tensor may require grad for a reason of its own, as collocation points and a trained module's
weights do. The solution then has a graph that nobody asked for, and torch would refuse to turn it,
or anything computed from it, into an array. This subclass allows that, and follows the graph.
"""

import copy
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from .._subclasses import as_plain
from .._torch_internals import subclasses_disabled

_VALUE_READERS = {"numpy", "__array__", "__dlpack__", "__float__", "__int__", "__complex__"}


def tensors_in(item: Any) -> Iterator[Tensor]:
    """Yield the tensors in any nesting of tuples, lists and dicts."""
    if isinstance(item, Tensor):
        yield item
    elif isinstance(item, tuple | list | dict):
        for part in item.values() if isinstance(item, dict) else item:
            yield from tensors_in(part)


def map_tensors(fn: Callable[[Tensor], Tensor], item: Any) -> Any:
    """Return ``item`` with ``fn`` applied to the tensors in its plain tuples, lists and dicts."""
    if isinstance(item, Tensor):
        return fn(item)
    if type(item) is dict:
        return {key: map_tensors(fn, part) for key, part in item.items()}
    if type(item) in (tuple, list):
        return type(item)(map_tensors(fn, part) for part in item)
    return item


class SolutionTensor(Tensor):
    """A tensor whose graph holds a solution. Arrays, numbers, copies and files take its values."""

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if any(not issubclass(cls, kind) for kind in types):  # another subclass has its own rules
            args, kwargs = map_tensors(_without_this_class, (args, kwargs))
            return func(*args, **kwargs)
        with subclasses_disabled():
            if name in _VALUE_READERS:
                return func(args[0].detach(), *args[1:], **kwargs)
            if name == "requires_grad_" and not args[0].is_leaf:
                return _as_if_a_leaf(*args, **kwargs)
            given = tensors_in((args, kwargs))
            spreads = any(isinstance(tensor, cls) and not tensor.is_leaf for tensor in given)
            result = func(*args, **kwargs)
            for tensor in tensors_in(args[0] if name == "__setitem__" else result):
                # nn.Parameter insists that detach keeps the type.
                if type(tensor) is Tensor and (name == "detach" or (spreads and tensor.grad_fn)):
                    tensor.__class__ = cls
        return result

    def _constant(self) -> Tensor:
        """Return the values as a plain tensor. A leaf stays a variable or a parameter."""
        with subclasses_disabled():
            values, variable = self.detach(), self.is_leaf and self.requires_grad
        if isinstance(self, nn.Parameter):
            return nn.Parameter(values, variable)
        return values.requires_grad_(variable)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._constant().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return copy.deepcopy(self._constant(), memo)

    def __format__(self, spec: str) -> str:
        return format(self._constant(), spec)


def _without_this_class(tensor: Tensor) -> Tensor:
    return as_plain(tensor) if isinstance(tensor, SolutionTensor) else tensor


def _as_if_a_leaf(tensor: Tensor, requires_grad: bool = True) -> Tensor:
    """Do for a tensor with a graph what ``requires_grad_`` does for a leaf."""
    if not requires_grad:
        return tensor.detach()
    tensor.retain_grad()
    return tensor


def as_solution(x: Tensor) -> Tensor:
    """Return a copy of ``x``, with its graph, as a ``SolutionTensor``."""
    solution = torch.clone(x)
    solution.__class__ = SolutionTensor
    return solution
