"""Where the values of a weight sit in the flat vector, or in the tensor that it is a view of."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ..._autograd.tape import Tape
from ..squares.nodes import RESHAPES, SELECTIONS, Edge, inputs, kind, shape_of

_VIEWS = RESHAPES | SELECTIONS


@dataclass(frozen=True, eq=False)
class Place:
    """The numbers in the flat vector of a weight's values, as a ``[p, q]`` matrix.

    Every use of a weight has the same ``index`` and ``key``, whichever way round it takes it.
    """

    index: Tensor
    transposed: bool = False  # δ ⊗ a is [q, p]
    first: int | None = None  # if the numbers are consecutive
    key: Hashable = None

    @classmethod
    def of(cls, index: Tensor) -> "Place":
        p, q = index.shape
        transposed = q < p if min(p, q) == 1 else bool(index[1, 0] < index[0, 1])
        index = (index.T if transposed else index).contiguous()
        first = int(index[0, 0])
        if torch.equal(index.view(-1), torch.arange(first, first + p * q, device=index.device)):
            return cls(index, transposed, first, (index.shape, first))
        return cls(index, transposed, None, (index.shape, index.cpu().numpy().tobytes()))


def viewed(edge: Edge) -> Edge:
    """The tensor that this one is a view or a cast of, through any number of them."""
    while kind(edge[0]) in _VIEWS:
        edge = inputs(edge[0])[0]
    return edge


def parameter_numbers(tape: Tape, edge: Edge) -> Tensor | None:
    """For a view of the parameters, the number in the flat vector of each value. Else None."""
    leaf = getattr(viewed(edge)[0], "variable", None)
    if leaf is None or leaf.is_complex() or not any(leaf is p for p in tape.inputs):
        return None
    return _numbers(tape, edge, lambda seed: tape.pull([GradientEdge(*edge)], [seed]))


def source_numbers(tape: Tape, edge: Edge) -> Tensor | None:
    """The number of each value in the tensor that this one is a view of."""
    view, source = GradientEdge(*edge), GradientEdge(*viewed(edge))
    return _numbers(tape, edge, lambda seed: torch.autograd.grad([view], [source], [seed], True)[0])


def _numbers(tape: Tape, edge: Edge, backward: Callable[[Tensor], Tensor]) -> Tensor | None:
    """Send each value's own number backward, in digits that any dtype holds exactly."""
    shape, base, place = shape_of(edge), 256, 1
    number = torch.arange(1, shape.numel() + 1, device=tape.x.device).view(shape)
    arrived = number.new_zeros(())
    while place <= shape.numel():
        digits = (number // place % base).to(tape.x.dtype)
        arrived = arrived + place * backward(digits).reshape(-1).long()
        place *= base
    found = arrived.nonzero()[:, 0]
    return found[arrived[found].argsort()].view(shape) if len(found) == shape.numel() else None
