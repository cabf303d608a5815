"""Tests whether a converged point is one at which the implicit function theorem holds.

The theorem needs ``∇L = 0`` and a regular ``K``. A run converges when its loss can fall no further,
which is also so at a kink, as of ``abs``, and beside a valley of minima, where ``K`` is regular
only because ``∇L`` is not quite zero. Newton's step ``d = K⁻¹ ∇L`` shows both: at a kink it is
long, and beside a valley the weakest curvature changes along it by about its own size.
"""

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .._autograd.graph import Graph
from .._constraints.systems import System

_LONG_STEP = 1 / 4  # the power of eps, times the size of x: half the digits that a loss can show
_UNSETTLED = 0.1  # of the weakest curvature. In a valley the change is 1, and for x⁴ it is 2/3


def failed_premises(
    graph: Graph, system: System, sizes: Tensor, eps: float
) -> tuple[Tensor, Tensor]:
    """Return the masks of the fits that are not stationary, and of those that are singular.

    ``sizes`` are those of the ``[starts, n]`` variables.
    """
    step = system.roughly_solve(graph.gradient.detach().nan_to_num(0.0, 0.0, 0.0))
    scales = system.scales[:, : sizes.shape[1]]
    weights = scales.reciprocal().where(scales > 0, 0)  # which take the variables' units away
    length = vector_norm(weights * step[:, : sizes.shape[1]], dim=1)
    is_long = length > eps**_LONG_STEP * vector_norm(weights * sizes, dim=1)
    curvature, change = _curvature_and_change(graph, system.weakest, step)
    # Where constraints leave no direction free, both numbers are rounding.
    unsettled = change.abs() > _UNSETTLED * curvature.abs().clamp(min=eps**0.5)
    return is_long & ~system.singular, system.singular | (unsettled & ~is_long)


def _curvature_and_change(graph: Graph, y: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    """Return ``yᵀ K y`` and its derivative along ``step``, or zeros if autograd has none."""
    try:
        with torch.enable_grad():
            (image,) = torch.autograd.grad(graph.gradient, graph.inputs, y, create_graph=True)
            (slope,) = torch.autograd.grad(image, graph.inputs, y, retain_graph=True)
    except RuntimeError:  # the loss is quadratic, or has no third derivative
        return y.new_zeros(len(y)), y.new_zeros(len(y))
    return (image.detach() * y).sum(1), (slope * step).nansum(1)
