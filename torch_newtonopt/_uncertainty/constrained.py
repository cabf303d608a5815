"""The errors of constrained fits, by eliminating one variable for each active constraint.

With ``c(x)`` the active constraints' distances from their limits and ``A`` its Jacobian, some
*basic* variables are chosen whose columns ``A_B`` are regular. Let ``P`` hold ``A_B⁻¹`` in
their rows. Steps ``x ← x − P c(x)`` move only those, and lead back onto the constraints. The loss
after these steps is an ordinary fit in the other variables. Its covariance ``C`` gives all::

    T C Tᵀ          T = I − P A

So the degrees of freedom, and the curvature of the constraints in a likelihood, come out right.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._constraints.constraint import Function, Stacked
from .._constraints.program import Program
from .._constraints.scales import sizes_of
from .._objectives.domains import Box
from .._warn import warn
from .covariance import on_host
from .estimate import Estimate

_STEPS = 3  # each makes one more derivative exact, and a Hessian needs two
# A constraint is at its limit within this share of its slope over the sizes of the variables,
# which is well above what a run leaves.
_AT_THE_LIMIT = {torch.float32: 1e-4, torch.float64: 1e-8}
_LEAST_SIZE = 1e-3  # of a fit's largest variable: a smaller one may be a zero with rounding
_DEPENDENT = 1 / 2  # the power of eps below which a constraint only repeats others


@dataclass
class Elimination:
    """The tensors have a leading axis of fits."""

    basic: Tensor  # a mask of the variables
    steps: Tensor  # P, [fits, n, m], with zero columns for the constraints that are not used
    levels: Tensor  # g at the fit
    tangent: Tensor  # T

    def fixing_basic(self, x: Tensor, box: Box | None) -> Box:
        """Return ``box`` with each basic variable fixed at its value in ``x``."""
        low, high = (-math.inf, math.inf) if box is None else (box.low, box.high)
        return Box(x.where(self.basic, low), x.where(self.basic, high))

    def extended(self, found: Estimate) -> Estimate:
        """Return the estimate of all variables, from that with the basic ones fixed."""
        tangent, basic = on_host(self.tangent), self.basic.cpu()
        variances = found.covariance.diagonal(dim1=1, dim2=2)
        covariance = tangent @ found.covariance.nan_to_num(0.0, 0.0, 0.0) @ tangent.mT

        def spread(mask: Tensor) -> Tensor:
            return mask | ((tangent != 0) & mask.unsqueeze(1)).any(2)

        infinite = spread(variances.isinf())
        unknown = infinite | found.held | spread(variances.isnan() & ~found.held)
        covariance.masked_fill_(unknown.unsqueeze(1) | unknown.unsqueeze(2), math.nan)
        covariance.diagonal(dim1=1, dim2=2).masked_fill_(infinite, math.inf)
        fixed = found.fixed & ~(basic & (covariance.diagonal(dim1=1, dim2=2) != 0))
        covariance.masked_fill_(fixed.unsqueeze(1) | fixed.unsqueeze(2), 0)
        undetermined = spread(found.undetermined)
        return replace(found, covariance=covariance, fixed=fixed, undetermined=undetermined)


def on_the_constraints(loss: Function, stacked: Stacked) -> Function:
    """Return the loss after the steps. Its last data are an elimination's steps and levels."""

    def restricted(x: Tensor, *data: Tensor) -> Tensor:
        *own, steps, levels = data
        used = (steps != 0).any(0)
        for _ in range(_STEPS):
            x = x - (steps @ (stacked(x, *own) - levels).where(used, 0)).view(x.shape)
        return loss(x, *own)

    return restricted


