"""Estimates what a Gauss–Newton iteration costs, so that ``minimize`` can choose its method.

Work is counted in the time of float64 operations in a large matrix product.
"""

import math
from collections.abc import Sequence

from .._autograd.graph import nodes, survey
from .._autograd.tape import Tape
from .._torch_internals import saved
from .jacobians.factored import WORK_PER_VALUE
from .jacobians.routes import Route
from .router import Router, check_size, slow_passes
from .solvers.choice import Size
from .squares.nodes import Node, kind, shape_of
from .squares.terms import find_squares

_WORK_PER_NODE = 2e5  # the dispatch of one operation
_WORK_PER_RESULT = 50  # an elementwise operation, with its memory
_USUAL_BLOCK = 300  # principal columns, in the middle of a run


def pass_work(tape: Tape) -> float:
    """Return the work of one pass through the loss, forward or backward."""
    return _work(nodes(tape.roots), survey(tape.roots).total)


def _work(graph: Sequence[Node], values: int) -> float:
    return _WORK_PER_NODE * len(graph) + _WORK_PER_RESULT * values + sum(map(_product_work, graph))


def _product_work(node: Node) -> float:
    """Return the work of a matrix product, from its inner dimension. Other nodes have none."""
    if kind(node) not in ("Addmm", "Bmm", "Mm", "Mv"):
        return 0.0
    for name, axis in (("self", -1), ("mat1", -1), ("mat2", -2), ("vec", -1)):
        if (operand := saved(node, name)) is not None:
            multiplications = shape_of((node, 0)).numel() * operand.shape[axis]
            return 2.0 * multiplications + WORK_PER_VALUE * operand.numel()
    return 0.0


def step_work(tape: Tape, sign: float, max_size: int) -> float:
    """Return the work of a Jacobian and its solver, or infinity if that is slow or too large."""
    try:
        found = find_squares(tape, sign)
        if not tape.batched:
            check_size(tape, found, max_size)
        planned = Router().plan(tape, found)
    except ValueError:
        return math.inf
    if any(slow_passes(choice.block, choice.route) for choice in planned):
        return math.inf
    terms = [(c.block, c.route) for c in planned if isinstance(c.route, Route)]
    size = Size(sum(block.residuals.shape[1] for block, _ in terms), tape.x.shape[1], max_size)
    passes = sum(route.passes(b) * _work(b.nodes, b.survey.total) for b, route in terms)
    return passes + min(size.exact_work, size.block_work(_USUAL_BLOCK))
