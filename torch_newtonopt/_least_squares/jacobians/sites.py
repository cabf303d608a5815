"""Searches an autograd graph for the operations that give per-sample gradients of the weights.

A *site* is an operation with an operand that acts as a weight: ``layers.py`` has a rule for it, and
each row of the operation's output reaches at most one residual, the row's *owner*. The search runs
once for each structure of the graph, and ``by_rows.py`` uses its result at each iteration.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ..._autograd.graph import nodes_under, probe_vector
from ..._autograd.tape import Tape
from ..squares.nodes import Edge, Node, inputs, shape_of
from .by_rows import ComputedWeight, Parametrized, Site, Subnetwork, gradients_at
from .chain import find_chain
from .layers import Layer, layers
from .owners import MIXED, NOBODY, Ownership, find_owners, row_owners
from .places import Place, base_indices, parameter_indices, view_base

_MOST_VALUES = 1 << 25  # in the dense Jacobian of a weight that is computed from the parameters
_FEW_VALUES = 128  # a pass for each of so many costs less than a search for their sites

# Maps one number for each residual to the seed of a backward pass from the root.
Seeding = Callable[[Tensor], Tensor]


class SiteFinder:
    """The search of the graph under ``root``, whose ``nodes`` are listed from the root down."""

    def __init__(self, tape: Tape, root: Edge, nodes: list[Node]) -> None:
        self._tape, self._root, self._nodes = tape, root, nodes
        self._layers = {node: found for node in nodes if (found := layers(node))}
        self._learned = self._depending_on_parameters()

    def _depending_on_parameters(self) -> set[Node]:
        """Return the nodes from which some path leads down to a parameter."""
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
        """Return the places of all weight matrices, also those whose rows have no one owner."""
        places = (self._place(node, rule) for node, rules in self._layers.items() for rule in rules)
        return [place for place in places if place is not None and min(place.index.shape) > 1]

    def sites(self, seeding: Seeding, count: int) -> list[Site]:
        """Return the sites for the ``count`` residuals that ``seeding`` seeds.

        The walk goes down from the root, and does not go on below an operand that is a weight.
        """
        owners_at = partial(self._owners_at, seeding, count)
        edges = [(node, 0) for node in self._layers]
        owners = dict(zip(self._layers, owners_at(edges), strict=True))
        position = {node: i for i, node in enumerate(self._nodes)}
        found: list[Site] = []
        queue, seen = self._nodes[:1], set(self._nodes[:1])
        for node in queue:
            own: dict[int, list[Site]] = {}
            if (owner := owners.get(node)) is not None:
                for operand, rules in groupby(self._layers[node], lambda layer: layer.operand):
                    own[operand] = self._sites(position[node], [*rules], owner, count, owners_at)
            for operand, (child, _) in enumerate(node.next_functions):
                if not own.get(operand) and child in self._learned and child not in seen:
                    seen.add(child)
                    queue.append(child)
            found += _with_bias_joined(own)
        return found

    def _owners_at(self, seeding: Seeding, count: int, edges: list[Edge]) -> list[Tensor | None]:
        def backward(seeds: Tensor) -> Sequence[Tensor | None]:
            return gradients_at(self._root, seeding(seeds), edges)

        return find_owners(backward, count, self._tape.x, self._nodes)

    def _sites(
        self,
        position: int,
        rules: list[Layer],
        owners: Tensor,
        count: int,
        owners_at: Callable[[list[Edge]], list[Tensor | None]],
    ) -> list[Site]:
        """Return the sites of one operand of the node at ``position``, if it is a weight.

        ``rules`` are the operand's layers: several for a batched product, and otherwise one.
        ``owners`` has the owner of each value of the node's output, among ``count`` residuals.
        """
        node = self._nodes[position]
        if (edge := node.next_functions[rules[0].operand])[0] not in self._learned:
            return []
        owned = []
        several = False  # some rule has rows of more than one residual
        for layer in rules:
            if (rows := row_owners(layer.rows(owners))) is None:
                return []
            if rows.max() >= 0:
                if (ownership := Ownership.from_owners(rows, count)) is None:
                    return []
                owned.append((layer, ownership))
                several |= bool(rows[rows >= 0].min() < rows.max())
        places = [self._place(node, layer) for layer, _ in owned]
        weights: list[Place | Parametrized | ComputedWeight | Subnetwork | None] = [*places]
        if None in places:
            # The operand is no parameter. It is still a weight if its gradient sums over several
            # residuals, and an activation if each of its values has one owner.
            (below,) = owners_at([edge]) if several else (None,)
            if below is None or not (below == MIXED).any():
                return []
            weights = [self._subnetwork(edge, layer, below) for layer, _ in owned]
            if None in weights:
                weights = [self._parametrized(edge, layer) for layer, _ in owned]
            if None in weights:
                weights = [self._computed(edge, layer) for layer, _ in owned]
        pairs = zip(owned, weights, strict=True)
        return [Site(position, *pair, weight) for pair, weight in pairs if weight is not None]

    def _place(self, node: Node, layer: Layer) -> Place | None:
        """Return the place of the layer's weight, or None if it is no view of a parameter."""
        edge, memo = node.next_functions[layer.operand], self._tape.memo
        if (key := ("indices", edge)) not in memo:
            memo[key] = parameter_indices(self._tape, edge)
        return None if memo[key] is None else Place.of(layer.matrix(memo[key]))

    def _parametrized(self, edge: Edge, layer: Layer) -> Parametrized | None:
        """Return the operand at ``edge`` with its chain, or None if it has none."""
        tape, top = self._tape, view_base(edge)
        if (indices := base_indices(tape, edge)) is None:
            return None
        place = Place.of(layer.matrix(indices))
        if (key := ("chain", top, place.key)) not in tape.memo:
            tape.memo[key] = find_chain(tape, top, place.index)
        return None if tape.memo[key] is None else Parametrized(place, tape.memo[key])

    def _computed(self, edge: Edge, layer: Layer) -> ComputedWeight | None:
        """Return the operand at ``edge`` as a computed weight, or None if it is too large."""
        shape, n = shape_of(edge), self._tape.x.shape[1]
        # Its Jacobian takes a pass for each value, so beyond n values plain columns are cheaper.
        if shape.numel() > min(n, _MOST_VALUES // n):
            return None
        indices = torch.arange(shape.numel(), device=self._tape.x.device).view(shape)
        columns = _support(self._tape, edge).nonzero()[:, 0]
        return ComputedWeight(Place.of(layer.matrix(indices)), columns, self._value_sites(edge))

    def _value_sites(self, edge: Edge) -> list[Site]:
        """Return the sites under a large operand, if each of its values has rows of its own."""
        memo, count = self._tape.memo, shape_of(edge).numel()
        if (key := ("value sites", edge)) not in memo:
            memo[key] = _subnetwork_sites(self._tape, edge, 1) if count > _FEW_VALUES else []
        return memo[key]

    def _subnetwork(self, edge: Edge, layer: Layer, owners: Tensor) -> Subnetwork | None:
        """Return the operand at ``edge`` as the output of a subnetwork, if it is one.

        ``owners`` are those of the operand's values. The residuals must take one row of the output.
        """
        output, tape = view_base(edge), self._tape
        if len(shape := shape_of(output)) < 2 or (indices := base_indices(tape, edge)) is None:
            return None
        if len((indices[owners != NOBODY] // shape[-1]).unique()) != 1:
            return None
        if shape[:-1].numel() == 1 and self._value_sites(edge):  # its one row holds the points
            return None
        if (key := ("sites", output)) not in tape.memo:
            tape.memo[key] = _subnetwork_sites(tape, output, shape[-1])
        if not tape.memo[key]:
            return None
        indices = layer.matrix(indices)
        positions = indices.new_full((shape.numel(),), -1)
        positions[indices.flatten()] = torch.arange(indices.numel(), device=indices.device)
        return Subnetwork(indices, positions.view(-1, shape[-1]), tape.memo[key])


def _with_bias_joined(own: dict[int, list[Site]]) -> list[Site]:
    """Return one node's sites, given by operand, with a bias merged into its weight's site."""
    sites = [site for some in own.values() for site in some]
    for site in sites:
        if isinstance(site.weight, Place) and site.layer.bias is not None:
            for bias in own.get(site.layer.bias, ()):
                if isinstance(bias.weight, Place):
                    rest = [other for other in sites if other not in (site, bias)]
                    return [replace(site, bias=bias.weight), *rest]
    return sites


def _support(tape: Tape, edge: Edge) -> Tensor:
    """Return an ``[n]`` mask of the parameters that the tensor at ``edge`` depends on."""
    seed = probe_vector(tape.x.new_empty(1, shape_of(edge).numel())).view(shape_of(edge))
    return tape.pull([GradientEdge(*edge)], [seed])[0] != 0


def _subnetwork_sites(tape: Tape, output: Edge, width: int) -> list[Site]:
    """Return the sites under ``output``, with each row of ``width`` values as a residual.

    Return none unless they give factors for all parameters that ``output`` depends on.
    """
    shape = shape_of(output)
    mix = probe_vector(tape.x.new_empty(1, width))
    finder = SiteFinder(tape, output, nodes_under([output[0]]))
    sites = finder.sites(lambda seeds: (seeds[:, None] * mix).view(shape), shape.numel() // width)
    missed = _support(tape, output)
    for site in sites:
        if width == 1 and isinstance(site.weight, ComputedWeight) and site.weight.sites:
            missed[site.weight.columns] = False  # one matrix after another mixes the points
            continue
        if not (places := site.matrices()):
            return []
        for place in (*places, site.bias or places[0]):
            missed[place.index] = False
    return [] if missed.any() else sites