def eliminate(program: Program, x: Tensor) -> Elimination:
    """Return the elimination at the ``[fits, n]`` points ``x``, which must be feasible."""
    stacked, leaf = program.constraints, x.clone().requires_grad_()
    values = program.map(stacked, leaf)
    rows = [
        torch.autograd.grad(column.sum(), leaf, retain_graph=True, materialize_grads=True)[0]
        for column in values.unbind(1)
    ]
    g, sizes = values.detach(), sizes_of(x)
    sizes = sizes.maximum(_LEAST_SIZE * sizes.amax(1, keepdim=True))
    jacobian = torch.stack(rows, dim=1)
    slopes = (jacobian * sizes.unsqueeze(1)).nan_to_num(0.0, 0.0, 0.0).norm(dim=2)
    active = _near_a_limit(stacked, g, slopes)
    movable = torch.ones_like(x, dtype=torch.bool)
    if program.box is not None:
        movable = (program.box.low < x) & (x < program.box.high)
    eps = torch.finfo(stacked.precision).eps
    while True:
        jacobian = jacobian.where(active.unsqueeze(2), 0)
        basic, steps = _inverse_of_a_basis(jacobian * (sizes * movable).unsqueeze(1), eps)
        steps = steps * sizes.unsqueeze(2)
        if not (slack := active & _slack(program, x, g, steps)).any():
            break
        active = active & ~slack
    if (active & (stacked.low < stacked.high)).any():
        warn("an inequality constraint is at its limit: the errors are those with it held there")
    tangent = torch.eye(x.shape[1], dtype=x.dtype, device=x.device) - steps @ jacobian
    return Elimination(basic, steps, g, tangent * ~basic.unsqueeze(1))


def _near_a_limit(stacked: Stacked, g: Tensor, slopes: Tensor) -> Tensor:
    """Return the mask of the values that are near a limit. Refuse a fit that is beyond one."""
    tolerance = _AT_THE_LIMIT[stacked.precision] * (slopes + g.abs())
    violated = (stacked.excess(g).abs() > tolerance).any(1)
    if violated.any():
        where = f" in fit {int(violated.nonzero()[0])}" if len(g) > 1 else ""
        raise ValueError(
            f"x violates the constraints{where}: pass only fits that converged, and the "
            "constraints that they were run with"
        )
    return ((g - stacked.low).abs() <= tolerance) | ((g - stacked.high).abs() <= tolerance)


def _slack(program: Program, x: Tensor, g: Tensor, steps: Tensor) -> Tensor:
    """Return the mask of the values within their limits that the loss would pull off the nearer.

    Far from the origin, a gap that is small beside the variables can still be many errors wide.
    """
    below, above = program.constraints.low - g, program.constraints.high - g
    gaps = above.where(above < -below, below).where((below < 0) & (above > 0), 0)
    gaps = gaps.where(steps.any(1), 0).to(x.dtype)
    slack = torch.zeros_like(g, dtype=torch.bool)
    for i in gaps.any(0).nonzero()[:, 0].tolist():
        end = program.project(x + steps[:, :, i] * gaps[:, i, None]).requires_grad_()
        losses = program.values(end)[:, 0]
        if losses.requires_grad:
            (gradient,) = torch.autograd.grad(losses.sum(), end, materialize_grads=True)
            slack[:, i] = (gradient * (end.detach() - x)).sum(1) > 0
    return slack


def _inverse_of_a_basis(jacobian: Tensor, eps: float) -> tuple[Tensor, Tensor]:
    """Return the basic variables and ``P``, by Gauss–Jordan elimination with pivots in each row."""
    fits, m, n = jacobian.shape
    everyone = torch.arange(fits, device=jacobian.device)
    units = torch.eye(m, dtype=jacobian.dtype, device=jacobian.device).expand(fits, m, m)
    lengths = jacobian.abs().amax(2)
    table = torch.cat((jacobian, units), dim=2)
    pivots = torch.zeros_like(jacobian)  # a one at the place of each row's pivot
    for i in range(m):
        size, place = table[:, i, :n].abs().max(1)
        usable = size > eps**_DEPENDENT * lengths[:, i]
        row = (table[:, i] / table[everyone, i, place].unsqueeze(1)).where(usable.unsqueeze(1), 0)
        table = table - table[everyone, :, place].unsqueeze(2) * row.unsqueeze(1)
        table[:, i] = row
        pivots[everyone, i, place] = usable.to(pivots.dtype)
    return pivots.any(1), pivots.mT @ table[:, :, n:].nan_to_num(0.0, 0.0, 0.0)
