"""The rows of a Jacobian for many residuals from one backward pass.

Where residual ``k`` depends only on row ``k`` of each layer's input ``a``, a pass that seeds all
residuals leaves in row ``k`` of the layer's gradient ``δ`` just what residual ``k`` would. Its row
of the Jacobian for the layer's weight is then ``Σ δₖ ⊗ aₖ``, over the operations that use it.

A weight may itself be computed from the parameters. The chain rule then takes its own Jacobian.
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
from ..squares.nodes import Edge, Node, shape_of
from .layers import Factors, Layer
from .ownership import Ownership
from .passes import pulled_back
from .places import Place, viewed
from .uses import Use, blocks, explicit

_FEW_COLUMNS = 256


@dataclass(frozen=True, eq=False)
class Entry:
    """A place where a weight enters the graph."""

    node: int  # the position in the walk from the residuals
    layer: Layer
    ownership: Ownership
    weight: "Place | Computed | Subnetwork"
    bias: Place | None = None


@dataclass(frozen=True, eq=False)
class Computed:
    """A small weight that is any function of the parameters, as under weight normalisation."""

    place: Place  # in the operand
    columns: Tensor  # the parameters that it depends on


@dataclass(frozen=True, eq=False)
class Subnetwork:
    """A weight that is the ``[rows, K]`` output of a network, of which a colour takes one row.

    That is one side of a DeepONet on a Cartesian product. ``K`` passes serve all colours.
    """

    numbers: Tensor  # [p, q]: of the weight's values, in the output
    positions: Tensor  # [rows, K]: of the output's values, in the weight; −1 for none
    entries: list[Entry]  # of that network, whose residuals are the rows of its output


def gradients_at(root: Edge, seed: Tensor, edges: Sequence[Edge]) -> Sequence[Any]:
    if not edges:
        return ()
    below = [GradientEdge(*edge) for edge in edges]
    return torch.autograd.grad([GradientEdge(*root)], below, [seed], True, allow_unused=True)


def seeded(residuals: Tensor, colour: Tensor, seeds: Tensor) -> Tensor:
    """A seed for all residuals that is zero outside one colour."""
    flat = residuals.new_zeros(residuals.numel()).index_copy_(0, colour, seeds.to(residuals.dtype))
    return flat.view(residuals.shape)


def leaf_entries(entries: Sequence[Entry]) -> Iterator[Entry]:
    """The entries, with those of each subnetwork, once, in place of its output."""
    yield from (entry for entry in entries if not isinstance(entry.weight, Subnetwork))
    inner = (entry.weight.entries for entry in entries if isinstance(entry.weight, Subnetwork))
    for some in {id(some): some for some in inner}.values():
        yield from some


class Pass:
    """One backward pass from ``root``, and the factors that it leaves at the entries."""

    def __init__(
        self, tape: Tape, root: Edge, nodes: list[Node], seed: Tensor, entries: list[Entry]
    ) -> None:
        used = list(dict.fromkeys(entry.node for entry in entries))
        found = gradients_at(root, seed, [(nodes[i], 0) for i in used])
        deltas = dict(zip(used, found, strict=True))
        self._tape, self._nodes, self._entries = tape, nodes, entries
        with torch.no_grad():
            self._factors = [
                _detached(entry.layer.factors(nodes[entry.node], deltas[entry.node]))
                for entry in entries
            ]

    def uses(self, first: int, last: int) -> list[Use]:
        """Those of the residuals from ``first`` up to ``last``, each times its seed."""
        found: list[Use] = []
        computed: dict[Edge, list[Use]] = defaultdict(list)
        outputs: dict[tuple[Edge, int], tuple[Subnetwork, Tensor]] = {}
        for entry, factors in zip(self._entries, self._factors, strict=True):
            delta, inputs = (
                f if f is None else entry.ownership.of(f, first, last) for f in factors
            )
            assert delta is not None
            if isinstance(weight := entry.weight, Place):
                found.append(Use(weight, delta, inputs, entry.bias))
                continue
            edge = self._nodes[entry.node].next_functions[entry.layer.operand]
            if isinstance(weight, Computed):
                computed[edge].append(Use(weight.place, delta, inputs))
            else:
                row, slopes = _by_one_row(weight, delta, inputs)
                key = viewed(edge), row
                outputs[key] = weight, outputs[key][1] + slopes if key in outputs else slopes
        for edge, uses in computed.items():
            found.append(self._through_function(edge, uses))
        for (edge, row), (weight, slopes) in outputs.items():
            found += self._through_network(edge, weight, row, slopes)
        return found

    def _through_function(self, edge: Edge, uses: list[Use]) -> Use:
        tape, like = self._tape, uses[0].delta
        if (key := ("Jacobian", edge)) not in tape.memo:
            matrix = pulled_back(tape, GradientEdge(*edge), shape_of(edge), like)
            tape.memo[key] = _touched(matrix)
        columns, matrix = tape.memo[key]
        parts = [
            block @ matrix.index_select(0, place.index.view(-1))
            for place, block in blocks(uses, tape.x.dtype)
        ]
        return explicit(columns, sum(parts[1:], parts[0]))

    def _through_network(
        self, edge: Edge, weight: Subnetwork, row: int, slopes: Tensor
    ) -> Iterator[Use]:
        """``slopes`` are the ``[residuals, K]`` derivatives by one row of the network's output."""
        tape, (rows, width) = self._tape, weight.positions.shape
        if (key := ("outputs", edge)) not in tape.memo:
            nodes, units = nodes_under([edge[0]]), torch.eye(width).to(slopes)
            passes = [
                Pass(tape, edge, nodes, unit.expand(shape_of(edge)), weight.entries).uses(0, rows)
                for unit in units
            ]
            tape.memo[key] = [
                (same[0], torch.stack([use.delta for use in same], dim=1))
                for same in zip(*passes, strict=True)
            ]
        for use, deltas in tape.memo[key]:
            inputs = (
                use.inputs if use.inputs is None else use.inputs[row].expand(len(slopes), -1, -1)
            )
            yield use._replace(
                delta=torch.tensordot(slopes.to(deltas), deltas[row], 1), inputs=inputs
            )


def _detached(factors: Factors) -> Factors:
    return factors[0].detach(), None if factors[1] is None else factors[1].detach()


def _touched(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The columns that matter, and their values. A small matrix keeps its shape, for a trace."""
    if matrix.shape[1] <= _FEW_COLUMNS:
        return torch.arange(matrix.shape[1], device=matrix.device), matrix
    touched = matrix.any(0).nonzero()[:, 0]
    return touched, matrix[:, touched]


def _by_one_row(weight: Subnetwork, delta: Tensor, inputs: Tensor | None) -> tuple[int, Tensor]:
    """The row of the output that these residuals take, and their derivatives by it."""
    inputs = torch.ones_like(delta[..., :1]) if inputs is None else inputs
    i, j = (side.abs().sum((0, 1)).argmax() for side in (delta, inputs))
    row = int(weight.numbers[i, j]) // weight.positions.shape[1]
    positions, q = weight.positions[row], inputs.shape[2]
    return row, (delta[..., positions // q] * inputs[..., positions % q]).sum(1) * (positions >= 0)
