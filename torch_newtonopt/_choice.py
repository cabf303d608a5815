"""The method of a ``minimize`` or a ``multistart`` that names none."""

import inspect
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ._closures.tape import Tape
from ._least_squares.jacobians.choice import routes_for
from ._least_squares.jacobians.router import slow_passes
from ._least_squares.jacobians.routes import Block
from ._least_squares.squares.terms import SQUARES, live_squares
from ._methods.broyden import Broyden
from ._methods.lbfgs import LBFGS
from ._methods.levenberg_marquardt import LevenbergMarquardt
from ._objectives.base import Objective
from ._optim.optimizer import Optimizer

_DENSE = 5000  # parameters, above which an n × n matrix costs more time than it saves
_LEAST_SQUARES = (*SQUARES, "Huber")


def choose_method(
    probe: Objective | None, x: Tensor, options: Mapping[str, Any]
) -> type[Optimizer]:
    """The first that suits the loss at ``x``, among those that have all these options.

    It takes one call of ``probe``. Without one, it goes by the size alone.
    """
    suitable: list[type[Optimizer]] = [Broyden, LBFGS] if x.shape[1] <= _DENSE else [LBFGS]
    tape = None if probe is None else probe.record_loss(x)
    if tape is not None and _is_sum_of_squares(tape, -1.0 if options.get("maximize") else 1.0):
        suitable.insert(0, LevenbergMarquardt)
    able = (kind for kind in suitable if set(options) <= set(inspect.signature(kind).parameters))
    return next(able, suitable[0])


def _is_sum_of_squares(tape: Tape, sign: float) -> bool:
    """Whether the loss is nothing else, with a Jacobian that is quick to form and to factor."""
    terms = live_squares(tape, sign)
    if tape.partial or not terms:
        return False
    if not all(term.kind in _LEAST_SQUARES and term.weights.any() for term in terms):
        return False
    m, n = sum(term.residuals.numel() for term in terms), tape.x.shape[1]
    blocks = (Block(tape, term, None) for term in terms)
    return min(m, n) * n <= _DENSE**2 and not any(
        slow_passes(b, next(routes_for(b))) for b in blocks
    )
