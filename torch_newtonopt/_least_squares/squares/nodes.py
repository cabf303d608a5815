"""Reads the nodes of an autograd graph, and names the families of operations that they stand for.

A node is a tensor's ``grad_fn``. Its ``next_functions`` hold an edge for each operand of the
forward operation, with None for the node of an operand that needs no gradient.
"""

import re
from functools import cache
from typing import Any

from torch import Size

from ..._torch_internals import output_shapes

Node = Any
Edge = tuple[Node, int]  # a node, and which of its operation's outputs is meant

# These move or cast values, and neither drop nor repeat any.
RESHAPES = {
    *("Alias", "Clone", "Permute", "ReshapeAlias", "Squeeze"),
    *("T", "ToCopy", "Transpose", "UnsafeView", "Unsqueeze", "View"),
}
SELECTIONS = frozenset(["Select", "Slice", "Split", "SplitWithSizes", "Unbind"])
JOINS = frozenset(("Cat", "Stack"))
PRODUCTS = frozenset(["Bmm", "Dot", "Mm", "Mul", "Mv", "Vdot"])


def kind(node: Node) -> str:
    """Return the name of the forward operation, such as ``"Pow"`` for ``PowBackward0``."""
    return _kind(type(node).__name__)


@cache
def _kind(name: str) -> str:
    return re.sub(r"Backward\d*$", "", name)


def inputs(node: Node) -> list[Edge]:
    """Return the edges to those operands of ``node`` that need a gradient."""
    return [edge for edge in node.next_functions if edge[0] is not None]


def shape_of(edge: Edge) -> Size:
    """Return the shape of the forward tensor that ``edge`` stands for."""
    return Size(output_shapes(edge[0])[edge[1]])
