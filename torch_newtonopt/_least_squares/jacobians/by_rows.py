"""Computes many rows of a Jacobian from one backward pass, as per-sample gradients are computed.

Suppose that residual ``k`` depends only on row ``k`` of each layer's input ``a``. A pass that seeds
all residuals then leaves in row ``k`` of ``δ``, the gradient of the layer's output, just what
residual ``k`` alone would. The derivative of that residual by the layer's weight is ``Σ δₖ ⊗ aₖ``,
summed over the operations that take the weight.

- A *site* is one such operation, and ``sites.py`` finds them.
- A site's *factors* are ``δ`` and ``a``, the two sides of that outer product. For a ``[p, q]``
  weight, a row of them has ``p + q`` values, where the product has ``p q``.
- A *group* is the rows of a site that belong to one residual: one for a plain layer, and the pixels
  of an image for a convolution. In a shape, ``group`` is their number. The sum runs over them too.
- A ``Use`` (``uses.py``) holds one site's factors for some residuals, with the weight's place among
  the parameters. It stands for that site's share of their rows of the Jacobian.
- A *colour* is a set of residuals that can share a pass.

A weight may itself be computed from the parameters, and the chain rule then takes its factors on to
them: by ``chain.py``, or failing that by the weight's dense Jacobian.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ..._autograd.graph import nodes_under
from ..._autograd.tape import Tape
from ..._devices import put_rows
from ..squares.nodes import Edge, Node, shape_of
from .chain import Chain
from .layers import Factors, Layer
from .owners import Ownership
from .passes import jacobian_at
from .places import Place, view_base
from .uses import Use, add_rows, blocks, explicit, joined_sides

# Up to this many parameters, a computed weight's Jacobian keeps its zero columns. Its shape then
# does not depend on its values, so that `compile=True` can trace it.
_FEW_COLUMNS = 256


@dataclass(frozen=True, eq=False)
class Site:
    """An operation that takes a weight, with its rule and the rows that each residual owns.

    ``weight`` is a ``Place`` if it is a parameter or a view of one, which is the usual case.
    """

    node: int  # its position in the list of the graph's nodes, which holds for later graphs too
    layer: Layer
    ownership: Ownership
    weight: "Place | Parametrized | ComputedWeight | Subnetwork"
    bias: Place | None = None

    def matrices(self) -> list[Place]:
        """Return the places of the parameters whose derivatives this site gives as factors."""
        if isinstance(self.weight, Parametrized):
            return self.weight.chain.places()
        return [self.weight] if isinstance(self.weight, Place) else []


@dataclass(frozen=True, eq=False)
class Parametrized:
    """A weight whose factors pull back to the parameters, as under weight normalisation."""

    place: Place  # its indices count within the tensor of which the operand is a view
    chain: Chain  # for the matrix `place.index`


@dataclass(frozen=True, eq=False)
class ComputedWeight:
    """A small weight that is any function of the parameters, and has a dense Jacobian.

    It may be a network's output at each point, which a constant matrix mixes, as for correlated
    residuals. One pass through ``sites`` then gives that Jacobian, in place of one for each value.
    """

    place: Place  # its indices count within the operand, not within the parameters
    columns: Tensor  # the parameters that it depends on
    sites: list[Site]  # those under it, with each of its values as a residual; or none


@dataclass(frozen=True, eq=False)
class Subnetwork:
    """A weight that is the ``[rows, K]`` output of a network, of which each colour takes one row.

    An example is the branch of a DeepONet, whose output multiplies the trunk's at every point.
    ``K`` passes through the subnetwork serve all colours.
    """

    indices: Tensor  # [p, q]: the flat index in the output of each value of the weight
    positions: Tensor  # [rows, K]: the flat index in the weight of each output, or −1
    sites: list[Site]  # those of the subnetwork, with each row of its output as a residual


def gradients_at(root: Edge, seed: Tensor, edges: Sequence[Edge]) -> Sequence[Any]:
    """Return the gradient at each of ``edges``, or None, from a pass that seeds ``root``."""
    if not edges:
        return ()
    below = [GradientEdge(*edge) for edge in edges]
    return torch.autograd.grad([GradientEdge(*root)], below, [seed], True, allow_unused=True)


def colour_seed(residuals: Tensor, colour: Tensor, seeds: Tensor) -> Tensor:
    """Return a tensor like ``residuals``: ``seeds`` at the flat indices ``colour``, else zero."""
    flat = put_rows(residuals.new_zeros(residuals.numel()), colour, seeds.to(residuals.dtype))
    return flat.view(residuals.shape)


def leaf_sites(sites: Sequence[Site]) -> Iterator[Site]:
    """Yield the sites, with each subnetwork replaced, once, by the sites inside it."""
    yield from (site for site in sites if not isinstance(site.weight, Subnetwork))
    inner = (site.weight.sites for site in sites if isinstance(site.weight, Subnetwork))
    for some in {id(some): some for some in inner}.values():
        yield from some


class FactorPass:
    """One backward pass from ``root`` with ``seed``, and its factors at ``sites``."""

    def __init__(
        self, tape: Tape, root: Edge, nodes: list[Node], seed: Tensor, sites: list[Site]
    ) -> None:
        used = list(dict.fromkeys(site.node for site in sites))
        found = gradients_at(root, seed, [(nodes[i], 0) for i in used])
        deltas = dict(zip(used, found, strict=True))
        self._tape, self._nodes, self._sites = tape, nodes, sites
        with torch.no_grad():
            self._factors = [
                _detached(site.layer.factors(nodes[site.node], deltas[site.node])) for site in sites
            ]

    def uses(self, first: int, last: int) -> list[Use]:
        """Return the derivatives of the colour's residuals ``first:last``, each times its seed."""
        return self._to_parameters(self._nodes, self._sites, self.owned(first, last))

    def owned(self, first: int, last: int) -> list[Factors]:
        """Return each site's factors for those residuals, as ``[residuals, group, values]``."""
        found: list[Factors] = []
        for site, (delta, inputs) in zip(self._sites, self._factors, strict=True):
            own_inputs = None if inputs is None else site.ownership.of(inputs, first, last)
            found.append((site.ownership.of(delta, first, last), own_inputs))
        return found

    def _to_parameters(
        self, nodes: list[Node], sites: list[Site], factors: list[Factors]
    ) -> list[Use]:
        """Turn the factors at ``sites`` of the graph ``nodes`` into derivatives by parameters."""
        found: list[Use] = []
        computed: dict[Edge, tuple[ComputedWeight, list[Use]]] = {}
        chained: dict[tuple[Edge, Chain], list[Use]] = defaultdict(list)
        outputs: dict[tuple[Edge, int], tuple[Subnetwork, Tensor]] = {}
        for site, (delta, inputs) in zip(sites, factors, strict=True):
            if isinstance(weight := site.weight, Place):
                found.append(Use(weight, delta, inputs, site.bias))
                continue
            edge = nodes[site.node].next_functions[site.layer.operand]
            if isinstance(weight, Parametrized):
                chained[view_base(edge), weight.chain].append(Use(weight.place, delta, inputs))
            elif isinstance(weight, ComputedWeight):
                computed.setdefault(edge, (weight, []))[1].append(Use(weight.place, delta, inputs))
            else:
                row, slopes = _slopes_by_output(weight, delta, inputs)
                key = view_base(edge), row
                outputs[key] = weight, outputs[key][1] + slopes if key in outputs else slopes
        for (edge, chain), uses in chained.items():
            found += chain.uses(self._tape, edge, *joined_sides(uses))
        for edge, (source, uses) in computed.items():
            found.append(self._through_computed(edge, source.sites, uses))
        for (edge, row), (weight, slopes) in outputs.items():
            found += self._through_subnetwork(edge, weight, row, slopes)
        return found

    def _through_computed(self, edge: Edge, sites: list[Site], uses: list[Use]) -> Use:
        """Turn derivatives by the computed weight at ``edge`` into ones by the parameters."""
        tape = self._tape
        if (key := ("Jacobian", edge)) not in tape.memo:
            shape, like = shape_of(edge), uses[0].delta
            if sites:
                inner = FactorPass(tape, edge, nodes_under([edge[0]]), like.new_ones(shape), sites)
                matrix = tape.x.new_zeros(shape.numel(), tape.x.shape[1])
                matrix = add_rows(matrix, inner.uses(0, len(matrix)))
            else:
                matrix = jacobian_at(tape, GradientEdge(*edge), shape, like)
            tape.memo[key] = _nonzero_columns(matrix)
        columns, matrix = tape.memo[key]
        parts = [
            block @ matrix.index_select(0, place.index.view(-1))
            for place, block in blocks(uses, tape.x.dtype)
        ]
        return explicit(columns, sum(parts[1:], parts[0]))

    def _through_subnetwork(
        self, edge: Edge, weight: Subnetwork, row: int, slopes: Tensor
    ) -> list[Use]:
        """Return the derivatives by the parameters of the subnetwork whose output is at ``edge``.

        ``slopes`` are the ``[residuals, K]`` derivatives by that ``row`` of its output.
        """
        tape = self._tape
        rows, width = weight.positions.shape
        if (key := ("outputs", edge)) not in tape.memo:
            # One pass for each of the K outputs. Each site's δ is stacked as [rows, K, group, p].
            nodes = nodes_under([edge[0]])
            seeds = (unit.expand(shape_of(edge)) for unit in torch.eye(width).to(slopes))
            passes = [FactorPass(tape, edge, nodes, s, weight.sites).owned(0, rows) for s in seeds]
            stacked = [
                (torch.stack([delta for delta, _ in same], dim=1), same[0][1])
                for same in zip(*passes, strict=True)
            ]
            tape.memo[key] = nodes, stacked
        nodes, stacked = tape.memo[key]
        factors: list[Factors] = []
        for deltas, inputs in stacked:
            own_inputs = None if inputs is None else inputs[row].expand(len(slopes), -1, -1)
            factors.append((torch.tensordot(slopes.to(deltas), deltas[row], 1), own_inputs))
        return self._to_parameters(nodes, weight.sites, factors)


def _detached(factors: Factors) -> Factors:
    return factors[0].detach(), None if factors[1] is None else factors[1].detach()


def _nonzero_columns(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the indices and values of the nonzero columns, or of all in a narrow matrix."""
    if matrix.shape[1] <= _FEW_COLUMNS:
        return torch.arange(matrix.shape[1], device=matrix.device), matrix
    touched = matrix.any(0).nonzero()[:, 0]
    return touched, matrix[:, touched]


def _slopes_by_output(
    weight: Subnetwork, delta: Tensor, inputs: Tensor | None
) -> tuple[int, Tensor]:
    """Return the row of the subnetwork's output that these residuals take, and their slopes.

    The slopes are the ``[residuals, K]`` derivatives by that row. The row is the one that holds the
    value of the weight with the largest factors.
    """
    inputs = torch.ones_like(delta[..., :1]) if inputs is None else inputs
    i, j = (side.abs().sum((0, 1)).argmax() for side in (delta, inputs))
    row = int(weight.indices[i, j]) // weight.positions.shape[1]
    positions, q = weight.positions[row], inputs.shape[2]
    return row, (delta[..., positions // q] * inputs[..., positions % q]).sum(1) * (positions >= 0)
