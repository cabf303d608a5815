"""Whether the parameters of a least-squares fit have their digits.

A small gradient does not show that: in a narrow valley it is tiny far from the minimum. The
undamped Gauss–Newton step ``d = −(JᵀJ)⁻¹g`` does, as it estimates the way that is left.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._batch.rows import Flag, any_, dot, flags, magnitude, norm, not_, numbers
from .._objectives.base import Point
from .._searches.line import rounding_noise
from .model import Model
from .solvers.direct import Triangular

# Relative steps: one that is not worth taking, and one that is small if no more can be had.
_NEGLIGIBLE = {torch.float32: 1e-7, torch.float64: 1e-12}
_SMALL = {torch.float32: 1e-3, torch.float64: 1e-7}


@dataclass
class FitRecords:
    """The largest values that a run has seen, for each parameter."""

    columns: Tensor | None = None  # the diagonal of JᵀJ
    reach: Tensor | None = None  # |x|
    pivots: Tensor | None = None

    def note(self, point: Point, model: Model) -> None:
        self.columns = _larger(self.columns, model.columns)
        self.reach = _larger(self.reach, point.x.abs().to(model.columns))
        self.pivots = _larger(self.pivots, _pivots(model))


def _larger(old: Tensor | None, new: Tensor | None) -> Tensor | None:
    return new if old is None or new is None else torch.maximum(old, new)


def rounding_of_residuals(point: Point, model: Model) -> Tensor:
    """How far the rounding of the parameters moves the weighted residuals."""
    effects = model.columns.sqrt() * point.x.abs()
    return 4 * torch.finfo(point.x.dtype).eps * effects.norm(dim=1, keepdim=True)


def negligible(
    step: Tensor, point: Point, model: Model, records: FitRecords, share: float | None = None
) -> Flag:
    """Whether each parameter moves by at most a share of itself, or by rounding."""
    eps, reach = torch.finfo(point.x.dtype).eps, records.reach
    assert reach is not None
    share = share or _NEGLIGIBLE[point.x.dtype]
    size = step.abs()
    small = size <= share * point.x.abs() + eps**1.5 * reach
    unseen = (size * model.columns.sqrt() <= rounding_of_residuals(point, model)) & (
        model.columns > 0
    )
    return flags((small | unseen).all(1)) | _vanished(point, model, reach)


def _vanished(point: Point, model: Model, reach: Tensor | None) -> Flag:
    """At a singular minimum at zero, ``x`` only halves with each step, and never settles."""
    if reach is None or model.partial or model.diagonal.any():
        return False
    least = torch.finfo(point.x.dtype).eps ** 1.5 * norm(model.columns.sqrt() * reach)
    return norm(model.residuals * model.scales) <= least


def _pivots(model: Model) -> Tensor | None:
    """For a small fit, the sine of each column's angle to those before it."""
    if not isinstance(model.system, Triangular):
        return None
    lengths = model.system.matrix.diagonal(dim1=1, dim2=2).square() + model.diagonal
    return (lengths / model.columns).sqrt_().nan_to_num_(0.0)


def judge(
    point: Point, model: Model, records: FitRecords, fixed: Tensor, damping: Tensor
) -> tuple[Flag, Flag]:
    """Whether the fit has surely converged, and whether it has if no step can improve it."""
    g, noise, dtype = point.grad.to(fixed), rounding_noise(point), point.x.dtype
    resolution = max(model.system.resolution, (4 * torch.finfo(dtype).eps) ** 2)
    least = (resolution * model.columns).where(model.columns > 0, damping)
    floor = 16 * numbers(rounding_of_residuals(point, model))
    alone = (g.square() / (model.columns + least + fixed)).amax(1, keepdim=True)
    flat = flags(alone <= 1e2 * noise + floor * floor)  # no one parameter can lower the loss
    if not model.system.exact:
        if not any_(flat):
            return False, False
        least = least.amax(1, keepdim=True).expand_as(least)
    d = model.system.factor(fixed, least, thorough=True).solve(g)
    fall = magnitude(0.5 * dot(g, d))
    small = negligible(d, point, model, records, _SMALL[dtype])
    surely = negligible(d, point, model, records) | (
        small & (fall <= noise) & (dtype is torch.float64)
    )
    nearly = surely | small | (fall <= 1e3 * noise + floor * floor)
    if not model.system.exact:  # d may fall short, so it counts only beside the real gradient
        return False, nearly
    now, best = _pivots(model), records.pivots
    if now is None or best is None or model.partial:
        # The matrix need not determine the parameters. It is enough that none can lower the loss.
        return surely, nearly | flat
    # Terms that have merged, or a parameter that has run off to a plateau, have no digits.
    lost = (now < 1e-6 * best) & (best > 1e3 * resolution**0.5)
    exact = norm(model.residuals * model.scales) <= floor
    sound = exact | _vanished(point, model, records.reach) | not_(flags(lost.any(1)))
    return surely & sound, nearly & sound
