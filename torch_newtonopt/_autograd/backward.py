"""The one place that intercepts a closure's ``backward``, and the one test for ``zero_grad``.

A closure is written for ``torch.optim``: it calls ``loss.backward()``, which frees the graph. To
keep that graph without a change to the closure, it is run within a ``BackwardInterceptor``.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from typing_extensions import Self

from .._subclasses import as_plain
from .._torch_internals import GRAD_GETTER, backward_for_modes, version


class BackwardCall(NamedTuple):
    """A request for the gradient of ``Σ seedᵀ root``, in whichever form the closure made it."""

    roots: list[Tensor]
    seeds: list[Any]  # a tensor for each root, or None for ones
    inputs: list[Tensor] | None = None  # the tensors whose .grad is wanted; None for all leaves
    create_graph: bool = False


class BackwardInterceptor(TorchFunctionMode):
    """Within this context, ``Tensor.backward`` and ``torch.autograd.backward`` go to a subclass."""

    def __enter__(self) -> Self:
        backward_for_modes.__enter__()
        return super().__enter__()

    def __exit__(self, *exception: Any) -> None:
        super().__exit__(*exception)
        backward_for_modes.__exit__()

    def on_backward(self, call: BackwardCall, proceed: Callable[..., None]) -> None:
        """Take the place of one call. ``proceed(**overrides)`` runs the closure's own call."""
        raise NotImplementedError

    def on_grad_read(self, tensor: Tensor) -> None:
        """Take note that the closure has read a ``tensor.grad`` that is not None."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is not Tensor.backward and func is not torch.autograd.backward:
            out = func(*args, **kwargs) if kwargs else func(*args)
            if out is not None and func == GRAD_GETTER:
                self.on_grad_read(args[0])
            return out
        # torch hands a mode the roots by position, and every other argument by its name.
        options = dict(kwargs or {})
        if isinstance(options.get("inputs"), Iterator):  # both we and torch have to read it
            options["inputs"] = list(options["inputs"])
        roots = _as_list(args[0])
        seeds = options.get("gradient", options.get("grad_tensors"))
        call = BackwardCall(
            [as_plain(root) for root in roots],
            [None] * len(roots) if seeds is None else [as_plain(s) for s in _as_list(seeds)],
            None if options.get("inputs") is None else _as_list(options["inputs"]),
            bool(options.get("create_graph")),
        )
        return self.on_backward(call, partial(func, *args, **options))


def _as_list(tensors: Any) -> list[Tensor]:
    if isinstance(tensors, dict):
        return list(tensors.values())
    return [tensors] if isinstance(tensors, Tensor) else list(tensors)


class GradSnapshot:
    """A parameter's ``.grad`` as a backward pass left it, to tell what the closure did to it since.

    A write through ``.data`` leaves no mark on a tensor. It can be noticed only if ``values``, a
    copy of the gradient, is given.
    """

    def __init__(self, param: Tensor, values: Tensor | None = None) -> None:
        self.param, self.values = param, values
        self._grad = param.grad
        self._version = 0 if self._grad is None else version(self._grad)

    def was_written(self) -> bool:
        """Return whether the gradient has been replaced or changed in place."""
        grad = self.param.grad
        return grad is not self._grad or (grad is not None and version(grad) != self._version)

    def was_cleared(self) -> bool | Tensor:
        """Return whether the gradient has been removed or set to zero, as ``zero_grad`` does.

        A gradient that merely came out as zero was not cleared. The answer may be a tensor, so that
        the caller can read many of them from the device at once.
        """
        grad = self.param.grad
        if grad is None:
            return True
        if self.was_written():
            return ~grad.any()
        return self.values is not None and ~grad.any() & self.values.any()
