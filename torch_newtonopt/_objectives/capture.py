"""Keeps the gradient's graph when an unchanged closure calls ``backward``."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


class BackwardCapture(TorchFunctionMode):
    """Turns each ``backward`` into ``autograd.grad(create_graph=True)`` and sums the results.

    The parameters' ``.grad`` get detached copies, so the rest of the closure sees what it expects.
    """

    def __init__(self, params: Sequence[Tensor]) -> None:
        super().__init__()
        self._params = params
        self.grads: list[Tensor | None] = [None] * len(params)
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
            return self.backward(args[0], weights, kwargs.get("inputs"))
        return func(*args, **kwargs)

    def backward(self, roots: Any, weights: Any = None, only: Any = None) -> None:
        self.roots += _tensors(roots)
        parts = torch.autograd.grad(
            roots, self._params, weights, create_graph=True, allow_unused=True
        )
        wanted = set(self._params if only is None else _tensors(only))
        for i, (p, part) in enumerate(zip(self._params, parts, strict=True)):
            if part is not None and p in wanted:
                old = self.grads[i]
                total = self.grads[i] = part if old is None else old + part
                p.grad = total.detach().clone()


def _tensors(value: Any) -> list[Tensor]:
    if isinstance(value, dict):
        return list(value.values())
    return [value] if isinstance(value, Tensor) else list(value)
