"""Keeps the gradient's graph when an unchanged closure calls ``backward``."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._subclasses import as_plain
from .graph import NoSecondDerivative, leaves


class BackwardCapture(TorchFunctionMode):
    """Turns each ``backward`` into ``autograd.grad(create_graph=True)`` and sums the results.

    All leaves' ``.grad`` get copies, so the rest of the closure sees what it expects: with their
    graphs if it asked for those, and counting anew after its ``zero_grad``.
    Without ``create_graph``, that is all: a backward pass that no hook on ``.grad`` sees.
    """

    def __init__(self, params: Sequence[Tensor], create_graph: bool = True) -> None:
        super().__init__()
        self._params, self._create_graph = params, create_graph
        self._grads: list[Tensor | None] = [None] * len(params)
        self.failure: str | None = None
        self.roots: list[Tensor] = []

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: tuple[Any, ...] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        kwargs = kwargs or {}
        if func is Tensor.backward or func is torch.autograd.backward:
            weights = kwargs.get("gradient", kwargs.get("grad_tensors"))
            if self.failure is None:
                try:
                    attached = bool(kwargs.get("create_graph"))
                    return self._backward(args[0], weights, kwargs.get("inputs"), attached)
                except RuntimeError as error:  # let the closure finish with its own backward
                    self.failure = str(error)
        return func(*args, **kwargs)

    def gradients(self, returned: Any) -> list[Tensor | None]:
        """The differentiable gradients, once the closure has returned."""
        if self.failure is None and all(p.grad is None for p in self._params):
            if not (isinstance(returned, Tensor) and returned.requires_grad):
                raise NoSecondDerivative("the closure sets the gradients without backward")
            try:
                self._backward(returned)
            except RuntimeError as error:
                self.failure = str(error)
        if self.failure is not None:
            raise NoSecondDerivative(self.failure)
        return self._grads

    def _backward(
        self, roots: Any, weights: Any = None, only: Any = None, attached: bool = False
    ) -> None:
        roots, weights = with_seeds(roots, weights)
        self.roots += roots
        only = leaves(roots) if only is None else only
        wanted, own = dict.fromkeys(as_tensors(only)), set(self._params)
        others = [leaf for leaf in wanted if leaf not in own]
        inputs = [*self._params, *others]
        found = torch.autograd.grad(
            roots, inputs, weights, True, self._create_graph or attached, allow_unused=True
        )
        parts = [as_plain(part) for part in found]
        for i, (p, part) in enumerate(zip(self._params, parts, strict=False)):
            if self._grads[i] is not None and (p.grad is None or _zeroed(p.grad, self._grads[i])):
                self._grads[i] = None
            if part is not None and p in wanted:
                old = self._grads[i]
                self._grads[i] = part if old is None else old + part
        for leaf, part in zip(inputs, parts, strict=True):
            if part is not None and leaf.is_leaf and leaf in wanted:
                old, new = as_plain(leaf.grad), part if attached else part.detach()
                leaf.grad = new.clone() if old is None else old + new


def _zeroed(grad: Tensor, captured: Any) -> bool:
    return not grad.any() and bool(captured.any())


def as_tensors(value: Any) -> list[Tensor]:
    if isinstance(value, dict):
        return list(value.values())
    return [value] if isinstance(value, Tensor) else list(value)


def with_seeds(roots: Any, seeds: Any) -> tuple[list[Tensor], list[Any]]:
    """What a ``backward`` differentiates, as plain tensors, each with its seed or None."""
    roots = as_tensors(roots)
    seeds = [None] * len(roots) if seeds is None else as_tensors(seeds)
    return [as_plain(root) for root in roots], [as_plain(seed) for seed in seeds]
