"""Guesses which residuals can share one backward pass, as in the colouring of a sparse Jacobian.

A *colour* is a set of residuals of which no two depend on the same row of a layer. A *colouring*
partitions the residuals into colours, and costs one pass for each. For a network with
``[points, 3]`` outputs, each of the three outputs at all points is a colour.

The guesses come from shapes alone, and ``choice.py`` tests them.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..squares.nodes import JOINS, RESHAPES, Edge, inputs, kind, shape_of

# The usual operations between a join and the residuals, which keep the shape.
_ELEMENTWISE = {
    *("Add", "Div", "LogSoftmax", "Mul", "Neg"),
    *("Rsub", "Sigmoid", "Sub", "Tanh", "ToCopy", "Where"),
}
_DEPTH = 16  # operations under the residuals, within which to look for reshapes and joins


def colourings(residuals: Tensor, most: int) -> list[list[Tensor]]:
    """Return distinct colourings of at most ``most`` colours, those with the fewest first.

    Each colour is a tensor of indices into the flattened ``residuals``.
    """
    index = torch.arange(residuals.numel(), device=residuals.device).view(residuals.shape)
    pieces = list(_pieces((residuals.grad_fn, residuals.output_nr), index))
    # A guess is a list of [points, colours] tables of indices. The points may lie along ...
    guesses = [[_table(index, axes)] for axes in range(index.ndim, 0, -1)]  # the leading axes,
    for axes in (-1, 1):  # all but the last axis of each piece, or its first,
        guesses.append([_table(piece, axes) for piece in pieces])
    for parts in ([index], pieces):  # the last axis,
        guesses.append([part.reshape(-1, *part.shape[-1:] or (1,)).T for part in parts])
    if index.ndim > 2:  # or all axes but the channels of a convolution.
        guesses.append([_table(index.movedim(1, -1), -1)])
    found: list[list[Tensor]] = []
    for tables in guesses:
        if sum(table.shape[1] for table in tables) <= most:
            colours = [column.contiguous() for table in tables for column in table.unbind(1)]
            if not any(len(c) == len(colours) and all(map(torch.equal, c, colours)) for c in found):
                found.append(colours)
    return sorted(found, key=len)


def _table(index: Tensor, axes: int) -> Tensor:
    """Return ``index`` with its first ``axes`` axes as rows, or a vector as one column."""
    return index.reshape(math.prod(index.shape[:axes]) if index.ndim > 1 else index.numel(), -1)


def _pieces(edge: Edge, index: Tensor, depth: int = _DEPTH) -> Iterator[Tensor]:
    """Yield ``index`` cut into the shapes that were flattened or joined to give ``edge``."""
    node = edge[0]
    if depth and kind(node) in _ELEMENTWISE:
        below = [other for other in inputs(node) if shape_of(other) == index.shape]
        if below:
            yield from _pieces(below[0], index, depth - 1)
            return
    elif depth and kind(node) in RESHAPES | JOINS:
        parts = node(index)  # the backward of a reshape or a join undoes it
        parts = parts if isinstance(parts, tuple) else (parts,)
        if len(inputs(node)) == len(parts):
            for other, part in zip(node.next_functions, parts, strict=True):
                if part.numel():
                    yield from _pieces(other, part, depth - 1)
            return
    yield index
