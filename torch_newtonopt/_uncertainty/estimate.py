"""Estimates the covariance of each fit of a batch, and checks that the fit is at a minimum.

A sum of squares has ``s² (JᵀJ)⁻¹``, and any other loss ``s² H⁻¹`` with its Hessian ``H``. The
variance ``s²`` comes from the residuals, unless the kind of loss fixes it.
"""

import math
from contextlib import suppress
from dataclasses import dataclass

import torch
from torch import Tensor

from .._autograd.graph import NoSecondDerivative, probe_vector
from .._autograd.switches import twice_differentiable
from .._autograd.tape import Tape
from .._batch.rows import as_tensor, finite
from .._curvature.hessians import Curvature
from .._least_squares.assembly import Storage
from .._least_squares.linearization import DenseJacobian, Linearization, Terms
from .._least_squares.router import Router
from .._least_squares.solvers.choice import Size
from .._least_squares.squares.terms import SQUARES, find_squares, live_squares
from .._methods.levenberg_marquardt import MAX_SIZE
from .._objectives.base import Objective
from .._objectives.point import Point
from .._rounding import LONG_SUM
from .covariance import Inverse, from_hessian, from_jacobian, on_host, spectrum

# The covariance over the inverse of the loss's curvature, where the noise is known.
FACTORS = {"chi2": 2.0, "nll": 1.0}
_FAR = 0.1  # standard errors: a minimum that is nearer changes no conclusion
# A fit also counts as at its minimum if its parameters have this share of their digits. One with
# over _OFFSET times the median effect on the residuals is an offset, whose size does not count.
_LAST_DIGITS, _OFFSET = 2 / 3, 1e3
_NEGATIVE = 1 / 3  # a scaled curvature below −eps ** _NEGATIVE shows a saddle
_LARGEST_HESSIAN = 200  # parameters, up to which a sum of squares is checked for saddles
_NUDGE = 0.1  # of each parameter's error while the others stay: a move that reweights a robust loss
_SAME_WEIGHT = 1 / 2  # the power of eps by which the ratio of two weights may change


class NotSquares(ValueError):
    def __init__(self, cause: str) -> None:
        super().__init__(
            f"uncertainty takes the loss for a sum of squares with unknown noise, but {cause}: "
            "pass the squares alone, or kind='nll' if the loss is a negative log-likelihood"
        )


@dataclass
class Estimate:
    """The covariances and their caveats, on the CPU, with a row for each fit."""

    covariance: Tensor
    undetermined: Tensor  # the parameters that the data leave open
    held: Tensor  # the parameters that a bound holds
    undefined: Tensor  # the loss or its gradient is not finite
    no_minimum: Tensor
    residuals: Tensor  # how many have a weight; infinite if the noise is known
    too_few: Tensor  # the residuals leave no degree of freedom


@dataclass
class _Squares:
    jacobian: Tensor
    residuals: Tensor  # weighted, as the Jacobian is
    count: Tensor  # of the residuals with a weight, less the means that the loss subtracts


def estimate(objective: Objective, x: Tensor, kind: str) -> Estimate:
    point = objective.point(x.clone())
    held = torch.zeros_like(x, dtype=torch.bool) if point.held is None else point.held
    undefined = ~as_tensor(finite(point.loss + point.grad_norm), len(x))
    count = on_host(x).new_full((len(x),), math.inf)
    variance = torch.full_like(count, FACTORS.get(kind, 1.0))
    try:
        squares = _squares(objective, point)
    except NotSquares:
        if kind not in FACTORS:
            raise
        hessian, undefined = _hessian(objective, point, undefined)
        inverse = from_hessian(hessian, point.grad, x, held, point.eps)
        saddle = _is_saddle(hessian, held, point)
        excused = torch.zeros_like(count)
    else:
        inverse = from_jacobian(squares.jacobian, squares.residuals, held, point.eps)
        if kind not in FACTORS:
            count = squares.count
            variance = on_host(squares.residuals.square().sum(1)) / (count - inverse.rank)
        saddle = _saddle_of_squares(objective, point, held)
        excused = _rounding(squares, point)
    far = inverse.distance > _FAR**2 * variance + excused.square()
    return _collected(inverse, variance, held.cpu(), undefined, far | saddle, count)


def _collected(
    inverse: Inverse, variance: Tensor, held: Tensor, undefined: Tensor, off: Tensor, count: Tensor
) -> Estimate:
    """Return the estimate, with NaN or infinity for errors that cannot be given.

    ``off`` marks the fits that are not at a minimum, and ``count`` is their number of residuals.
    """
    too_few = ((count <= inverse.rank) | (count == 0)) & ~undefined
    usable = ~(too_few | undefined)
    undetermined = (inverse.undetermined | too_few[:, None]) & ~(held | undefined[:, None])
    unknown = undetermined | held | undefined[:, None]
    covariance = inverse.matrix * variance.view(-1, 1, 1)
    covariance.masked_fill_(unknown.unsqueeze(1) | unknown.unsqueeze(2), math.nan)
    covariance.diagonal(dim1=1, dim2=2).masked_fill_(undetermined, math.inf)
    named = undetermined & usable[:, None], held & usable[:, None]
    return Estimate(covariance, *named, undefined, off & usable, count, too_few)


