"""Makes a closure's gradient differentiable, which Hessians and their products need."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._subclasses import as_plain
from .backward import BackwardCall, BackwardInterceptor, GradSnapshot
from .graph import NoSecondDerivative, leaves


class BackwardCapture(BackwardInterceptor):
    """Turns each ``backward`` into ``autograd.grad(create_graph=True)`` and sums the results.

    The results are also added to each leaf's ``.grad``, so the rest of the closure sees what it
    expects. A ``zero_grad`` between two passes restarts the sum. With ``create_graph=False`` this
    is an ordinary backward pass, except that it fires no hook on the accumulation of ``.grad``.
    """

    def __init__(self, params: Sequence[Tensor], create_graph: bool = True) -> None:
        super().__init__()
        self._params, self._create_graph = params, create_graph
        self._sums: dict[Tensor, GradSnapshot] = {}  # the values are the differentiable sums
        self.failure: str | None = None  # the message of autograd.grad, if it has raised
        self.roots: list[Tensor] = []

    def on_backward(self, call: BackwardCall, proceed: Callable[..., None]) -> None:
        if self.failure is None:
            self._differentiate(call)
        if self.failure is not None:  # let the closure finish with its own backward
            proceed()

    def gradients(self, returned: Any) -> list[Tensor | None]:
        """Return each parameter's differentiable gradient, given what the closure returned."""
        if self.failure is None and all(p.grad is None for p in self._params):
            if not (isinstance(returned, Tensor) and returned.requires_grad):
                raise NoSecondDerivative("the closure sets the gradients without backward")
            self._differentiate(BackwardCall([as_plain(returned)], [None]))
        if self.failure is not None:
            raise NoSecondDerivative(self.failure)
        return [self._sums[p].values if p in self._sums else None for p in self._params]

    def _differentiate(self, call: BackwardCall) -> None:
        self.roots += call.roots
        wanted = dict.fromkeys(leaves(call.roots) if call.inputs is None else call.inputs)
        inputs = list(dict.fromkeys([*self._params, *wanted]))
        create_graph = self._create_graph or call.create_graph
        try:
            grads = torch.autograd.grad(
                call.roots, inputs, call.seeds, True, create_graph, allow_unused=True
            )
            sums: dict[Tensor, Any] = {
                p: old.values for p, old in self._sums.items() if not old.was_cleared()
            }
            for leaf, grad in zip(inputs, map(as_plain, grads), strict=True):
                if grad is not None and leaf in wanted:
                    sums[leaf] = sums[leaf] + grad if leaf in sums else grad
                    if leaf.is_leaf:
                        new = grad if call.create_graph else grad.detach()
                        leaf.grad = new.clone() if leaf.grad is None else as_plain(leaf.grad) + new
            self._sums = {p: GradSnapshot(p, sums[p]) for p in self._params if p in sums}
        except RuntimeError as error:
            self.failure = str(error)
