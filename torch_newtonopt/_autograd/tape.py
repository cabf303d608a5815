"""The autograd graph of one call of the user's code, kept so that Jacobians can be read off it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._torch_internals import set_versions, version
from .backward import BackwardCall, BackwardInterceptor, GradSnapshot
from .graph import leaves
from .rectifiers import keep_relu_argument


@dataclass
class Tape:
    """The graph of the loss at ``x``. The loss is ``Σ seedᵀ root``, with ones for a seed of None.

    ``inputs`` are the tensors that hold ``x``, and ``flatten`` joins one derivative for each of
    them into a ``[starts, n]`` tensor.
    """

    x: Tensor
    roots: list[Tensor]
    seeds: list[Tensor | None]
    inputs: Sequence[Tensor]
    flatten: Callable[[Sequence[Tensor | None]], Tensor]
    gradient: Tensor | None = None  # of the user's loss alone, if it has been computed
    batched: bool = False  # the starts are some of a batch, even if only one is left
    through_float32: bool = False  # the loss passes through float32, although x is float64
    clipped: bool = False  # the user has been told that the closure changes the gradient
    partial: bool = False  # a part of the loss has been found to pass through no square
    unread: bool = False  # a part of it may be a square, but is too large or fails to be read
    memo: dict[Any, Any] = field(default_factory=dict)  # a cache that the loss's terms share

    def loss(self) -> Tensor:
        """Return the value of ``Σ seedᵀ root``, as ``[starts, 1]``."""
        pairs = zip(self.roots, self.seeds, strict=True)
        parts = [(root if seed is None else root * seed).detach().real for root, seed in pairs]
        rows = (part.reshape(len(self.x), -1) for part in parts)
        first, *others = (row if row.shape[1] == 1 else row.sum(1, True) for row in rows)
        return sum(others, first)

    def pull(self, outputs: Any, seeds: Any, create_graph: bool = False) -> Tensor:
        """Return the vector-Jacobian product ``Σ seedᵀ ∂output/∂x``, as ``[starts, n]``."""
        return self.flatten(
            torch.autograd.grad(outputs, self.inputs, seeds, True, create_graph, allow_unused=True)
        )

    def reaches(self, tensor: Tensor) -> bool:
        """Return whether ``tensor`` depends on the parameters."""
        return not set(self.inputs).isdisjoint(leaves([tensor]))


class BackwardRecorder(BackwardInterceptor):
    """Collects the roots and seeds of a closure's ``backward`` calls, and keeps their graphs.

    A pass is no part of the loss if it leaves out the parameters, or if ``zero_grad`` follows it
    before the next pass. With ``skip``, the passes of the loss do not run, and the leaves get
    gradients of zero so that the rest of the closure still works.
    """

    def __init__(self, params: Sequence[Tensor], skip: bool = False) -> None:
        super().__init__()
        self._params, self.skips = params, skip
        self.roots: list[Tensor] = []
        self.seeds: list[Tensor | None] = []
        self.gradient_was_read = False  # the closure used the .grad of a leaf that is no parameter
        self._versions: list[int] = []  # of the parameters, at the last backward pass
        self._snapshots: list[GradSnapshot] = []  # of their gradients, after that pass

    def on_backward(self, call: BackwardCall, proceed: Callable[..., None]) -> None:
        if all(snapshot.was_cleared() for snapshot in self._snapshots):
            self.roots, self.seeds = [], []
        is_loss = call.inputs is None or not set(self._params).isdisjoint(call.inputs)
        if is_loss:
            self.roots += call.roots
            self.seeds += call.seeds
        self._versions = [version(p) for p in self._params]
        if self.skips and is_loss and not call.create_graph:
            for leaf in leaves(call.roots):
                leaf.grad = torch.zeros_like(leaf) if leaf.grad is None else leaf.grad
        else:
            proceed(retain_graph=True)
        self._snapshots = [GradSnapshot(p) for p in self._params]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        out = super().__torch_function__(func, types, args, kwargs)
        keep_relu_argument(func, args, out)
        return out

    def on_grad_read(self, tensor: Tensor) -> None:
        if self._snapshots and all(tensor is not p for p in self._params):
            self.gradient_was_read = True

    def restore_versions(self) -> None:
        """Reset the parameters' version counters to those of the last backward pass.

        An in-place clamp raises them even if it changes no weight, and autograd would then refuse
        to use the graph again.
        """
        if self._versions:
            set_versions(self._params, self._versions)
