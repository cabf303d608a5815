"""Reading autograd's nodes."""

import re
from functools import cache
from typing import Any

from torch import Size

from ..._torch_internals import output_shapes

Node = Any
Edge = tuple[Node, int]  # a node, and which of its operation's outputs is meant

# Operations that only move values about, each to one place.
RESHAPES = {
    *("Alias", "Clone", "Permute", "ReshapeAlias", "Squeeze"),
    *("T", "ToCopy", "Transpose", "UnsafeView", "Unsqueeze", "View"),
}
SELECTIONS = frozenset(["Select", "Slice", "Split", "SplitWithSizes", "Unbind"])
JOINS = frozenset(("Cat", "Stack"))
PRODUCTS = frozenset(["Bmm", "Dot", "Mm", "Mul", "Mv", "Vdot"])


def kind(node: Node) -> str:
    """The name of the operation: ``"Pow"`` for ``PowBackward0``."""
    return _kind(type(node).__name__)


@cache
def _kind(name: str) -> str:
    return re.sub(r"Backward\d*$", "", name)


def inputs(node: Node) -> list[Edge]:
    """The operands that need a gradient."""
    return [edge for edge in node.next_functions if edge[0] is not None]


def shape_of(edge: Edge) -> Size:
    return Size(output_shapes(edge[0])[edge[1]])
