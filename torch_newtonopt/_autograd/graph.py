"""Exact Hessian-vector products and Hessians, from the retained graph of a gradient.

A product is one more backward pass, ``H v = ∂(gᵀv)/∂x``, and a Hessian is ``n`` of them. The
functions at the head of the file walk any autograd graph.
"""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.functional import jacobian

from .._batch.rows import combine
from .._devices import chunk_for
from .._rounding import VECTORISED_TOLERANCE, within_tolerance
from .._torch_internals import is_custom_node, is_leaf_node, output_dtypes, output_shapes

# The largest intermediate of one chunk of Hessian rows. Beyond this the chunk leaves the cache,
# and the allocator maps fresh pages for every operation.
CHUNK_BYTES = 4 << 20
_LOOPED_ROWS = 64  # rows for each call of jacobian, where it loops over them
_DOUBLE = frozenset((torch.float64, torch.complex128))


class NoSecondDerivative(Exception):
    """Autograd cannot differentiate the gradient."""

    def __init__(self, cause: object) -> None:
        super().__init__(str(cause).strip().partition("\n")[0])


@dataclass(frozen=True)
class Survey:
    """The sizes of a graph's tensors, which limit chunks, and whether it has a custom backward."""

    largest: int  # values in the graph's largest tensor
    total: int  # values in all of them
    opaque: bool  # some backward is not one of torch's own formulas


def nodes(roots: Iterable[Tensor]) -> list[Any]:
    """Return every node of the autograd graph under ``roots``, each once."""
    return nodes_under(root.grad_fn for root in roots if root.grad_fn is not None)


def nodes_under(tops: Iterable[Any]) -> list[Any]:
    """Return the nodes ``tops`` and all nodes below them, each once, in breadth-first order."""
    found = [*dict.fromkeys(tops)]
    seen = set(found)
    for node in found:
        for child, _ in node.next_functions:
            if child is not None and child not in seen:
                seen.add(child)
                found.append(child)
    return found


def leaves(roots: Sequence[Tensor]) -> list[Tensor]:
    """Return the tensors whose ``.grad`` a backward pass from ``roots`` would set."""
    below = [node.variable for node in nodes(roots) if is_leaf_node(node)]
    return below + [root for root in roots if root.is_leaf]


def passes_through_single(roots: Sequence[Tensor], inputs: Sequence[Tensor]) -> bool:
    """Return whether a value between ``inputs`` and ``roots`` has less than double precision."""
    narrow = [node for node in nodes(roots) if not _DOUBLE.issuperset(output_dtypes(node))]
    below = (node.variable for node in nodes_under(narrow) if is_leaf_node(node))
    return any(root.dtype not in _DOUBLE for root in roots) or not set(inputs).isdisjoint(below)


def survey(roots: Iterable[Tensor]) -> Survey:
    found = nodes(roots)
    sizes = [1, *(math.prod(shape) for node in found for shape in output_shapes(node))]
    return Survey(max(sizes), sum(sizes), any(map(is_custom_node, found)))


@dataclass
class Graph:
    """A differentiable ``[starts, n]`` gradient, and the tensors that it depends on.

    ``flatten`` joins one derivative for each of the ``inputs`` into a ``[starts, n]`` tensor.
    """

    gradient: Tensor
    inputs: Sequence[Tensor]
    flatten: Callable[[Sequence[Tensor | None]], Tensor]
    survey: Survey

    def product(self, v: Tensor) -> Tensor:
        """Return the Hessian-vector product ``H v`` of each start, as ``[starts, n]``."""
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
        """Return the ``[starts, n, n]`` Hessian, by vectorised chunks or else row by row."""
        n = self.gradient.shape[1]
        row_bytes = self.survey.largest * self.gradient.element_size()
        most = chunk_for(CHUNK_BYTES, self.gradient) // row_bytes
        if min(most, n) > 1:
            with suppress(NoSecondDerivative, RuntimeError):
                matrix = self._rows(math.ceil(n / math.ceil(n / most)), vectorize=True)
                if self._matches_product(matrix):
                    return matrix
        return self._rows(_LOOPED_ROWS, vectorize=False)

    def matrix_at_once(self) -> Tensor:
        """Return the Hessian from one ``torch.vmap``, which gives the shortest trace to compile."""
        x = self.gradient.detach()
        units = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
        with suppress(NoSecondDerivative, RuntimeError), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")
            matrix = torch.vmap(lambda v: self.product(v.expand_as(x)), out_dims=1)(units)
            if self._matches_product(matrix):
                return matrix
        return self.matrix()

    def _matches_product(self, matrix: Tensor) -> bool:
        """Return whether a vectorised Hessian agrees with one plain Hessian-vector product.

        Some of torch's backward formulas, such as that of ``cdist``, are silently wrong in a batch.
        """
        v = probe_vector(self.gradient)
        gap = (combine(v, matrix) - self.product(v)).abs().amax(1)
        agrees = within_tolerance(gap, matrix.abs().amax((1, 2)), VECTORISED_TOLERANCE[v.dtype])
        return bool((agrees | gap.isnan()).all())  # a loop would not mend an undefined Hessian

    def _rows(self, size: int, vectorize: bool) -> Tensor:
        """Return the Hessian, computed ``size`` rows at a time."""
        starts, n = self.gradient.shape
        matrix, x = self.gradient.new_empty(starts, n, n), self.gradient.detach()
        for first in range(0, n, size):
            rows = slice(first, first + size)
            # The starts are independent, so the sum of their gradients has all their Hessians.
            part = partial(_summed_gradient, self, rows)
            matrix[:, rows] = jacobian(part, x, vectorize=vectorize).transpose(0, 1)
        return matrix


class _Captured(torch.autograd.Function):
    """A captured gradient as a function of the flat point, which is the form ``jacobian`` takes."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, graph: Graph) -> Tensor:
        ctx.graph = graph
        return graph.gradient.detach()

    @staticmethod
    def backward(ctx: Any, v: Tensor) -> tuple[Tensor, None]:
        return ctx.graph.product(v), None


def _summed_gradient(graph: Graph, rows: slice, x: Tensor) -> Tensor:
    return _Captured.apply(x, graph).sum(0)[rows]


def probe_vector(like: Tensor) -> Tensor:
    """Return a fixed test vector, shaped as ``like``, with no pattern that a Hessian may share."""
    steps = torch.arange(like.shape[1], dtype=like.dtype, device=like.device)
    return (1 + 2.4 * steps).cos_().expand_as(like)
