"""Estimates what a route costs for one iteration, from counts alone, so that it is deterministic.

Work is counted in the time of float64 operations in a large matrix product. A route pays for its
backward passes, and for the solver's products with the rows that it has stored.
"""

import math
from collections.abc import Sequence

from ..._autograd.graph import nodes, nodes_under
from ..._autograd.tape import Tape
from ..._torch_internals import output_shapes
from ..squares.nodes import Node, kind, shape_of
from .by_rows import ComputedWeight, Site, Subnetwork, leaf_sites
from .factored import WORK_PER_VALUE
from .routes import Backward, Block, ByRows, Diagonal, Forward, Route

WORK_PER_NODE = 2e5  # the dispatch of one operation
WORK_PER_RESULT = 50  # an elementwise operation, with its memory
# A backward pass, and a closure's forward and backward passes, in units of a forward pass.
_BACKWARD, _CLOSURE = 2, 3
_PRODUCTS = 20  # with J: what storing its rows and solving for one step are worth
_MOST_MATRIX_FREE_PASSES = 216  # 16 for the preconditioner, and 2 for each of 100 steps
# For each matrix product: the operands that show its inner dimension, each with that axis.
_INNER_AXES = {
    "Addmm": ((1, -1), (2, -2)),
    "Bmm": ((0, -1), (1, -2)),
    "Linear": ((0, -1), (1, -1)),
    "Mm": ((0, -1), (1, -2)),
    "Mv": ((0, -1), (1, -1)),
}
# For each function of an n × n matrix, its work over n³. The derivative of the exponential is the
# exponential of a matrix of twice the size, and that of a Householder product a loop over columns.
_CUBIC = {"LinalgMatrixExp": 200.0, "LinalgHouseholderProduct": 50.0}


def closure_work(tape: Tape) -> float:
    """Return the work of the loss and its gradient."""
    return _CLOSURE * forward_work(nodes(tape.roots))


def route_work(block: Block, route: Route | Diagonal) -> float:
    """Return the work that ``route`` adds to one iteration."""
    m, n = block.residuals.shape[1], block.tape.x.shape[1]
    if isinstance(route, Diagonal):
        return _passes_work(block.nodes, 1)
    if isinstance(route, Forward | Backward):
        passes = _passes_work(
            block.nodes, route.passes(block), route.chunk if route.vectorize else 1
        )
        columns = len(route.columns) if isinstance(route, Forward) else n
        return passes + _PRODUCTS * WORK_PER_VALUE * m * columns
    if not isinstance(route, ByRows):
        return _passes_work(block.nodes, _MOST_MATRIX_FREE_PASSES)
    rest = 0.0 if route.rest is None else route_work(block, route.rest)
    passes = _passes_work(block.nodes, len(route.colours))
    sites = route.sites[0]  # those of the other colours cost about the same
    return rest + passes + _weights_work(block, sites) + _PRODUCTS * m * _row_work(sites)


def values_in_a_row(sites: list[Site]) -> int:
    """Return about how many values the factors of ``sites`` hold for one residual."""
    sizes: dict[object, int] = {}
    for site in leaf_sites(sites):
        for place in site.matrices():
            factors = sizes.get(place.key, 0) + site.ownership.group * sum(place.index.shape)
            sizes[place.key] = min(factors, place.index.numel())
        if isinstance(weight := site.weight, ComputedWeight):
            # Several sites may take the same computed weight, whose columns are stored only once.
            # The sum of the columns' indices serves as a key that is equal for all of those sites.
            sizes[int(weight.columns.sum())] = len(weight.columns)
    return sum(sizes.values())


def _row_work(sites: list[Site]) -> float:
    """Return the work of one row's product with a vector."""
    entries = sum(place.index.numel() for site in leaf_sites(sites) for place in site.matrices())
    return entries + WORK_PER_VALUE * values_in_a_row(sites)


def _weights_work(block: Block, sites: list[Site]) -> float:
    """Return the work of differentiating the weights that are subnetworks or have no chain."""
    m, n = block.residuals.shape[1], block.tape.x.shape[1]
    total = 0.0
    subnetworks: dict[int, float] = {}
    for site in sites:
        weight = site.weight
        below = [block.nodes[site.node].next_functions[site.layer.operand][0]]
        if isinstance(weight, Subnetwork):
            outputs = weight.positions.shape[1]
            subnetworks[id(weight.sites)] = _passes_work(nodes_under(below), outputs)
        elif isinstance(weight, ComputedWeight):
            values = weight.place.index.numel()
            total += _passes_work(nodes_under(below), 1 if weight.sites else values, values)
            total += values * (WORK_PER_RESULT * n + 2 * m * len(weight.columns))
    return total + sum(subnetworks.values())


def _passes_work(graph: Sequence[Node], passes: int, chunk: int = 1) -> float:
    """Return the work of backward passes, of which ``chunk`` share each dispatch under vmap."""
    shared = passes - math.ceil(passes / chunk)
    return _BACKWARD * (passes * forward_work(graph) - shared * WORK_PER_NODE * len(graph))


def forward_work(graph: Sequence[Node]) -> float:
    """Return the work of one forward pass through these nodes."""
    values = sum(math.prod(shape) for node in graph for shape in output_shapes(node))
    return WORK_PER_NODE * len(graph) + WORK_PER_RESULT * values + sum(map(_product_work, graph))


def _product_work(node: Node) -> float:
    """Return the work of a node's matrix products, from shapes: a checkpoint saves no values."""
    if kind(node) in _CUBIC:
        shape = shape_of((node, 0))
        return _CUBIC[kind(node)] * shape.numel() * shape[-1]
    for operand, axis in _INNER_AXES.get(kind(node), ()):
        if (edge := node.next_functions[operand])[0] is not None:
            return 2.0 * shape_of((node, 0)).numel() * shape_of(edge)[axis]
    return 0.0
