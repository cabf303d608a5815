"""The nearest point that lies within the bounds, and that a closure's projection leaves alone.

With ``B`` for the clamp to the bounds and ``P`` for the closure's projection, neither ``P(B(y))``
nor ``B(P(y))`` is that point, as each undoes a part of the other. It is ``z = B(y − q)``, where
``q`` is normal to the closure's constraint. Uzawa's iteration ``q ← q + z − P(z)`` finds ``q``, and
calls the closure only within the bounds. Its steps shrink geometrically, at a rate of its own for
each constraint, so Aitken's extrapolation sums the rest of them for each variable.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._rounding import SHORT_FORMULA
from .domains import Domain

# Calls the closure at a point. It returns P of that point, or None if no call is left.
Projection = Callable[[Tensor], Tensor | None]

_MOST_CALLS = 24  # with the extrapolation, a handful suffice where the two sets meet
_SLOWEST_RATE = 0.9999  # steps that shrink more slowly show that the two sets do not meet there
# Variables whose rates agree to this power of eps are taken to share one constraint.
_SAME_RATE_POWER = 1 / 3
_BISECTIONS = 52  # one for each bit of a float64


def in_both(
    target: Tensor, projected: Tensor, domain: Domain, project: Projection
) -> Tensor | None:
    """Return the point of both sets that is nearest to ``target``, or None if none is found.

    ``projected`` is ``P(B(target))``. An infinite entry of ``target`` stays on its bound.
    """
    z = clamped = domain.project(target)
    normal = torch.zeros_like(target)
    previous: Tensor | None = None  # the last step, unless it was extrapolated
    for _ in range(_MOST_CALLS):
        step = z - projected
        rounding = SHORT_FORMULA * torch.finfo(z.dtype).eps * (z.abs() + normal.abs() + step.abs())
        following = domain.project(target - (normal + step))
        if ((following - projected).abs() <= rounding).all():
            return torch.where(following == clamped, clamped, domain.project(projected))
        if previous is None:
            previous = step
        else:
            if step.norm() > _SLOWEST_RATE * previous.norm() and following.equal(z):
                return None
            step = step + _rest_of_steps(
                step, step / previous, target - normal - step, projected, domain
            )
            previous = None
        normal = normal + step
        z = domain.project(target - normal)
        if (found := project(z)) is None:
            return None
        projected = found
    return None


def _rest_of_steps(
    step: Tensor, rate: Tensor, unclamped: Tensor, projected: Tensor, domain: Domain
) -> Tensor:
    """Return the sum of the steps that follow ``step``, if each is ``rate`` times the last.

    ``unclamped`` is ``y − q`` after ``step``. A variable that comes off its bound on the way ends
    the series early. So each constraint takes only the share of its sum that brings ``z`` onto its
    tangent plane, which passes through ``projected`` and is normal to ``step``.
    """
    rate = rate.where((rate > 0) & (rate < _SLOWEST_RATE), 0.0)
    rest = step * rate / (1 - rate)
    is_clamped = domain.project(unclamped) != unclamped
    comes_off = domain.project(unclamped - rest) != domain.project(unclamped)
    if not (is_clamped & comes_off).any():
        return rest
    rates, order = rate.sort(dim=1)
    is_new = (
        rates.diff(dim=1, prepend=rates[:, :1]) > torch.finfo(rate.dtype).eps ** _SAME_RATE_POWER
    )
    constraint = torch.empty_like(order).scatter_(1, order, is_new.cumsum(1))
    share = torch.zeros_like(rest)
    for bit in range(1, _BISECTIONS + 1):
        tried = share + 0.5**bit
        heights = step * (domain.project(unclamped - tried * rest) - projected)
        is_outside = torch.zeros_like(rest).scatter_add_(1, constraint, heights) > 0
        share = torch.where(is_outside.gather(1, constraint), tried, share)
    return share * rest
