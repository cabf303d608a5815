"""A run whose ``converged`` stands only if real evaluations fail to lower the loss.

The default tests for convergence rest on a model, or on a scale that they assume. A ``grad_tol``
that the user gives is a statement about the real gradient, and needs no verdict.
"""

import math
from dataclasses import replace

from .._batch.rows import Number, any_, where
from .._objectives.base import Objective
from .._objectives.compiled import uncompiled
from .._result import CODES, RUNNING, Status
from .method import Method
from .probes import Floor, lower_point
from .stopping import Outcome


def examined(
    method: Method,
    objective: Objective,
    outcome: Outcome,
    first_loss: Number,
    cleared: Number = 0.0,
) -> tuple[Outcome, Number]:
    """The outcome, with refuted starts ``RUNNING`` at lower points, and the new ``cleared``."""
    claims = (outcome.status == CODES[Status.CONVERGED]) & (cleared < math.inf)
    if not (method.limits.default_test and any_(claims)):
        return outcome, cleared
    floor = Floor.of(outcome.point, first_loss, method.rule.linearizes)
    real = uncompiled(objective)
    lower, refuted, cleared = lower_point(real, outcome.point, floor, claims, cleared)
    status = where(claims & (cleared < math.inf), CODES[Status.EVALUATION_LIMIT], outcome.status)
    return replace(outcome, point=lower, status=where(refuted, RUNNING, status)), cleared
