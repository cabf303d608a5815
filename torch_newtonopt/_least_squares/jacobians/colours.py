"""Guesses at which residuals can share one backward pass.

Those of one colour must depend on different rows of every layer: one output for all points, say.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..squares.nodes import JOINS, RESHAPES, Edge, inputs, kind, shape_of

_ELEMENTWISE = {
    *("Add", "Div", "LogSoftmax", "Mul", "Neg"),
    *("Rsub", "Sigmoid", "Sub", "Tanh", "ToCopy", "Where"),
}


def colourings(residuals: Tensor, most: int) -> list[list[Tensor]]:
    """Partitions of the flat indices into at most ``most`` colours, the smallest first."""
    index = torch.arange(residuals.numel(), device=residuals.device).view(residuals.shape)
    pieces = list(_pieces((residuals.grad_fn, residuals.output_nr), index))
    layouts = [[_table(index, axes)] for axes in range(index.ndim, 0, -1)]
    layouts += [[_table(piece, axes) for piece in pieces] for axes in (-1, 1)]
    for parts in ([index], pieces):  # the points may lie along the last axis
        layouts.append([part.reshape(-1, *part.shape[-1:] or (1,)).T for part in parts])
    if index.ndim > 2:  # channels before the points, as in a convolution
        layouts.append([_table(index.movedim(1, -1), -1)])
    found: list[list[Tensor]] = []
    for tables in layouts:
        if sum(table.shape[1] for table in tables) <= most:
            colours = [column.contiguous() for table in tables for column in table.unbind(1)]
            if not any(len(c) == len(colours) and all(map(torch.equal, c, colours)) for c in found):
                found.append(colours)
    return sorted(found, key=len) if index.ndim else [[index.view(1)]]


def _table(index: Tensor, axes: int) -> Tensor:
    """The first ``axes`` axes as rows, and a column for each colour."""
    return index.reshape(math.prod(index.shape[:axes]) if index.ndim > 1 else index.numel(), -1)


def _pieces(edge: Edge, index: Tensor, depth: int = 16) -> Iterator[Tensor]:
    """The indices, in the shapes of the tensors that were flattened and joined to give them."""
    node = edge[0]
    if depth and kind(node) in _ELEMENTWISE:
        below = [other for other in inputs(node) if shape_of(other) == index.shape]
        if below:
            yield from _pieces(below[0], index, depth - 1)
            return
    elif depth and kind(node) in RESHAPES | JOINS:
        parts = node(index)
        parts = parts if isinstance(parts, tuple) else (parts,)
        if len(inputs(node)) == len(parts):
            for other, part in zip(node.next_functions, parts, strict=True):
                yield from _pieces(other, part, depth - 1) if part.numel() else ()
            return
    yield index
