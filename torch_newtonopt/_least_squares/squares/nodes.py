"""Reads the nodes of an autograd graph, and names the families of operations that they stand for.

A node is a tensor's ``grad_fn``. Its ``next_functions`` hold an edge for each operand of the
forward operation, with None for the node of an operand that needs no gradient.
"""

import re
from functools import cache
from typing import Any

from torch import Size
from torch.autograd.function import FunctionCtx

from ..._torch_internals import output_shapes, saved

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
CUSTOM = "Custom"
# A quotient or a solve is linear in only one operand, which has this position.
_LINEAR_OPERAND = {
    **dict.fromkeys(("CholeskySolve", "Div", "TriangularSolve"), 0),
    **dict.fromkeys(("LinalgLstsq", "LinalgLuSolve", "LinalgSolveEx", "LinalgSolveTriangular"), 1),
}
SOLVES = frozenset(_LINEAR_OPERAND) - {"Div"}


def kind(node: Node) -> str:
    """Return the name of the forward operation, such as ``"Pow"`` for ``PowBackward0``.

    A user's ``autograd.Function`` is of the kind ``CUSTOM``, whatever its name.
    """
    return CUSTOM if isinstance(node, FunctionCtx) else _kind(type(node).__name__)


@cache
def _kind(name: str) -> str:
    return re.sub(r"Backward\d*$", "", name)


def inputs(node: Node) -> list[Edge]:
    """Return the edges to those operands of ``node`` that need a gradient."""
    return [edge for edge in node.next_functions if edge[0] is not None]


def is_linear_in_operand(node: Node) -> bool:
    """Return whether a product, quotient or solve is linear in all that needs a gradient."""
    if len(inputs(node)) != 1:
        return False
    position = _LINEAR_OPERAND.get(kind(node))
    if position is None:
        return True
    return node.next_functions[position][0] is not None and saved(node, "rounding_mode") is None


def shape_of(edge: Edge) -> Size:
    """Return the shape of the forward tensor that ``edge`` stands for."""
    return Size(output_shapes(edge[0])[edge[1]])
