"""Finds where the weights enter a graph, and which residual owns each row there."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ..._closures.tape import Tape
from ..squares.nodes import RESHAPES, SELECTIONS, Edge, Node, inputs, kind, shape_of
from .by_rows import Entry, Ownership, gradients_at, seeded
from .layers import Layer, layers
from .owners import find_owners, row_owners

_VIEWS = RESHAPES | SELECTIONS
_PULLED_BACK = 1 << 25  # values in the Jacobian of a weight that is computed from the parameters


class EntryFinder:
    """For one term of a loss. ``nodes`` is its graph, from the residuals down."""

    def __init__(self, tape: Tape, residuals: Tensor, nodes: list[Node]) -> None:
        self._tape, self._residuals, self._nodes = tape, residuals, nodes
        self._own = {id(p) for p in tape.inputs}
        self._layers = {node: found for node in nodes if (found := layers(node))}
        self._learned = self._above_parameters()
        self._columns: dict[Edge, Tensor | None] = {}

    def _above_parameters(self) -> set[Node]:
        users: dict[Node, list[Node]] = {node: [] for node in self._nodes}
        for node in self._nodes:
            for child, _ in inputs(node):
                users[child].append(node)
        queue = [node for node in self._nodes if id(getattr(node, "variable", None)) in self._own]
        found = set(queue)
        for node in queue:
            queue += [user for user in dict.fromkeys(users[node]) if user not in found]
            found.update(users[node])
        return found

    def entries(self, colour: Tensor) -> list[Entry]:
        """Walk down from the residuals, and stop at each operand that sums over their rows."""
        candidates, residuals = list(self._layers), self._residuals

        def backward(seeds: Tensor) -> list[Tensor | None]:
            return [*gradients_at(residuals, seeded(residuals, colour, seeds), candidates)]

        owners = dict(
            zip(candidates, find_owners(backward, len(colour), self._tape.x), strict=True)
        )
        position = {node: i for i, node in enumerate(self._nodes)}
        found, queue, seen = [], self._nodes[:1], set(self._nodes[:1])
        for node in queue:
            below, owner = dict(enumerate(node.next_functions)), owners.get(node)
            for layer in self._layers[node] if owner is not None else ():
                entry = self._entry(position[node], layer, owner, len(colour))
                if entry is not None:
                    found.append(entry)
                    del below[layer.operand]
            for child, _ in below.values():
                if child in self._learned and child not in seen:
                    seen.add(child)
                    queue.append(child)
        return found

    def _entry(self, position: int, layer: Layer, owners: Any, count: int) -> Entry | None:
        edge = self._nodes[position].next_functions[layer.operand]
        rows = row_owners(layer.rows(owners)) if edge[0] in self._learned else None
        if rows is None or rows.max() < 0 or (ownership := _ownership(rows, count)) is None:
            return None
        columns, shape = self._columns_of(edge), shape_of(edge)
        if columns is None:
            # With a single owner, the operand may as well be an activation.
            several = rows[rows >= 0].min() < rows.max()
            small = shape.numel() <= min(n := self._tape.x.shape[1], _PULLED_BACK // n)
            return Entry(position, layer, ownership, None) if several and small else None
        run = torch.arange(len(columns), device=columns.device) + columns[0]
        if torch.equal(columns, run):
            return Entry(position, layer, ownership, int(columns[0]))
        matrix = "mm" in kind(self._nodes[position]).lower() and shape[-2:].numel() == len(columns)
        if matrix and torch.equal(columns.view(shape[-2:]).t().flatten(), run):
            return Entry(position, layer, ownership, int(columns[0]), transposed=True)
        return Entry(position, layer, ownership, columns)

    def _columns_of(self, edge: Edge) -> Tensor | None:
        """The place in the flat vector of each value of a view of the parameters; else None."""
        if edge not in self._columns:
            node, self._columns[edge] = edge[0], None
            cast = False
            while kind(node) in _VIEWS:
                cast, node = cast or kind(node) == "ToCopy", inputs(node)[0][0]
            if id(getattr(node, "variable", None)) in self._own and not node.variable.is_complex():
                self._columns[edge] = self._numbered(edge, cast)
        return self._columns[edge]

    def _numbered(self, edge: Edge, cast: bool) -> Tensor | None:
        """Send each value's number backward, in digits that any dtype holds exactly."""
        x, shape = self._tape.x, shape_of(edge)
        number = torch.arange(1, shape.numel() + 1, device=x.device).view(shape)
        base, place, arrived = 256 if cast else 2**24, 1, torch.zeros_like(x[0], dtype=torch.int64)
        while place <= shape.numel():
            digits = (number // place % base).to(x.dtype)
            arrived += place * self._tape.pull([GradientEdge(*edge)], [digits])[0].long()
            place *= base
        columns = arrived.nonzero()[:, 0]
        return columns[arrived[columns].argsort()] if len(columns) == shape.numel() else None


def _ownership(owners: Tensor, count: int) -> Ownership | None:
    """A regular pattern also covers the rows whose gradient happens to be zero today."""
    rows = (owners >= 0).nonzero()[:, 0]
    known = owners[rows]
    for group in dict.fromkeys((1, max(1, len(owners) // count))):
        shifts = rows // group - known
        if len(owners) % group == 0 and (shifts == shifts[0]).all():
            return Ownership(group, int(shifts[0]))
    known, order = known.sort(stable=True)
    rank = torch.arange(len(known), device=rows.device) - torch.searchsorted(known, known)
    group = int(rank.max()) + 1
    if group * count > 16 * (len(owners) + count):
        return None
    table = rows.new_full((count, group), -1)
    table[known, rank] = rows[order]
    return Ownership(group, table=table)
