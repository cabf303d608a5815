"""Walks down the graph of a loss, and stops at the first square on each path.

A *square* is a power, norm or other loss that ``losses.py`` or ``products.py`` recognises. A node
that cannot be read is no square: the walk goes on below it, and the loss is *partial*.
"""

from typing import NamedTuple

from torch import Tensor

from ..._torch_internals import is_leaf_node, saved
from ..memory import unless_out_of_memory
from .losses import FINDERS, Reader
from .nodes import CUSTOM, JOINS, PRODUCTS, RESHAPES, Node, inputs, kind
from .products import QuadraticForm, product

SQUARES = ("square", "norm", "variance")  # the kinds of term that are sums of squares
_FINDERS = FINDERS | dict.fromkeys(PRODUCTS, ("square", product))
# These operations give zero for zero, if only one of their operands needs a gradient. So applied to
# a sum of squares, as in √(mean r²), they give a value that is still zero when every r is zero.
_HOMOGENEOUS = RESHAPES | {"Abs", "Div", "Expand", "Mean", "Mul", "Pow", "Sqrt", "Sum"}
_NEAR = 8  # operations between a square and the robust loss that is written around it


class Square(NamedTuple):
    node: Node
    kind: str  # of its term
    read: Reader


class Walk:
    """A walk remembers what each node is, so that it can be repeated without some of them."""

    def __init__(self, roots: list[Node]) -> None:
        self._roots = roots
        self._known: dict[Node, Square | None] = {}
        self._unreadable: set[Node] = set()  # their finder or reader has raised an error

    @property
    def has_failed(self) -> bool:
        """Whether a node that may be a square could not be read."""
        return bool(self._unreadable)

    def squares(self) -> tuple[list[Square], bool]:
        """Return the first square on each path, and whether the loss has any other part."""
        found, queue = [], list(dict.fromkeys(self._roots))
        seen = set(queue)
        for node in queue:
            below = [child for child, _ in inputs(node)]
            if (square := self._recognise(node)) is not None and not self._squares_a_norm(node):
                found.append(square)
                continue
            if (side := self._scaled_operand(node)) is not None:
                found.append(Square(node, "scale", _scale_reader(node, side)))
                below = [below[side]]
            queue += [child for child in dict.fromkeys(below) if child not in seen]
            seen.update(below)
        return found, any(map(self._is_other_part, queue))

    def reject(self, square: Square) -> bool:
        """Take the node for no square from now on. Return whether that changes the walk."""
        self._known[square.node] = None
        self._unreadable.add(square.node)
        return square.kind != "scale"

    def _is_other_part(self, node: Node) -> bool:
        return is_leaf_node(node) or kind(node) == CUSTOM or node in self._unreadable

    def _recognise(self, node: Node) -> Square | None:
        if kind(node) not in _FINDERS:
            return None
        if node not in self._known:
            name, find = _FINDERS[kind(node)]
            with unless_out_of_memory(Exception):
                reader = find(node)
                self._known[node] = None if reader is None else Square(node, name, reader)
            if node not in self._known:
                self._unreadable.add(node)
        return self._known.setdefault(node, None)

    def _squares_a_norm(self, node: Node) -> bool:
        """Return whether ``node`` is like ``‖r‖²``, whose residuals are ``r`` and not ``‖r‖``."""
        plain = kind(node) in ("Pow", "Mul", "Dot", "LinalgVectorNorm")
        return plain and all(self._is_magnitude(child, offsets=False) for child, _ in inputs(node))

    def _is_magnitude(self, node: Node, offsets: bool) -> bool:
        """Return whether ``node`` is a sum of squares, or a multiple, root or power of one.

        With ``offsets`` it may also be negated, or have a constant added. That is always allowed
        under a root or a power, as in ``√(Σ r² + ε)``.
        """
        pending, seen = [(node, offsets)], set()
        while pending:
            if (item := pending.pop()) in seen:
                continue
            seen.add(item)
            node, offsets = item
            if (square := self._recognise(node)) is not None:
                may_be_negative = (
                    isinstance(square.read, QuadraticForm) and not square.read.homogeneous
                )
                if square.kind not in SQUARES or may_be_negative:
                    return False
            elif not _keeps_magnitudes(node, offsets):
                return False
            else:
                offsets = offsets or kind(node) in ("Sqrt", "Pow")
                pending += [(child, offsets) for child, _ in inputs(node)]
        return True

    def _scaled_operand(self, node: Node) -> int | None:
        """Return the operand with ``r²``, if ``node`` is ``r²/v`` or ``v r²`` and v is learned."""
        if kind(node) not in ("Mul", "Div") or len(below := inputs(node)) != 2:
            return None
        sides = [self._is_magnitude(child, offsets=True) for child, _ in below]
        if not (sides[0] if kind(node) == "Div" else sum(sides) == 1):
            return None
        # In r²/(1 + r²) the other operand is no scale, but part of a robust loss.
        first, second = (self._nearest_squares(child) for child, _ in below)
        return sides.index(True) if first.isdisjoint(second) else None

    def _nearest_squares(self, node: Node, depth: int = _NEAR) -> set[Node]:
        """Return the operands of the first squares within ``depth`` operations under ``node``."""
        if self._recognise(node) is not None:
            return {child for child, _ in inputs(node)}
        below = inputs(node) if depth else ()
        return set().union(*(self._nearest_squares(child, depth - 1) for child, _ in below))


def _keeps_magnitudes(node: Node, offsets: bool) -> bool:
    """Return whether ``node`` passes ``_is_magnitude``, provided that all its operands do."""
    name, count = kind(node), len(inputs(node))
    if name == "Pow" and not _has_positive_exponent(node):
        return False
    if name in _HOMOGENEOUS or (offsets and name == "Neg"):
        return count == 1 and (name != "Div" or node.next_functions[0][0] is not None)
    return name in JOINS or (name == "Add" and (offsets or count == 2))


def _has_positive_exponent(node: Node) -> bool:
    with unless_out_of_memory(Exception):
        exponent = saved(node, "exponent")
        return isinstance(exponent, int | float) and exponent > 0
    return False


def _scale_reader(node: Node, side: int) -> Reader:
    """Return the reader that makes ``v`` a residual in ``q = r²/v`` or ``q = v r²``.

    ``side`` is the operand that holds ``r²``. The curvature of ``q`` in ``log v`` is ``q``, so the
    weight of ``v`` is ``u q/v²``.
    """

    def read(u: Tensor) -> list[tuple[Tensor, Tensor]]:
        a, b = saved(node, "self"), saved(node, "other")
        q = (a / b if kind(node) == "Div" else a * b).detach()
        scale = b if side == 0 else a
        return [(scale, (u * q).sum_to_size(scale.shape) / scale.detach().square())]

    return read
