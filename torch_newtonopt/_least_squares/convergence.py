"""The test of whether a least-squares fit has converged to the last digits of its parameters.

A small gradient does not show that: in a narrow valley it is tiny far from the minimum. The
undamped Gauss–Newton step ``d = −(JᵀJ)⁻¹g`` does, as it estimates the way that is left.

The residuals' rounding is about ``ε ‖J diag(x)‖``, unless some ``xᵢ`` is an offset that the model
subtracts exactly. So that figure may excuse a step that has failed, but never one that is untried.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._batch.rows import (
    Flag,
    Number,
    any_,
    column,
    inner,
    magnitude,
    maximum,
    numbers,
    read,
    sqrt,
    where,
)
from .._objectives.point import Point, rounding_noise
from .._rounding import LONG_SUM, NEGLIGIBLE_MOVE, SHORT_FORMULA, SMALL_MOVE
from .model import Model
from .ranks import SharedJacobian
from .solvers.direct import Triangular
from .state import LevenbergMarquardtMemory as Memory

# A stalled run cannot be expected to find a decrease below these multiples of the loss's rounding:
# by the whole step, and by the step of one parameter alone.
_HIDDEN_DECREASE, _HIDDEN_DECREASE_OF_ONE = 1e3, 1e2
_VANISHED = 3  # the power of eps, times the largest squared residual norm, at which a loss is zero
_DEPENDENT = 2 / 3  # the power of eps below which a pivot shows that the columns are dependent
# A parameter whose whole value moves the residuals by more than this many times their largest norm
# is mostly an offset.
_OFFSET = 100


class Convergence(NamedTuple):
    at_once: Flag  # no further step is worth trying
    if_stalled: Flag  # the point counts as a minimum if the next step fails


@dataclass
class RoundingLimits:
    """What rounding lets us tell apart at one point. Tensors are ``[starts, n]``."""

    residual_norm: Number  # of the weighted residuals
    residual_rounding: Number  # how far the rounding of x may move them
    rank_deficient: Flag  # the nonzero columns of J are dependent; only QR can tell
    vanished: Flag  # the loss is zero, on the scale of the run
    sizes: Tensor  # |x|, without offsets
    invisible: Tensor  # the moves of the parameters that are lost in rounding
    negligible: float  # the share of its size by which a parameter's move is not worth making

    def excess(self, step: Tensor, share: float | None = None) -> Tensor:
        """Return ``[starts, 1]`` values, positive where a move exceeds that share of a size."""
        allowed = torch.add(self.invisible, self.sizes, alpha=share or self.negligible)
        return (step.abs() - allowed).amax(1, keepdim=True)


def without_offsets(effects: Tensor, memory: Memory) -> Tensor:
    """Return the effects ``‖Jᵢ‖ |xᵢ|`` of the parameters on the residuals.

    The effect of an offset is replaced by the largest norm that the residuals have had.
    """
    norms = column(memory.largest_residual_norm, effects)
    return effects.where(effects <= _OFFSET * norms, norms)


def rounding_limits(point: Point, model: Model, memory: Memory) -> RoundingLimits:
    """Return the limits at ``point``, and bring the largest values in ``memory`` up to date."""
    eps, lengths, values = point.eps, model.columns.sqrt(), point.x.abs().to(model.columns)
    effects, pivots = lengths * values, _pivots(model, lengths)
    wanted = [_residual_norm(model), _row_norms(effects)]
    if pivots is not None:  # a column of zeros has a pivot of zero, and a curvature of its own
        wanted.append((pivots < eps**_DEPENDENT).sum(1, True) > (lengths == 0).sum(1, True))
    residual_norm, total_effect, *dependent = read(*wanted)

    seen = where(residual_norm > 0, residual_norm, sqrt(2 * magnitude(point.loss)))
    memory.largest_residual_norm = maximum(seen, memory.largest_residual_norm)
    memory.largest_columns = _larger(memory.largest_columns, model.columns)
    memory.largest_x = _larger(memory.largest_x, values)

    # At a singular minimum at zero, x only halves with each step, and no step is ever negligible.
    vanished = magnitude(point.loss) <= eps**_VANISHED * memory.largest_residual_norm**2
    return RoundingLimits(
        residual_norm,
        SHORT_FORMULA * eps * total_effect,
        dependent[0] > 0 if dependent else False,
        vanished,
        torch.fmin(values, without_offsets(effects, memory) / lengths),
        eps * values,
        NEGLIGIBLE_MOVE[point.precision],
    )


def _residual_norm(model: Model) -> Tensor:
    if isinstance(model.jacobian, SharedJacobian):
        return model.jacobian.residual_norm
    return _row_norms(model.residuals * model.scales)


def _row_norms(values: Tensor) -> Tensor:
    return torch.linalg.vector_norm(values, dim=1, keepdim=True)


def _larger(old: Tensor | None, new: Tensor) -> Tensor:
    return new if old is None else torch.maximum(old, new)


def _pivots(model: Model, lengths: Tensor) -> Tensor | None:
    """Return ``|Rᵢᵢ| / ‖Jᵢ‖`` of ``J = QR``, or None under another solver."""
    if not isinstance(model.system, Triangular):
        return None
    diagonal = model.system.matrix.diagonal(dim1=1, dim2=2)
    pivots = torch.addcmul(model.diagonal, diagonal, diagonal).sqrt_().div_(lengths)
    return pivots.nan_to_num_(0.0)


def judge(
    point: Point,
    model: Model,
    limits: RoundingLimits,
    fixed_diagonal: Tensor,
    least: Tensor,
) -> Convergence:
    """Test convergence by the step ``d = (JᵀJ + diag(fixed_diagonal + least))⁻¹ g``.

    ``least`` is a damping that keeps the directions without curvature from running off.
    """
    g, noise, dtype = point.grad.to(fixed_diagonal), rounding_noise(point), point.precision
    resolution = max(model.system.resolution, (SHORT_FORMULA * point.eps) ** 2)
    least = torch.add(least, model.columns, alpha=resolution)
    floor = LONG_SUM * limits.residual_rounding  # what is left of the residuals in an exact fit

    def stationary() -> Flag:
        """Return whether ``max gᵢ²/Hᵢᵢ``, twice the best decrease along an axis, is rounding."""
        best = numbers((g.square() / (model.columns + least + fixed_diagonal)).amax(1))
        return best <= _HIDDEN_DECREASE_OF_ONE * noise + floor * floor

    if not model.system.exact:
        if not any_(stationary()):
            return Convergence(False, False)
        least = least.amax(1, keepdim=True).expand_as(least)
    d = model.system.factor(fixed_diagonal, least, thorough=True).solve(g)
    twice_decrease, beyond_small, beyond_negligible = read(
        inner(g, d), limits.excess(d, SMALL_MOVE[dtype]), limits.excess(d)
    )
    decrease, small = magnitude(0.5 * twice_decrease), beyond_small <= 0
    settled = (beyond_negligible <= 0) | limits.vanished
    settled = settled | (small & (decrease <= noise) & (dtype is torch.float64))
    unprofitable = settled | small | (decrease <= _HIDDEN_DECREASE * noise + floor * floor)
    if not model.system.exact:  # d may fall short, so it counts only beside the real gradient
        return Convergence(False, unprofitable)
    if not isinstance(model.system, Triangular) or model.partial:  # the matrix need not determine x
        return Convergence(settled, unprofitable | stationary())
    return Convergence(settled, unprofitable)
