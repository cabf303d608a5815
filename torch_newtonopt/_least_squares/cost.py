"""What an iteration would cost, for choosing a method before any has run.

Work is counted in the time of float64 operations in a large matrix product.
"""

import math
from collections.abc import Sequence

from .._autograd.graph import nodes, survey
from .._autograd.tape import Tape
from .._torch_internals import saved
from .jacobians.factored import WORK_PER_VALUE
from .jacobians.routes import Route
from .router import Router, slow_passes
from .solvers.choice import Size
from .squares.nodes import Node, kind, shape_of

_WORK_PER_NODE = 2e5  # the dispatch of one operation
_WORK_PER_RESULT = 50  # an elementwise operation, with its memory
_USUAL_BLOCK = 300  # principal columns, in the middle of a run


def pass_work(tape: Tape) -> float:
    """That of one pass through the loss, forward or backward."""
    return _work(nodes(tape.roots), survey(tape.roots).total)


def _work(graph: Sequence[Node], values: int) -> float:
    return _WORK_PER_NODE * len(graph) + _WORK_PER_RESULT * values + sum(map(_product_work, graph))


def _product_work(node: Node) -> float:
    if kind(node) not in ("Addmm", "Bmm", "Mm", "Mv"):
        return 0.0
    for name, axis in (("self", -1), ("mat1", -1), ("mat2", -2), ("vec", -1)):
        if (operand := saved(node, name)) is not None:
            multiplications = shape_of((node, 0)).numel() * operand.shape[axis]
            return 2.0 * multiplications + WORK_PER_VALUE * operand.numel()
    return 0.0


def step_work(tape: Tape, sign: float, max_size: int) -> float:
    """That of the Jacobian and the linear solver. Infinite for coupled rows, or if refused."""
    try:
        planned = Router().planned(tape, sign, max_size)
    except ValueError:
        return math.inf
    if any(slow_passes(block, route) for block, route in planned):
        return math.inf
    terms = [(block, route) for block, route in planned if isinstance(route, Route)]
    size = Size(sum(block.residuals.shape[1] for block, _ in terms), tape.x.shape[1], max_size)
    passes = sum(route.passes(b) * _work(b.nodes, b.survey.total) for b, route in terms)
    return passes + min(size.exact_work, size.block_work(_USUAL_BLOCK))
