"""The verdict on a start that has stopped under the default test of convergence.

That test only says when to ask: after a small gradient, a stall, or a rule's own claim. The Newton
steps of ``polishing.py`` then decide. A ``grad_tol`` that the user gives is a statement about the
real gradient, and needs no verdict.
"""

from dataclasses import dataclass, replace

from .._batch.records import only_where, select
from .._batch.rows import Flag, Number, any_, flags, magnitude, not_, where
from .._objectives.base import Objective
from .._objectives.compiled import uncompiled
from .._result import CODES, RUNNING, Status
from .method import Method
from .polishing import Origin, Polished, polish
from .stopping import Goal, Outcome, reached_target

_LAST_DIGITS = 1 / 2  # the power of eps, times the run's gain, below which polishing is no step


@dataclass
class Verdict:
    outcome: Outcome  # RUNNING for the starts that go on from a lower point
    stepped: Flag = False  # the start has moved by more than its last digits
    status: Number = RUNNING  # what to remember for as long as the start stays at its point


def examine(
    method: Method, objective: Objective, claimed: Outcome, origin: Origin, goal: Goal | None
) -> Verdict:
    """Return the verdict on the starts that await one. The others keep their outcome."""
    asked, point = claimed.awaits_verdict, claimed.point
    if not any_(asked):
        return Verdict(claimed)
    as_claimed = Polished(point, claimed.status)
    end = only_where(asked, as_claimed, polish, uncompiled(objective), point, origin)
    status, stalled = end.status, CODES[Status.STALLED]
    # A method that has stalled would only stall again, and each verdict has a price.
    status = where((status == RUNNING) & (claimed.status == stalled), stalled, status)
    nowhere = status == stalled
    if method.rule.linearizes:  # its own test has more digits than a Newton step that fails
        status = where(nowhere & not_(end.refuted), claimed.status, status)
    end = select(nowhere, as_claimed, end)  # steps that lead nowhere are not taken
    final = where(asked & (status != CODES[Status.EVALUATION_LIMIT]), status, RUNNING)

    gain, whole_gain = point.loss - end.point.loss, origin.loss - end.point.loss
    stepped = (status == RUNNING) | (gain > point.eps**_LAST_DIGITS * magnitude(whole_gain))
    moved = asked & flags((end.point.x != point.x).any(1))
    if not method.limits.max_iter:  # as under lr=0, where the weights must stay as they are
        end, moved = select(stepped, end, as_claimed), moved & stepped
    if any_(moved & not_(stepped)):
        reached = moved & reached_target(method.limits, objective, end.point, goal)
        status = where(reached, CODES[Status.TARGET_REACHED], status)
    outcome = replace(claimed, point=end.point, status=status, awaits_verdict=False)
    return Verdict(outcome, moved & stepped, final)
