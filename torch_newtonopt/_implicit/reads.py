"""Finds the tensors that the user's code reads from outside, through ``args`` or otherwise."""

import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.overrides import TorchFunctionMode

from .._autograd.graph import leaves
from .._batch.expanded import mapped
from .._rounding import roughly_equal
from .._subclasses import as_plain
from .tensor import map_tensors, tensors_in


def refuse_tangent(value: Any) -> Any:
    """Return ``value``, unless it has a tangent, which the iterations would carry on wrongly."""
    if isinstance(value, Tensor) and unpack_dual(value).tangent is not None:
        raise RuntimeError(
            "a solution of minimize or multistart has no derivative in forward mode: let the "
            "tensor require grad, and use backward or torch.autograd.grad"
        )
    return value


class Lookout:
    """Learns from a run's own calls whether they read a tensor that requires grad.

    It walks the graphs of the first and the last call of each function, and makes no call itself.
    """

    def __init__(self) -> None:
        self._found: list[weakref.ref[Tensor]] = []
        self._last: dict[object, tuple[Any, Tensor] | None] = {}

    def watching(self, fn: Callable[..., Tensor]) -> Callable[..., Tensor]:
        """Return ``fn``, a function of a point and its data, with its calls watched."""

        def watched(x: Tensor, *own: Tensor) -> Tensor:
            first = fn not in self._last
            self._last[fn] = None  # frees the graph before the next one is made
            value = fn(x, *own)
            self._last[fn] = value, x
            if first:
                self._note(value, x)
            return value

        return watched

    def _note(self, value: Any, x: Tensor) -> None:
        if isinstance(value, Tensor) and value.requires_grad:
            own = {id(leaf) for leaf in leaves([x])}
            self._found += [weakref.ref(leaf) for leaf in leaves([value]) if id(leaf) not in own]

    def saw_a_variable(self) -> bool:
        """Return whether a call has read such a tensor. One that a call made has died with it."""
        while self._last:
            self._note(*(self._last.popitem()[1] or (None, torch.empty(0))))
        return any(reference() is not None for reference in self._found)


class _Observing(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.seen: dict[int, Tensor] = {}  # it keeps them alive, so that no id is used twice

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.seen.update((id(tensor), tensor) for tensor in tensors_in((args, kwargs)))
        return func(*args, **(kwargs or {}))


class _Copying(TorchFunctionMode):
    """Hands each operation a private copy in place of any tensor that an earlier call has seen."""

    def __init__(self, seen: dict[int, Tensor]) -> None:
        super().__init__()
        self._seen = seen
        self.copies: dict[int, Tensor] = {}

    def _copy(self, tensor: Tensor) -> Tensor:
        if id(tensor) not in self._seen:
            return tensor
        if id(tensor) not in self.copies:
            values = mapped(torch.clone, as_plain(tensor.detach()))
            self.copies[id(tensor)] = values.requires_grad_(tensor.requires_grad)
        return self.copies[id(tensor)]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func(*map_tensors(self._copy, args), **map_tensors(self._copy, kwargs or {}))


class Recording(NamedTuple):
    """A call whose graph leads from ``point`` and the ``stand_ins`` to ``value``."""

    point: Tensor
    value: Tensor
    sources: list[Tensor]  # the user's tensors that require grad
    stand_ins: list[Tensor]  # the leaf for each of them


def record(fn: Callable[[Tensor], Tensor], point: Tensor) -> Recording:
    """Return a call of ``fn`` on copies of all that it reads from outside.

    A tensor is from outside if two calls both read it. With copies, the graph stays true when the
    user trains a weight or refills a buffer, and it survives any number of backward passes. Where
    copies change the value, the plain call serves, and its graph ends at the user's own leaves.
    """
    first_point, second_point = (point.clone().requires_grad_() for _ in range(2))
    with _Observing() as observing:
        first = fn(first_point)
    variables = [leaf for leaf in leaves([first]) if leaf.requires_grad and leaf is not first_point]
    with suppress(Exception):  # the plain call has just run, so the copies are the cause
        with _Copying(observing.seen) as copying:
            second = fn(second_point)
        if roughly_equal([first.detach()], [second.detach()], torch.finfo(first.dtype).eps):
            # A custom autograd.Function or TorchScript takes the user's tensors past the mode.
            origins = {id(leaf): leaf for leaf in variables}
            origins |= {id(copy): observing.seen[key] for key, copy in copying.copies.items()}
            stand_ins = [leaf for leaf in leaves([second]) if id(leaf) in origins]
            stand_ins = [leaf for leaf in stand_ins if leaf.requires_grad]
            sources = [origins[id(leaf)] for leaf in stand_ins]
            return Recording(second_point, second, sources, stand_ins)
    return Recording(first_point, first, variables, variables)
