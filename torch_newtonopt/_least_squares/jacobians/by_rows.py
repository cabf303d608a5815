"""The rows of a Jacobian for many residuals from one backward pass.

Where residual ``k`` depends only on row ``k`` of each layer's input ``a``, a pass that seeds all
residuals leaves in row ``k`` of the layer's gradient ``δ`` just what residual ``k`` would. Its row
of the Jacobian for the layer's weight is then ``Σ aₖ ⊗ δₖ``, over the operations that use it.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge
from torch.nn.functional import pad

from ..._closures.tape import Tape
from ..squares.nodes import Node, shape_of
from .layers import Factors, Layer
from .passes import pulled_back

_FEW_COLUMNS = 256


@dataclass(frozen=True)
class Ownership:
    """Residual ``k`` owns ``group`` rows from ``group (k + shift)`` on, or ``table[k]``."""

    group: int = 1
    shift: int = 0
    table: Tensor | None = None  # padded with −1

    def of(self, factor: Tensor, first: int, last: int) -> Tensor:
        """The rows of some residuals, as ``[residuals, group, values]``, padded with zeros."""
        if self.table is not None:
            rows = self.table[first:last]
            return factor[rows].masked_fill_((rows < 0).unsqueeze(2), 0)
        factor = factor.reshape(-1, self.group, factor.shape[1])
        first, last = first + self.shift, last + self.shift
        inside = factor[max(first, 0) : max(last, 0)]
        if len(inside) == last - first:
            return inside
        before = min(max(-first, 0), last - first)
        return pad(inside, (0, 0, 0, 0, before, last - first - before - len(inside)))


@dataclass(frozen=True)
class Entry:
    """A place where a weight enters the graph."""

    node: int  # the position in the walk from the residuals
    layer: Layer
    ownership: Ownership
    # Where the weight's values sit in the flat vector: from an offset on, at given places, or
    # (None) nowhere, as they were computed from it.
    columns: int | Tensor | None
    transposed: bool = False  # from the offset on sits its transpose


def seeded(residuals: Tensor, colour: Tensor, seeds: Tensor) -> Tensor:
    """A seed for all residuals that is zero outside one colour."""
    flat = residuals.new_zeros(residuals.numel()).index_copy_(0, colour, seeds.to(residuals.dtype))
    return flat.view(residuals.shape)


def gradients_at(residuals: Tensor, seed: Tensor, nodes: Sequence[Node]) -> Sequence[Any]:
    edges = [GradientEdge(node, 0) for node in nodes]
    return torch.autograd.grad(residuals, edges, seed, True, allow_unused=True) if nodes else ()


def rows_of_colour(
    tape: Tape,
    nodes: list[Node],
    residuals: Tensor,
    colour: Tensor,
    entries: list[Entry],
    scales: Tensor,
    chunk: int,
) -> Iterator[Tensor]:
    """The Jacobian of one colour with each row times its scale, in ``[chunk, n]`` pieces."""
    used = list(dict.fromkeys(entry.node for entry in entries))
    found = gradients_at(residuals, seeded(residuals, colour, scales), [nodes[i] for i in used])
    deltas = dict(zip(used, found, strict=True))
    targets: dict[Any, list[tuple[Entry, Factors]]] = defaultdict(list)
    places: dict[Any, Any] = {}
    for entry in entries:
        node = nodes[entry.node]
        with torch.no_grad():
            left, right = entry.layer.factors(node, deltas[entry.node])
        left, right = left.detach(), None if right is None else right.detach()
        if entry.transposed and right is not None:
            left, right = right, left
        edge = node.next_functions[entry.layer.operand]
        home = entry.columns if isinstance(entry.columns, int) else edge
        key = home, left.shape[1], None if right is None else right.shape[1]
        if key not in places:
            places[key] = entry.columns
            if entry.columns is None:
                matrix = pulled_back(tape, GradientEdge(*edge), shape_of(edge), left)
                places[key] = _touched(matrix)
        targets[key].append((entry, (left, right)))
    for first in range(0, len(colour), chunk):
        last = min(first + chunk, len(colour))
        rows = tape.x.new_zeros(last - first, tape.x.shape[1])
        for key, uses in targets.items():
            _place(rows, places[key], _summed(uses, first, last, rows.dtype))
        yield rows


def _touched(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The columns that matter, and their values. A small matrix keeps its shape, for a trace."""
    if matrix.shape[1] <= _FEW_COLUMNS:
        return torch.arange(matrix.shape[1], device=matrix.device), matrix
    touched = matrix.any(0).nonzero()[:, 0]
    return touched, matrix[:, touched]


def _summed(uses: list[tuple[Entry, Factors]], first: int, last: int, dtype: torch.dtype) -> Tensor:
    """``Σ left ⊗ right`` over the uses of one weight, flat for each residual."""
    sides = [
        [entry.ownership.of(pair[side], first, last) for entry, pair in uses]  # type: ignore[arg-type]
        for side in range(1 if uses[0][1][1] is None else 2)
    ]
    left, *right = (
        (torch.cat(parts, 1) if len(parts) > 1 else parts[0]).to(dtype) for parts in sides
    )
    if not right:
        return left[:, 0] if left.shape[1] == 1 else left.sum(1)
    return (left.mT * right[0] if left.shape[1] == 1 else torch.bmm(left.mT, right[0])).flatten(1)


def _place(rows: Tensor, place: Any, block: Tensor) -> None:
    if isinstance(place, int):
        rows[:, place : place + block.shape[1]] += block
    elif isinstance(place, Tensor):
        rows.index_add_(1, place, block)
    else:
        rows.index_add_(1, place[0], block @ place[1])
