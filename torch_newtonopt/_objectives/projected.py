"""The objective of a closure that changes the weights itself, as a clamp or a max-norm does.

Such a closure applies a projection ``P``. The method then moves between points ``P(x)``, and sees
the projected gradient ``(P(x) − P(x − t g)) / t`` for a tiny ``t``. That is ``g`` away from the
walls, and zero where ``g`` presses against one, so a constrained minimum is a stationary point.
With bounds as well, ``P`` is the projection onto what both allow (``intersection.py``).
"""

import math

import torch
from torch import Tensor

from .._batch.rows import Measured, Number, add, divide, norm, positive, scale
from .._rounding import SHORT_FORMULA
from .._warn import warn
from .base import Evaluation, Objective, Wrapper
from .closure import ClosureObjective
from .domains import Box, Domain
from .intersection import in_both
from .point import Point

_TILT = 2 * SHORT_FORMULA  # roundings: more than the error of a projection
_WARNING = (
    "the closure changes the parameters, as a clamp or a max-norm constraint does. The method "
    "follows the changed weights, at two or three calls for each point. In place of a clamp, "
    "give the optimizer bounds=(low, high), which is faster and more accurate"
)
_CONFLICT = (
    "the closure moves the parameters out of their bounds, and no point was found that satisfies "
    "both: widen the bounds, or remove the constraint from the closure"
)


class WeightsChanged(Exception):
    """The closure has changed the weights for the first time, so the method must start afresh."""


class Projected(Wrapper):
    """Follows the closure's projection, once it has been seen to change the weights."""

    def __init__(self, inner: Objective, closure: ClosureObjective) -> None:
        super().__init__(inner)
        self._closure = closure

    def held(self, point: Point) -> Tensor | None:
        return point.grad == 0 if self.diagnostics.projects else super().held(point)

    def measured(
        self, x: Tensor, loss: Number, grad: Tensor, *more: Measured
    ) -> tuple[Point, list[Number]]:
        point, values = super().measured(x, loss, grad, *more)
        if self.diagnostics.projects and point.held is not None:
            # The projected gradient is zero already where a bound holds, so its sign shows nothing.
            point.held = point.held | (_beyond_bounds(x, self.domain).isinf() & (grad == 0))
        return point, values

    def evaluate(self, x: Tensor) -> Evaluation:
        begun, evaluation = self._closure.begun, self.inner.evaluate(x)
        if not self.diagnostics.projects:
            if self._closure.calls.changed_weights is None:
                return evaluation
            self.diagnostics.projects = True
            warn(_WARNING)
            if begun:
                raise WeightsChanged
        return self._at_projection(x, evaluation, begun)

    def _at_projection(self, x: Tensor, evaluation: Evaluation, is_trial: bool) -> Evaluation:
        """Move ``x`` in place to ``P(x)``, and return the loss and projected gradient there."""
        calls = self._closure.calls
        if (changed := calls.changed_weights) is not None:
            allowed = self._allowed_point(x, changed)
            if allowed is None and is_trial:
                return math.nan, lambda: torch.full_like(x, math.nan)
            if allowed is None and not self.spent():
                raise ValueError(_CONFLICT)
            x.copy_(self.domain.project(changed) if allowed is None else allowed)
            if not self.spent():  # the change may have come after the forward pass
                evaluation = self.inner.evaluate(x)
        loss, gradient = evaluation
        grad = gradient()
        here = x
        if calls.changed_weights is not None and self.domain.is_whole:
            here = calls.changed_weights

        def projected_gradient() -> Tensor:
            eps = torch.finfo(x.dtype).eps
            t = divide(math.sqrt(eps) * (1 + norm(x)), norm(grad))
            if not positive(t):
                return grad
            probe = add(x, -t, grad)
            clamped = self.domain.project(probe)
            there = self._project(clamped)
            if there is not None and not self.domain.is_whole:
                there = in_both(probe, there, self.domain, self._project)
            if there is None:
                return grad
            # A variable that only a bound has stopped keeps its gradient, for Bounded to judge.
            only_clamped = (there == clamped) & ((clamped == probe) | (clamped == x))
            # Rounding must not tilt the step inward, where the loss rises in the first order and
            # ends the search. The closure takes back a tilt outward.
            outward = (probe - there).sign() * (here != there) * (_TILT * eps * here.abs())
            return torch.where(only_clamped, grad, scale(here - there - outward, divide(1.0, t)))

        return loss, projected_gradient

    def _allowed_point(self, x: Tensor, changed: Tensor) -> Tensor | None:
        """Return a point near ``x`` that the closure and the bounds allow, or else None.

        ``changed`` is what the closure has made of ``x``. Variables stay on their bounds if they
        can. A max-norm would otherwise pull them off a little in each step, and none would be held.
        """
        if self.domain.is_whole:
            return changed
        pinned = _beyond_bounds(x, self.domain)
        found = in_both(pinned, changed, self.domain, self._project)
        if found is None and not pinned.equal(x):
            return in_both(x, changed, self.domain, self._project)
        return found

    def _project(self, x: Tensor) -> Tensor | None:
        """Return what one call of the closure makes of ``x``, or None at ``max_eval``."""
        if self.spent():
            return None
        self.inner.evaluate(x)
        changed = self._closure.calls.changed_weights
        return x if changed is None else changed


def _beyond_bounds(x: Tensor, domain: Domain) -> Tensor:
    """Return ``x`` with each variable that lies on a bound moved infinitely far beyond it."""
    assert isinstance(domain, Box)
    return x.masked_fill(x <= domain.low, -math.inf).masked_fill_(x >= domain.high, math.inf)
