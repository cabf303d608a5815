"""Estimates what a Gauss–Newton iteration costs, so that ``minimize`` can choose its method.

Work is counted in the time of float64 operations in a large matrix product.
"""

import math

from .._autograd.graph import nodes
from .._autograd.tape import Tape
from .jacobians.routes import Route
from .jacobians.work import forward_work
from .router import Router, check_size, slow_passes
from .solvers.choice import Size
from .squares.terms import find_squares

_USUAL_BLOCK = 300  # principal columns, in the middle of a run


def pass_work(tape: Tape) -> float:
    """Return the work of one pass through the loss, forward or backward."""
    return forward_work(nodes(tape.roots))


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
    passes = sum(route.passes(b) * forward_work(b.nodes) for b, route in terms)
    return passes + min(size.exact_work, size.block_work(_USUAL_BLOCK))
