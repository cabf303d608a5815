"""Finds which columns of the Jacobian belong to a weight.

The optimizer holds all parameters in one flat vector. An operation often takes a transpose, a slice
or a cast of a parameter, so the indices of its weight are traced back through those views.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ..._autograd.tape import Tape
from ..squares.nodes import RESHAPES, SELECTIONS, Edge, inputs, kind, shape_of

_VIEWS = RESHAPES | SELECTIONS
_DIGIT_BITS = 8  # integers of this many bits pass exactly through a cast to bfloat16


@dataclass(frozen=True, eq=False)
class Place:
    """The indices of a weight matrix's values in the flat vector of parameters.

    ``W`` and ``W.T`` have the same ``index`` and ``key``, and differ only in ``transposed``. So all
    operations that share a weight can be grouped by ``key``.
    """

    index: Tensor  # [p, q]
    transposed: bool = False  # the operation takes the weight as [q, p]
    first: int | None = None  # the first index, if they are all consecutive
    key: Hashable = None  # equal for equal indices; None for columns that are no weight

    @property
    def oriented(self) -> Tensor:
        """Return ``index`` with its axes in the order in which the operation takes them."""
        return self.index.T if self.transposed else self.index

    @classmethod
    def of(cls, index: Tensor) -> "Place":
        """Return the place for a matrix of indices, turned to run along rows as memory does."""
        p, q = index.shape
        transposed = q < p if min(p, q) == 1 else bool(index[1, 0] < index[0, 1])
        index = (index.T if transposed else index).contiguous()
        first = int(index[0, 0])
        if torch.equal(index.view(-1), torch.arange(first, first + p * q, device=index.device)):
            return cls(index, transposed, first, (index.shape, first))
        return cls(index, transposed, None, (index.shape, index.cpu().numpy().tobytes()))


def view_base(edge: Edge) -> Edge:
    """Return the tensor that the one at ``edge`` comes from by views and casts alone."""
    while kind(edge[0]) in _VIEWS:
        edge = inputs(edge[0])[0]
    return edge


def parameter_indices(tape: Tape, edge: Edge) -> Tensor | None:
    """Return each value's index in the flat vector, if ``edge`` is a view of a parameter."""
    leaf = getattr(view_base(edge)[0], "variable", None)
    if leaf is None or leaf.is_complex() or not any(leaf is p for p in tape.inputs):
        return None
    return _traced_indices(tape, edge, lambda seed: tape.pull([GradientEdge(*edge)], [seed]))


def base_indices(tape: Tape, edge: Edge) -> Tensor | None:
    """Return each value's flat index in ``view_base(edge)``, or None if some value has none."""
    view, base = GradientEdge(*edge), GradientEdge(*view_base(edge))
    return _traced_indices(tape, edge, lambda u: torch.autograd.grad([view], [base], [u], True)[0])


def _traced_indices(tape: Tape, edge: Edge, backward: Callable[[Tensor], Tensor]) -> Tensor | None:
    """Return, for each value at ``edge``, the flat index at which ``backward`` puts its gradient.

    The values are numbered from one, and the numbers are sent backward as gradients, a digit at a
    time. Return None unless each of them arrives at an index of its own.
    """
    shape = shape_of(edge)
    number = torch.arange(1, shape.numel() + 1, device=tape.x.device).view(shape)
    arrived = number.new_zeros(())
    for shift in range(0, shape.numel().bit_length(), _DIGIT_BITS):
        digits = (number // 2**shift % 2**_DIGIT_BITS).to(tape.x.dtype)
        arrived = arrived + 2**shift * backward(digits).reshape(-1).long()
    found = arrived.nonzero()[:, 0]
    return found[arrived[found].argsort()].view(shape) if len(found) == shape.numel() else None
