"""The retained graph of one call of the user's code."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._torch_internals import set_versions, version
from .capture import as_tensors, with_seeds
from .graph import leaves

_READ_GRAD = vars(Tensor.__base__)["grad"].__get__


@dataclass
class Tape:
    """What was differentiated at ``x``: ``Σ seedᵀ root``, with ones for a seed of None."""

    x: Tensor
    roots: list[Tensor]
    seeds: list[Tensor | None]
    inputs: Sequence[Tensor]
    flatten: Callable[[Sequence[Tensor | None]], Tensor]
    gradient: Tensor | None = None  # of the user's loss alone, if it has been computed
    batched: bool = False  # its starts are some of a batch, even if only one is left
    single: bool = False  # it passes through float32, although x is float64
    clipped: bool = False  # the user has been told that the closure changes the gradient
    partial: bool = False  # a part of the loss has been found to pass through no square
    memo: dict[Any, Any] = field(default_factory=dict)  # what its terms work out for each other

    def loss(self) -> Tensor:
        """``Σ seedᵀ root``, as ``[starts, 1]``."""
        pairs = zip(self.roots, self.seeds, strict=True)
        parts = [(root if seed is None else root * seed).detach().real for root, seed in pairs]
        rows = (part.reshape(len(self.x), -1) for part in parts)
        first, *others = (row if row.shape[1] == 1 else row.sum(1, True) for row in rows)
        return sum(others, first)

    def pull(self, outputs: Any, seeds: Any, create_graph: bool = False) -> Tensor:
        """``Σ seedᵀ ∂output/∂x``, as ``[starts, n]``."""
        return self.flatten(
            torch.autograd.grad(outputs, self.inputs, seeds, True, create_graph, allow_unused=True)
        )

    def reaches(self, tensor: Tensor) -> bool:
        """Whether it depends on the parameters."""
        return not set(self.inputs).isdisjoint(leaves([tensor]))


class BackwardRecorder(TorchFunctionMode):
    """Notes what each ``backward`` differentiates, and has it keep the graph.

    With ``skip``, no backward pass runs, and the leaves get zeros for the rest of the closure. A
    pass that leaves nothing in the parameters' final gradients is no part of the loss.
    """

    def __init__(self, params: Sequence[Tensor], skip: bool = False) -> None:
        super().__init__()
        self._params, self.skips = params, skip
        self._versions: list[int] = []
        self.roots: list[Tensor] = []
        self.seeds: list[Tensor | None] = []
        self.gradient_was_read = False  # that of another leaf than the parameters, after a pass
        self._left: list[tuple[Tensor | None, int]] = []  # each .grad after the last pass

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: tuple[Any, ...] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        if func is not Tensor.backward and func is not torch.autograd.backward:
            out = func(*args, **kwargs) if kwargs else func(*args)
            if self._left and func == _READ_GRAD and out is not None:
                self.gradient_was_read |= all(args[0] is not p for p in self._params)
            return out
        kwargs = kwargs or {}
        roots, seeds = with_seeds(args[0], kwargs.get("gradient", kwargs.get("grad_tensors")))
        if self._left and all(map(_was_cleared, self._params, self._left)):
            self.roots, self.seeds = [], []
        only = kwargs.get("inputs")
        counts = only is None or not set(self._params).isdisjoint(as_tensors(only))
        if counts:
            self.roots += roots
            self.seeds += seeds
        self._versions = [version(p) for p in self._params]
        if self.skips and counts and not kwargs.get("create_graph"):
            for leaf in leaves(roots):
                leaf.grad = torch.zeros_like(leaf) if leaf.grad is None else leaf.grad
        else:
            func(*args, **{**kwargs, "retain_graph": True})
        self._left = [(g := p.grad, 0 if g is None else version(g)) for p in self._params]
        return None

    def forgive(self) -> None:
        """Keep the graph usable after an in-place clamp that has changed no weight."""
        if self._versions:
            set_versions(self._params, self._versions)


def _was_cleared(p: Tensor, left: tuple[Tensor | None, int]) -> bool:
    """Whether ``zero_grad`` has run since ``left``, its gradient and that one's version."""
    grad = p.grad
    return grad is None or ((grad is not left[0] or version(grad) != left[1]) and not grad.any())
