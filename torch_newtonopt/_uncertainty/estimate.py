"""Estimates the covariance of each fit of a batch, and checks that the fit is at a minimum.

A sum of squares has ``s² (JᵀJ)⁻¹``, and any other loss ``s² H⁻¹`` with its Hessian ``H``. The
variance ``s²`` comes from the residuals, unless the kind of loss fixes it. Real evaluations must
bear out either matrix.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._batch.rows import as_tensor, finite
from .._objectives.base import Objective
from .._objectives.domains import Box
from .._objectives.point import Point
from .covariance import Inverse, from_jacobian, on_host
from .freedom import dimensions
from .hessian import Checked, autograd_hessian, checked_hessian, is_saddle
from .lengths import behave_as_lengths
from .refusals import NotSquares
from .squares import SquaresCheck, read_squares

# Where the noise is known, the covariance is this factor times the inverse curvature of the loss.
FACTORS = {"chi2": 2.0, "nll": 1.0}
_FAR = 0.1  # standard errors: a minimum that is nearer changes no conclusion
_LARGEST_HESSIAN = 200  # parameters, up to which a sum of squares is checked for saddles


@dataclass
class Estimate:
    """The covariances and their caveats, on the CPU, with a row for each fit."""

    covariance: Tensor
    undetermined: Tensor  # the parameters that the data leave open
    held: Tensor  # the parameters that a bound holds, but for the fixed ones
    fixed: Tensor  # the parameters whose two bounds are equal
    undefined: Tensor  # the loss or its gradient is not finite
    refuted: Tensor  # real evaluations contradict every curvature that was tried
    no_minimum: Tensor  # x is a saddle, or over a tenth of an error from the minimum
    residuals: Tensor  # the number of independent residuals; infinite if the noise is known
    too_few: Tensor  # the residuals leave no degree of freedom


@dataclass
class _Noise:
    """What each fit's residuals, or the kind of its loss, say of the noise."""

    variance: Tensor  # s²
    count: Tensor  # as `Estimate.residuals`
    excused: Tensor  # the length of a Newton step that rounding explains


def estimate(objective: Objective, x: Tensor, kind: str) -> Estimate:
    """Return the estimate at the ``[fits, n]`` points ``x``, for that ``kind`` of loss."""
    point = objective.point(x.clone())
    held, fixed = _restrictions(objective, point)
    defined = as_tensor(finite(point.loss + point.grad_norm), len(x))
    zeros = on_host(x).new_zeros(len(x))
    noise = _Noise(zeros + FACTORS.get(kind, 1.0), zeros + math.inf, zeros)
    try:
        curvature, noise = _of_squares(objective, point, held, defined, noise, kind not in FACTORS)
    except NotSquares:
        if kind not in FACTORS:
            raise
        curvature = checked_hessian(objective, point, held, defined)
    return _collected(curvature, noise, held.cpu(), fixed.cpu(), ~defined)


def _restrictions(objective: Objective, point: Point) -> tuple[Tensor, Tensor]:
    """Return masks of the parameters that cannot move, and of those fixed by equal bounds."""
    held = torch.zeros_like(point.x, dtype=torch.bool) if point.held is None else point.held
    domain = objective.domain
    return held, domain.fixed.expand_as(held) if isinstance(domain, Box) else torch.zeros_like(held)


def _of_squares(
    objective: Objective, point: Point, held: Tensor, wanted: Tensor, noise: _Noise, relative: bool
) -> tuple[Checked, _Noise]:
    """Return the curvature of a sum of squares, and its noise, which is estimated if ``relative``.

    Where ``JᵀJ`` is refuted, the Hessian takes its place. That cannot mend a variance which came
    from the wrong residuals, so with unknown noise only an exact fit is given the Hessian.
    """
    squares = read_squares(objective, point)
    inverse = from_jacobian(squares.jacobian, squares.residuals, point.x, held, point.eps)
    noise = _Noise(noise.variance, noise.count, squares.last_step())
    if relative:
        noise.count = dimensions(squares)
        noise.variance = on_host(squares.residuals.square().sum(1)) / (noise.count - inverse.rank)
    check = SquaresCheck(squares, inverse, relative)
    refuted = check.refuted(objective, noise.variance, wanted & (noise.count > inverse.rank))
    saddle = torch.zeros_like(refuted)
    if point.x.shape[1] <= _LARGEST_HESSIAN:  # JᵀJ cannot show a saddle
        hessian = autograd_hessian(objective, point.x)
        if (saddle := is_saddle(hessian, held, point.eps)).any():
            saddle = is_saddle(hessian, held | squares.idle(), point.eps)
        near = wanted & (noise.count > inverse.rank) & ~_is_far(inverse, noise)
        refuted |= near & behave_as_lengths(squares.residuals, hessian, inverse.axes)
    found = Checked(inverse, refuted, saddle)
    mendable = refuted & (noise.variance <= noise.excused.square()) if relative else refuted
    if mendable.any():
        found = found.replaced(mendable, checked_hessian(objective, point, held, mendable))
    return found, noise


def _is_far(inverse: Inverse, noise: _Noise) -> Tensor:
    """Return which fits have a Newton step of over a tenth of an error, beyond rounding."""
    return inverse.distance > _FAR**2 * noise.variance + noise.excused.square()


def _collected(
    curvature: Checked, noise: _Noise, held: Tensor, fixed: Tensor, undefined: Tensor
) -> Estimate:
    """Return the estimate, with NaN or infinity for errors that cannot be given."""
    inverse, count = curvature.inverse, noise.count
    failed = undefined | curvature.refuted
    too_few = ((count <= inverse.rank) | (count == 0)) & ~failed
    usable = ~(too_few | failed)
    undetermined = (inverse.undetermined | too_few[:, None]) & ~(held | failed[:, None])
    unknown = undetermined | held | failed[:, None]
    covariance = inverse.matrix * noise.variance.view(-1, 1, 1)
    covariance.masked_fill_(unknown.unsqueeze(1) | unknown.unsqueeze(2), math.nan)
    covariance.diagonal(dim1=1, dim2=2).masked_fill_(undetermined, math.inf)
    covariance.masked_fill_(fixed.unsqueeze(1) | fixed.unsqueeze(2), 0)
    return Estimate(
        covariance=covariance,
        undetermined=undetermined & usable[:, None],
        held=held & ~fixed & usable[:, None],
        fixed=fixed.clone(),
        undefined=undefined,
        refuted=curvature.refuted,
        no_minimum=(_is_far(inverse, noise) | curvature.saddle) & usable,
        residuals=count,
        too_few=too_few,
    )
