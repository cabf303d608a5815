"""Exact Hessian-vector products and Hessians from the retained graph of a gradient."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

# The largest intermediate of one chunk of Hessian rows. Beyond this the chunk leaves the cache,
# and the allocator maps fresh pages for every operation.
CHUNK_BYTES = 4 << 20


@dataclass(frozen=True)
class Survey:
    """The number of values in the largest tensor of a graph, and in all of them."""

    largest: int
    total: int


def survey(roots: Iterable[Tensor]) -> Survey:
    pending: list[Any] = [root.grad_fn for root in roots if root.grad_fn is not None]
    seen, sizes = set(pending), [1]
    while pending:
        node = pending.pop()
        sizes += [math.prod(m.shape) for m in node._input_metadata if not m.is_nested_tensor]
        for child, _ in node.next_functions:
            if child is not None and child not in seen:
                seen.add(child)
                pending.append(child)
    return Survey(max(sizes), sum(sizes))


@dataclass
class Graph:
    """A differentiable ``[starts, n]`` gradient, and the tensors that it depends on."""

    gradient: Tensor
    inputs: Sequence[Tensor]
    flatten: Callable[[Sequence[Tensor | None]], Tensor]
    largest: int

    def product(self, v: Tensor) -> Tensor:
        if not self.gradient.requires_grad:
            return torch.zeros_like(v)
        parts = torch.autograd.grad(
            self.gradient, self.inputs, v, retain_graph=True, allow_unused=True
        )
        return self.flatten(parts)

    def matrix(self) -> Tensor:
        """All rows of the Hessian, a chunk of them in each vectorised backward pass."""
        starts, n = self.gradient.shape
        matrix = self.gradient.new_zeros(starts, n, n)
        most = max(1, CHUNK_BYTES // (self.largest * matrix.element_size()))
        size = math.ceil(n / math.ceil(n / most))
        for first in range(0, n, size):
            units = matrix.new_zeros(min(size, n - first), n)
            units.diagonal(first).fill_(1)
            units = units.unsqueeze(1).expand(-1, starts, n)
            if len(units) == 1:
                matrix[:, first] = self.product(units[0])
            else:
                matrix[:, first : first + size] = torch.vmap(self.product, out_dims=1)(units)
        return matrix
