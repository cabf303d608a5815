"""The Hessian of each fit, checked against real gradients and losses.

Autograd's Hessian is silently wrong where a backward pass cannot be differentiated. Central
differences of the gradient then take its place. If the gradient itself is not that of the loss, as
after a ``detach``, only the losses show it, and no Hessian is confirmed.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from .._autograd.graph import NoSecondDerivative
from .._autograd.switches import twice_differentiable
from .._batch.rows import as_tensor
from .._objectives.base import Objective
from .._objectives.point import Point
from .covariance import Inverse, from_hessian, on_host, spectrum
from .probing import Move, Probe, in_axes

_NEGATIVE = 1 / 3  # a scaled curvature below −eps ** _NEGATIVE shows a saddle
_ASYMMETRY = 0.01  # of an entry and its diagonal ones, which rounding does not explain
_DIFFERENCE_DIGITS = 2 / 3  # the share of the digits that a central difference keeps
# Each Hessian by differences takes its steps from the one before, and the first may be far off.
_ROUNDS = 3
# A product with a multiple of a vector is rounded differently, unless the factor is a power of two.
_FACTORS = (0.7, 1.1, 1.3, 1.7, 1.9)
_NO_DIGITS = 0.1  # a curvature that rounding changes by this share is nothing but rounding


@dataclass
class Checked:
    """The inverse of each fit's curvature, and masks of the fits where it does not hold."""

    inverse: Inverse
    refuted: Tensor  # real evaluations contradict it
    saddle: Tensor

    def replaced(self, mask: Tensor, other: "Checked") -> "Checked":
        """Return the results of ``other`` for the fits in ``mask``, and these for the rest."""

        def pick(ours: Tensor, theirs: Tensor) -> Tensor:
            return theirs.where(mask.view(-1, *[1] * (ours.ndim - 1)), ours)

        pairs = zip(vars(self.inverse).values(), vars(other.inverse).values(), strict=True)
        inverse = Inverse(*(pick(*pair) for pair in pairs))
        return Checked(inverse, pick(self.refuted, other.refuted), pick(self.saddle, other.saddle))


def autograd_hessian(objective: Objective, x: Tensor) -> Tensor:
    """Return autograd's symmetrised ``[fits, n, n]`` Hessian.

    It is NaN if autograd has none, and so are the entries that differ from their mirror images.
    """
    try:
        with twice_differentiable():
            graph = objective.record(x)
            rows = on_host(graph.matrix())
            idle = _only_rounding(rows, lambda v: on_host(graph.product(v.to(x))))
    except NoSecondDerivative:
        return on_host(x).new_full((*x.shape, x.shape[1]), math.nan)
    rows = rows.masked_fill(idle.unsqueeze(1) | idle.unsqueeze(2), 0)
    lengths = rows.diagonal(dim1=1, dim2=2).abs().sqrt()
    allowed = _ASYMMETRY * (lengths.unsqueeze(1) * lengths.unsqueeze(2) + rows.abs())
    symmetric = (rows + rows.mT) / 2
    wrong = (rows - rows.mT).abs() > allowed
    return symmetric.masked_fill_(wrong | wrong.mT, math.nan)


def _only_rounding(hessian: Tensor, product: Callable[[Tensor], Tensor]) -> Tensor:
    """Return a mask of the parameters whose curvature is what rounding left of terms that cancel.

    Its size cannot show that, as it depends on the units. But a real curvature is the same from a
    product with any multiple of the parameter's unit vector. Products for all parameters at once
    find the suspects first.
    """
    diagonal = hessian.diagonal(dim1=1, dim2=2)
    widths = diagonal.abs().rsqrt().nan_to_num(0.0, 0.0)

    def differs(v: Tensor) -> Tensor:
        expected = (hessian @ v.unsqueeze(2)).squeeze(2)
        gaps = torch.stack([product(factor * v) / factor - expected for factor in _FACTORS])
        return (gaps.abs() * widths > _NO_DIGITS).any(0)

    idle = torch.zeros_like(diagonal, dtype=torch.bool)
    for j in differs(widths).any(0).nonzero()[:, 0].tolist():
        alone = torch.zeros_like(widths)
        alone[:, j] = widths[:, j]
        idle[:, j] = differs(alone)[:, j]
    return idle


def is_saddle(hessian: Tensor, held: Tensor, eps: float) -> Tensor:
    """Return which fits have clearly negative curvature in the parameters that no bound holds."""
    known = hessian.isfinite().all(2).all(1)
    return known & (spectrum(hessian, held)[0][:, 0] < -(eps**_NEGATIVE))


def checked_hessian(objective: Objective, point: Point, held: Tensor, wanted: Tensor) -> Checked:
    """Return the inverse Hessian of the ``wanted`` fits. The rows of the others are unchecked."""
    hessian = autograd_hessian(objective, point.x)
    found = _check(objective, point, held, hessian, wanted, point.eps)
    for _ in range(_ROUNDS):
        if not (wrong := found.refuted).any():
            break
        hessian = _by_differences(objective, point, held, hessian, wrong)
        again = _check(objective, point, held, hessian, wrong, point.eps**_DIFFERENCE_DIGITS)
        found = found.replaced(wrong, again)
    return found


