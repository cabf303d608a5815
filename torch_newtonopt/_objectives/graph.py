"""Exact Hessian-vector products and Hessians from the retained graph of a gradient."""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

# The largest intermediate of one chunk of Hessian rows. Beyond this the chunk leaves the cache,
# and the allocator maps fresh pages for every operation.
CHUNK_BYTES = 4 << 20


class NoSecondDerivative(Exception):
    """Autograd cannot differentiate the gradient."""

    def __init__(self, cause: object) -> None:
        super().__init__(str(cause).strip().partition("\n")[0])


@dataclass(frozen=True)
class Survey:
    largest: int  # values in the graph's largest tensor
    total: int  # values in all of them
    opaque: bool  # some backward is not one of torch's own formulas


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
    opaque = any(isinstance(node, BackwardCFunction) or "CppNode" in node.name() for node in seen)
    return Survey(max(sizes), sum(sizes), opaque)


@dataclass
class Graph:
    """A differentiable ``[starts, n]`` gradient, and the tensors that it depends on."""

    gradient: Tensor
    inputs: Sequence[Tensor]
    flatten: Callable[[Sequence[Tensor | None]], Tensor]
    survey: Survey

    def product(self, v: Tensor) -> Tensor:
        if not self.gradient.requires_grad:
            return torch.zeros_like(v)
        try:
            parts = torch.autograd.grad(
                self.gradient, self.inputs, v, retain_graph=True, allow_unused=True
            )
        except RuntimeError as error:
            raise NoSecondDerivative(error) from error
        return self.flatten(parts)

    def matrix(self) -> Tensor:
        """All rows of the Hessian, a chunk of them in each vectorised backward pass."""
        starts, n = self.gradient.shape
        matrix = self.gradient.new_zeros(starts, n, n)
        most = max(1, CHUNK_BYTES // (self.survey.largest * matrix.element_size()))
        size = math.ceil(n / math.ceil(n / most))
        for first in range(0, n, size):
            units = matrix.new_zeros(min(size, n - first), n)
            units.diagonal(first).fill_(1)
            matrix[:, first : first + size] = self._rows(units.unsqueeze(1).expand(-1, starts, n))
        return matrix

    def _rows(self, units: Tensor) -> Tensor:
        if len(units) > 1:
            with warnings.catch_warnings(), suppress(NoSecondDerivative, RuntimeError):
                warnings.filterwarnings("ignore", "There is a performance drop")
                return torch.vmap(self.product, out_dims=1)(units)
        # Some backward formulas cannot be vectorised, and still work one row at a time.
        return torch.stack([self.product(unit) for unit in units], dim=1)
