"""Chooses the method for a call of ``minimize`` or ``multistart`` that names none."""

import inspect
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from .._autograd.tape import Tape
from .._least_squares.cost import pass_work, step_work
from .._least_squares.memory import unless_out_of_memory
from .._least_squares.regimes import is_network
from .._least_squares.squares.terms import SQUARES, Squares, live_squares
from .._methods.broyden import Broyden
from .._methods.lbfgs import LBFGS
from .._methods.levenberg_marquardt import MAX_SIZE, LevenbergMarquardt
from .._objectives.base import Objective
from .._optim.optimizer import Optimizer

# Only Gauss–Newton solves a fit in any units. Up to this many parameters, that is worth any cost.
_LARGEST_SURE_FIT = 1000
_DENSE_LIMIT = 5000  # parameters, above which an n × n matrix costs more time than it saves
# The work of a quasi-Newton iteration beside its evaluation, in the units of least squares'
# cost.py: a fixed part, and a part for each value of Broyden's matrix or of L-BFGS's vectors.
_FIXED_WORK, _WORK_PER_VALUE, _LBFGS_VECTORS = 5e6, 20, 50
_QUASI_NEWTON_ITERATIONS = 30  # this many gain about as much as one Gauss–Newton iteration
_LEAST_SQUARES = (*SQUARES, "Huber")
DEFAULTS = {kind.__name__: kind for kind in (LevenbergMarquardt, Broyden, LBFGS)}


def choose_method(
    probe: Objective | None, x: Tensor, options: Mapping[str, Any]
) -> type[Optimizer]:
    """Return the most suitable method for the loss at ``x``, of shape ``[1, n]``.

    The order is LevenbergMarquardt for a sum of squares whose Jacobian is worth its cost, Broyden
    for a small ``n``, and LBFGS. A method that lacks one of ``options`` is passed over. ``probe``
    is called once to record the loss. If it is None, only ``n`` decides.
    """
    suitable: list[type[Optimizer]] = [Broyden, LBFGS] if x.shape[1] <= _DENSE_LIMIT else [LBFGS]
    tape = None if probe is None else probe.record_loss(x)
    if tape is not None and is_sum_of_squares(tape, options) and _gauss_newton_pays(tape, options):
        suitable.insert(0, LevenbergMarquardt)
    return next((kind for kind in suitable if _takes(kind, options)), suitable[0])


def method_after_a_stall(x: Tensor, options: Mapping[str, Any]) -> type[Optimizer] | None:
    """Return the default for an augmented Lagrangian on which a run has stalled, if any fits.

    Gauss–Newton lacks the curvature of the constraints, which a quasi-Newton method learns.
    """
    kind = choose_method(None, x, options)
    return kind if _takes(kind, options) else None


def _takes(kind: type[Optimizer], options: Mapping[str, Any]) -> bool:
    return set(options) <= set(inspect.signature(kind).parameters)


def _sign(options: Mapping[str, Any]) -> float:
    return -1.0 if options.get("maximize") else 1.0


def is_sum_of_squares(tape: Tape | None, options: Mapping[str, Any]) -> bool:
    """Return whether the recorded loss is only a weighted sum of squares or of Huber terms.

    The weights may be zero, as those of masked data are, but not negative.
    """
    if tape is None:
        return False
    terms = live_squares(tape, _sign(options))
    if not terms or tape.partial or not all(term.kind in _LEAST_SQUARES for term in terms):
        return False
    # A subtracted square shows weights of zero too, but has weights in the negated loss.
    weightless = [place for place, term in enumerate(terms) if not term.weights.any()]
    negated = live_squares(tape, -_sign(options)) if weightless else []
    return not any(_has_weight(negated[place]) for place in weightless)


def _has_weight(term: Squares) -> bool:
    """Return whether a row of the term has a weight, or would have one if it were active."""
    inactive = term.inactive_weights
    return bool(term.weights.any() or (inactive is not None and inactive.any()))


def _gauss_newton_pays(tape: Tape, options: Mapping[str, Any]) -> bool:
    """Return whether a Gauss–Newton iteration costs less than the quasi-Newton ones it saves."""
    n = tape.x.shape[1]
    if n <= _LARGEST_SURE_FIT and not is_network(tape):
        return True
    stored = n * (n if n <= _DENSE_LIMIT else _LBFGS_VECTORS)
    with unless_out_of_memory(Exception):
        quasi_newton = 2 * pass_work(tape) + _FIXED_WORK + _WORK_PER_VALUE * stored
        return step_work(tape, _sign(options), MAX_SIZE) <= _QUASI_NEWTON_ITERATIONS * quasi_newton
    return False  # the graph cannot be read, and the other methods need only its gradient
