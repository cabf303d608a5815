"""Searching along ``P(x + αd)``, where ``P`` projects onto a box (D. P. Bertsekas, 1982).

A trial that the bounds have bent is judged along its chord: Armijo's condition becomes
``f(P(x + αd)) ≤ f(x) + γ gᵀ(P(x + αd) − x)``.
"""

from torch import Tensor

from ..._batch.records import shallow_copy
from ..._batch.rows import Flag, Number, any_, divide, dot, minimum, scale, where
from ..._objectives.domains import Domain
from .line import Line, Trial


def project_trial(x: Tensor, line: Line, domain: Domain) -> tuple[Line, Flag]:
    """Project the trial point ``x`` into the domain, in place.

    Return the line along the chord from the origin to ``x``, and the starts whose trial the
    projection has bent. For the other starts, the chord is ``line`` itself.
    """
    if not any_(bent := domain.excludes(x)):
        return line, False
    domain.project(x, out=x)
    chord = shallow_copy(line)
    chord.vector = where(bent, scale(x - line.x, divide(1.0, line.length)), line.vector)
    chord.slope = where(bent, minimum(dot(line.grad, chord.vector), 0.0), line.slope)
    return chord, bent


def not_short_of_contact(line: Line, domain: Domain, trial: Trial, bent: Flag) -> Number:
    """Return the next length, raised to the first contact with a bound if it would skip that.

    This applies when backtracking from a ``bent`` trial. Otherwise a variable could near its bound
    for ever, in steps that grow ever shorter.
    """
    contact = domain.first_contact(line.x, line.vector)
    between = (line.length < contact) & (contact < trial.length) & (contact > line.low.length)
    return where(bent & between, contact, line.length)
