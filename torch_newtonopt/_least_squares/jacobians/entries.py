"""Finds where the weights enter a graph, and which residual owns each row there."""

from collections.abc import Callable
from dataclasses import replace
from itertools import groupby, permutations

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ..._autograd.graph import nodes_under, probe_vector
from ..._autograd.tape import Tape
from ..squares.nodes import Edge, Node, inputs, shape_of
from .by_rows import Computed, Entry, Subnetwork, gradients_at
from .layers import Layer, layers
from .owners import MIXED, NOBODY, find_owners, row_owners
from .ownership import Ownership
from .places import Place, parameter_numbers, source_numbers, viewed

_PULLED_BACK = 1 << 25  # values in the Jacobian of a weight that is computed from the parameters

# The seed of the root, from one number for each residual.
Seeding = Callable[[Tensor], Tensor]


class EntryFinder:
    """For the graph under ``root``, whose ``nodes`` are listed from there down."""

    def __init__(self, tape: Tape, root: Edge, nodes: list[Node]) -> None:
        self._tape, self._root, self._nodes = tape, root, nodes
        self._layers = {node: found for node in nodes if (found := layers(node))}
        self._learned = self._above_parameters()

    def _above_parameters(self) -> set[Node]:
        own = {id(p) for p in self._tape.inputs}
        users: dict[Node, list[Node]] = {node: [] for node in self._nodes}
        for node in self._nodes:
            for child, _ in inputs(node):
                users[child].append(node)
        queue = [node for node in self._nodes if id(getattr(node, "variable", None)) in own]
        found = set(queue)
        for node in queue:
            queue += [user for user in dict.fromkeys(users[node]) if user not in found]
            found.update(users[node])
        return found

    def matrices(self) -> list[Place]:
        """The parameters that multiply rows as matrices, whether or not the rows are coupled."""
        return [
            place
            for node, found in self._layers.items()
            for layer in found
            if (place := self._place(node, layer)) is not None and min(place.index.shape) > 1
        ]

    def entries(self, seeding: Seeding, count: int) -> list[Entry]:
        """Walk down from ``count`` residuals, to each operand that sums over their rows."""

        def owners_at(edges: list[Edge]) -> list[Tensor | None]:
            return find_owners(
                lambda seeds: gradients_at(self._root, seeding(seeds), edges),
                count,
                self._tape.x,
                self._nodes,
            )

        owners = dict(
            zip(self._layers, owners_at([(node, 0) for node in self._layers]), strict=True)
        )
        position = {node: i for i, node in enumerate(self._nodes)}
        found: list[Entry] = []
        queue, seen = self._nodes[:1], set(self._nodes[:1])
        for node in queue:
            own: dict[int, list[Entry]] = {}
            if (owner := owners.get(node)) is not None:
                for operand, members in groupby(self._layers[node], lambda layer: layer.operand):
                    own[operand] = self._entries(
                        position[node], [*members], owner, count, owners_at
                    )
            for operand, (child, _) in enumerate(node.next_functions):
                if not own.get(operand) and child in self._learned and child not in seen:
                    seen.add(child)
                    queue.append(child)
            found += _with_bias_joined(own)
        return found

    def _entries(
        self,
        position: int,
        members: list[Layer],
        owners: Tensor,
        count: int,
        owners_at: Callable[[list[Edge]], list[Tensor | None]],
    ) -> list[Entry]:
        """Those of one operand, or none if it is no weight."""
        node = self._nodes[position]
        if (edge := node.next_functions[members[0].operand])[0] not in self._learned:
            return []
        owned, several = [], False
        for layer in members:
            if (rows := row_owners(layer.rows(owners))) is None:
                return []
            if rows.max() >= 0:
                if (ownership := Ownership.from_owners(rows, count)) is None:
                    return []
                owned.append((layer, ownership))
                several |= bool(rows[rows >= 0].min() < rows.max())
        places = [self._place(node, layer) for layer, _ in owned]
        weights: list[Place | Computed | Subnetwork | None] = [*places]
        if None in places:
            # Where each of its values has one owner, the operand is an activation.
            (below,) = owners_at([edge]) if several else (None,)
            if below is None or not (below == MIXED).any():
                return []
            weights = [self._subnetwork(edge, layer, below) for layer, _ in owned]
            if None in weights:
                weights = [self._computed(edge, layer) for layer, _ in owned]
        pairs = zip(owned, weights, strict=True)
        return [Entry(position, *pair, weight) for pair, weight in pairs if weight is not None]

    def _place(self, node: Node, layer: Layer) -> Place | None:
        edge, memo = node.next_functions[layer.operand], self._tape.memo
        if (key := ("numbers", edge)) not in memo:
            memo[key] = parameter_numbers(self._tape, edge)
        return None if memo[key] is None else Place.of(layer.matrix(memo[key]))

    def _computed(self, edge: Edge, layer: Layer) -> Computed | None:
        shape, n = shape_of(edge), self._tape.x.shape[1]
        if shape.numel() > min(n, _PULLED_BACK // n):
            return None
        numbers = torch.arange(shape.numel(), device=self._tape.x.device).view(shape)
        return Computed(Place.of(layer.matrix(numbers)), _support(self._tape, edge).nonzero()[:, 0])

    def _subnetwork(self, edge: Edge, layer: Layer, owners: Tensor) -> Subnetwork | None:
        output, tape = viewed(edge), self._tape
        if len(shape := shape_of(output)) < 2 or (numbers := source_numbers(tape, edge)) is None:
            return None
        if len((numbers[owners != NOBODY] // shape[-1]).unique()) != 1:
            return None
        if (key := ("entries", output)) not in tape.memo:
            tape.memo[key] = _entries_of_network(tape, output)
        if not tape.memo[key]:
            return None
        numbers = layer.matrix(numbers)
        positions = numbers.new_full((shape.numel(),), -1)
        positions[numbers.flatten()] = torch.arange(numbers.numel(), device=numbers.device)
        return Subnetwork(numbers, positions.view(-1, shape[-1]), tape.memo[key])


def _with_bias_joined(own: dict[int, list[Entry]]) -> list[Entry]:
    """One node's entries, by operand. A bias with its weight's ``δ`` joins that weight's entry."""
    entries = [entry for some in own.values() for entry in some]
    for weight, bias in permutations(entries if len(entries) <= 3 else (), 2):
        direct = isinstance(weight.weight, Place) and weight.layer.bias == bias.layer.operand
        if direct and isinstance(bias.weight, Place):
            rest = [entry for entry in entries if entry not in (weight, bias)]
            return [replace(weight, bias=bias.weight), *rest]
    return entries


def _support(tape: Tape, edge: Edge) -> Tensor:
    """The parameters that a tensor depends on."""
    seed = probe_vector(tape.x.new_empty(1, shape_of(edge).numel())).view(shape_of(edge))
    return tape.pull([GradientEdge(*edge)], [seed])[0] != 0


def _entries_of_network(tape: Tape, output: Edge) -> list[Entry]:
    """With each row of the output as a residual. There are none unless they reach all weights."""
    shape = shape_of(output)
    mix = probe_vector(tape.x.new_empty(1, shape[-1]))
    finder = EntryFinder(tape, output, nodes_under([output[0]]))
    entries = finder.entries(lambda seeds: (seeds[:, None] * mix).view(shape), shape[:-1].numel())
    missed = _support(tape, output)
    for entry in entries:
        if not isinstance(entry.weight, Place):
            return []
        for place in (entry.weight, entry.bias or entry.weight):
            missed[place.index] = False
    return [] if missed.any() else entries
