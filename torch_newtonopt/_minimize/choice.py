"""The method of a ``minimize`` or a ``multistart`` that names none."""

import inspect
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from .._autograd.tape import Tape
from .._least_squares.cost import pass_work, step_work
from .._least_squares.squares.terms import SQUARES, live_squares
from .._methods.broyden import Broyden
from .._methods.lbfgs import LBFGS
from .._methods.levenberg_marquardt import MAX_SIZE, LevenbergMarquardt
from .._objectives.base import Objective
from .._optim.optimizer import Optimizer

_DENSE = 5000  # parameters, above which an n × n matrix costs more time than it saves
# The work of a quasi-Newton iteration beside its call, in the units of cost.py: a fixed part, and
# that for each value of its matrix or its pairs.
_FIXED_WORK, _WORK_PER_VALUE, _VECTORS = 5e6, 20, 50
_WORTH = 30  # quasi-Newton iterations, which gain about as much as one of Gauss–Newton
_LEAST_SQUARES = (*SQUARES, "Huber")


def choose_method(
    probe: Objective | None, x: Tensor, options: Mapping[str, Any]
) -> type[Optimizer]:
    """The first that suits the loss at ``x``, among those that have all these options.

    It takes one call of ``probe``. Without one, it goes by the size alone.
    """
    suitable: list[type[Optimizer]] = [Broyden, LBFGS] if x.shape[1] <= _DENSE else [LBFGS]
    tape = None if probe is None else probe.record_loss(x)
    if tape is not None and is_sum_of_squares(tape, options) and _pays(tape, _sign(options)):
        suitable.insert(0, LevenbergMarquardt)
    able = (kind for kind in suitable if set(options) <= set(inspect.signature(kind).parameters))
    return next(able, suitable[0])


def _sign(options: Mapping[str, Any]) -> float:
    return -1.0 if options.get("maximize") else 1.0


def is_sum_of_squares(tape: Tape | None, options: Mapping[str, Any]) -> bool:
    """Whether the loss is nothing else. Its weights may be zero, as those of masked data are."""
    if tape is None or not (terms := live_squares(tape, _sign(options))) or tape.partial:
        return False
    if not all(term.kind in _LEAST_SQUARES for term in terms):
        return False
    weightless = [place for place, term in enumerate(terms) if not term.weights.any()]
    negated = live_squares(tape, -_sign(options)) if weightless else []
    return not any(negated[place].weights.any() for place in weightless)


def _pays(tape: Tape, sign: float) -> bool:
    """Whether a Gauss–Newton iteration is worth its cost."""
    n = tape.x.shape[1]
    other = (
        2 * pass_work(tape) + _FIXED_WORK + _WORK_PER_VALUE * n * (n if n <= _DENSE else _VECTORS)
    )
    return step_work(tape, sign, MAX_SIZE) <= _WORTH * other