def _squares(objective: Objective, point: Point) -> _Squares:
    """Return the dense Jacobian and the residuals of the loss at ``point``.

    Raise ``NotSquares`` unless the loss rises with one sum of squares of fixed weights.
    """
    with twice_differentiable():
        tape = objective.record_loss(point.x)
    if tape is None or not (terms := live_squares(tape, 1.0)):
        raise NotSquares("it holds no square")
    if tape.partial or any(term.kind not in (*SQUARES, "Huber") for term in terms):
        raise NotSquares("it has other parts")
    if any(term.weights.any() for term in live_squares(tape, -1.0)):
        raise NotSquares("some of its squares have a negative weight")
    n = point.x.shape[1]

    def storage(routed: Terms) -> Storage:
        Size(routed.m, n, MAX_SIZE).check_matrix(min(routed.m, n), n)
        return Storage.DENSE

    linear = Router(by_passes=True).linearize(tape, find_squares(tape, 1.0), 1.0, storage)
    assert isinstance(linear.jacobian, DenseJacobian)
    jacobian = linear.jacobian.matrix
    residuals = (linear.residuals * linear.scales).nan_to_num(0, 0, 0)
    # A small move shows whether the weights depend on the residuals.
    size = torch.linalg.vector_norm(residuals, dim=1, keepdim=True) / residuals.shape[1] ** 0.5
    step = (_NUDGE * size / torch.linalg.vector_norm(jacobian, dim=1)).nan_to_num(0, 0, 0)
    step = step.clamp_max(point.eps**0.25 * (point.x.abs() + 1)) * probe_vector(step)
    nearby = objective.record_loss(objective.domain.project(point.x + step.to(point.x)))
    if _reweighted(linear, nearby, point.eps):
        raise NotSquares("its weights change with the residuals, as in a robust loss")
    # A weight of zero within the square leaves a residual and a row of zeros.
    count = ((residuals != 0) | jacobian.any(2)).sum(1)
    means = sum(term.kind == "variance" for term in terms)
    return _Squares(jacobian, residuals, on_host(count).sub_(means).clamp_min_(0))


def _reweighted(linear: Linearization, nearby: Tape | None, eps: float) -> bool:
    """Return whether the weights in the call ``nearby`` are no multiple of those in ``linear``."""
    blocks = None if nearby is None else linear.terms.find_in(nearby, 1.0)
    if blocks is None:
        return False
    ratios = linear.terms.join([block.scales for block in blocks], linear.scales) / linear.scales
    known = (ratios > 0) & ratios.isfinite()
    least, most = ratios.where(known, math.inf).amin(1), ratios.where(known, 0).amax(1)
    return bool((most > least * (1 + eps**_SAME_WEIGHT)).any())


def _rounding(squares: _Squares, point: Point) -> Tensor:
    """Return the length ``‖J d‖`` of the Newton step ``d`` that a converged fit may have left."""
    effects = on_host(torch.linalg.vector_norm(squares.jacobian * point.x.unsqueeze(1), dim=1))
    sizes = effects.clamp_max(_OFFSET * effects.median(1, keepdim=True).values)
    rounded = LONG_SUM * point.eps * effects.norm(dim=1)
    return rounded + point.eps**_LAST_DIGITS * sizes.norm(dim=1)


def _hessian(objective: Objective, point: Point, undefined: Tensor) -> tuple[Tensor, Tensor]:
    """Return the symmetrised Hessian, and ``undefined`` with the fits where it is not finite."""
    hessian = Curvature(objective, point).rows()
    return (hessian + hessian.mT) / 2, undefined | ~hessian.isfinite().all(2).all(1).cpu()


def _is_saddle(hessian: Tensor, held: Tensor, point: Point) -> Tensor:
    known = hessian.isfinite().all(2).all(1).cpu()
    return known & (spectrum(hessian, held)[0][:, 0] < -(point.eps**_NEGATIVE))


def _saddle_of_squares(objective: Objective, point: Point, held: Tensor) -> Tensor:
    """Return which fits are at a saddle. ``JᵀJ`` cannot show that, so a small Hessian is used."""
    if point.x.shape[1] <= _LARGEST_HESSIAN:
        with suppress(NoSecondDerivative), twice_differentiable():
            return _is_saddle(objective.record(point.x).matrix(), held, point)
    return torch.zeros(len(held), dtype=torch.bool, device="cpu")
