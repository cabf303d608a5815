"""Searching along ``P(x + αd)``, where ``P`` projects onto a box (D. P. Bertsekas, 1982).

A trial that the bounds have bent is judged along its chord: Armijo's condition becomes
``f(P(x + αd)) ≤ f(x) + γ gᵀ(P(x + αd) − x)``.
"""

from torch import Tensor

from ..._batch.records import shallow_copy
from ..._batch.rows import Flag, Number, any_, divide, dot, minimum, scale, where
from ..._objectives.domains import Domain
from .line import Line, Trial


def chord_to(x: Tensor, line: Line, domain: Domain) -> tuple[Line, Flag]:
    """Move the trial ``x`` into the domain. Gives the line to it, and whether that is a new one."""
    if not any_(bent := domain.excludes(x)):
        return line, False
    domain.project(x, out=x)
    chord = shallow_copy(line)
    chord.vector = where(bent, scale(x - line.x, divide(1.0, line.length)), line.vector)
    chord.slope = where(bent, minimum(dot(line.grad, chord.vector), 0.0), line.slope)
    return chord, bent


def not_short_of_contact(line: Line, domain: Domain, trial: Trial, bent: Flag) -> Number:
    """The next length, which does not pass over the one where a variable first meets its bound.

    Otherwise a variable could near its bound for ever, in steps that grow ever shorter.
    """
    contact = domain.first_contact(line.x, line.vector)
    between = (line.length < contact) & (contact < trial.length) & (contact > line.low.length)
    return where(bent & between, contact, line.length)