def _check(
    objective: Objective, point: Point, held: Tensor, hessian: Tensor, wanted: Tensor, eps: float
) -> Checked:
    """Return the inverse of a ``hessian`` of relative error ``eps``, checked by real calls."""
    inverse = from_hessian(hessian, point.grad, point.x, held, eps)
    free = ~held.cpu()
    hessian = hessian.where(free.unsqueeze(1) & free.unsqueeze(2), 0)
    refuted = wanted & ~hessian.isfinite().all(2).all(1)
    probe = _probe(objective, point, hessian, inverse.axes, inverse.widths)
    refuted |= probe.refutes(partial(_gradients, point, hessian, inverse.axes), wanted & ~refuted)
    loss = as_tensor(point.loss, len(point.x)).double()
    probe = replace(probe, rounding=(point.eps * loss.abs() + probe.rounding * probe.error).sqrt())
    refuted |= probe.refutes(partial(_losses, point, hessian), wanted & ~refuted, order=2)
    return Checked(inverse, refuted, is_saddle(hessian, held, eps))


def _probe(
    objective: Objective, point: Point, hessian: Tensor, axes: Tensor, widths: Tensor
) -> Probe:
    """Return the probe of a loss whose rise by one half marks a standard error."""
    lengths = hessian.diagonal(dim1=1, dim2=2).abs().sqrt().nan_to_num(0.0, 0.0)
    size = (lengths * on_host(point.x)).norm(dim=1) + 1
    return Probe(objective, point.x, axes, widths, torch.ones_like(size), point.eps * size)


def _evaluate(objective: Objective, x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the losses and the gradients at ``x`` on the host, with NaN where undefined."""
    loss, gradient = objective.evaluate(x.clone())
    return as_tensor(loss, len(x)).double(), on_host(gradient())


def _gradients(point: Point, hessian: Tensor, axes: Tensor, move: Move) -> tuple[Tensor, Tensor]:
    """Return ``g(b) − g(a)`` and ``H (b − a)`` along the axes, for a move from ``a`` to ``b``."""
    if move.behind is None:
        behind, before = move.of(point.x), on_host(move.of(point.true_grad))
    else:
        behind, before = move.behind, _evaluate(move.objective, move.behind)[1]
    measured = _evaluate(move.objective, move.ahead)[1] - before
    predicted = (move.of(hessian) @ on_host(move.ahead - behind).unsqueeze(2)).squeeze(2)
    return in_axes(move.of(axes), measured), in_axes(move.of(axes), predicted)


def _losses(point: Point, hessian: Tensor, move: Move) -> tuple[Tensor, Tensor]:
    """Return ``2 (f(x + d) − f(x) − gᵀd)`` and ``dᵀHd``, each summed over both ends of a move."""
    assert move.behind is not None
    loss = move.of(as_tensor(point.loss, len(point.x)).double())
    measured, predicted = torch.zeros_like(loss), torch.zeros_like(loss)
    for end in (move.ahead, move.behind):
        d = on_host(end - move.of(point.x))
        slope = (on_host(move.of(point.grad)) * d).sum(1)
        measured += 2 * (_evaluate(move.objective, end)[0] - loss - slope)
        predicted += (d.unsqueeze(1) @ move.of(hessian) @ d.unsqueeze(2)).view(-1)
    return measured.unsqueeze(1), predicted.unsqueeze(1)


def _by_differences(
    objective: Objective, point: Point, held: Tensor, guess: Tensor, wanted: Tensor
) -> Tensor:
    """Return the Hessian of the ``wanted`` fits by central differences of their gradients.

    The diagonal of ``guess`` sets each parameter's step, or else the parameter's own size does.
    """
    x, rows = on_host(point.x), wanted.nonzero()[:, 0]
    widths = guess.diagonal(dim1=1, dim2=2).abs().rsqrt()
    probe = _probe(objective, point, guess, widths.diag_embed(), widths)
    steps = probe.first_step().unsqueeze(1) * widths
    by_size = point.eps ** (1 - _DIFFERENCE_DIGITS) * x.abs().where(x != 0, 1)
    steps = steps.where(steps.isfinite() & (steps > 0), by_size).masked_fill(held.cpu(), 0)
    hessian = guess.clone()
    for j in range(x.shape[1]):
        step = torch.zeros_like(x[rows])
        step[:, j] = steps[rows, j]
        move = probe.move(rows, step, central=True)
        assert move.behind is not None
        ahead, behind = (_evaluate(move.objective, end)[1] for end in (move.ahead, move.behind))
        hessian[rows, j] = (ahead - behind) / on_host(move.ahead - move.behind)[:, j, None]
    return (hessian + hessian.mT) / 2
