"""Reads a loss as a sum of squares, and checks that reading against real calls.

The Gauss–Newton matrix ``JᵀJ`` lacks the Hessian's part ``Σ rᵢ ∇²rᵢ`` on purpose, so the two cannot
be compared. Two facts are checked in its place, and together they leave only that part out:

- ``J d`` is the real change of the weighted residuals over a step ``d``.
- Those residuals, with the weights at the fit, account for the gradient of the loss around it.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._autograd.graph import probe_vector
from .._autograd.switches import twice_differentiable
from .._autograd.tape import Tape
from .._least_squares.assembly import Storage
from .._least_squares.jacobians.idle import only_rounding
from .._least_squares.jacobians.routes import Block
from .._least_squares.linearization import DenseJacobian, Linearization, Terms
from .._least_squares.router import Router
from .._least_squares.squares.terms import SQUARES, find_squares, live_squares
from .._memory import is_out_of_memory
from .._objectives.base import Objective
from .._objectives.point import Point
from .._rounding import LONG_SUM
from .covariance import Inverse, on_host
from .lengths import holds_a_length
from .probing import Move, Probe, in_axes
from .refusals import NotSquares, check_jacobian_size, no_jacobian

# A fit also counts as at its minimum if its parameters have this share of their digits. A parameter
# with over _OFFSET times the median effect on the residuals is an offset, such as a Unix time, and
# its effect is cut to that.
_LAST_DIGITS, _OFFSET = 2 / 3, 1e3
_NUDGE = 0.1  # of each parameter's error while the others stay: a move that reweights a robust loss
_SAME_WEIGHT = 1 / 2  # the power of eps by which the ratio of two weights may change


@dataclass
class SumOfSquares:
    """The loss of each fit as ``½ Σ residuals²``, up to a rising function around that sum."""

    point: Point
    linear: Linearization
    blocks: list[Block]  # the terms, with their graph
    jacobian: Tensor  # [fits, m, n]
    residuals: Tensor  # weighted, as the Jacobian is

    @cached_property
    def effects(self) -> Tensor:
        """The length of each column of ``J`` times its parameter, which rounding scales with."""
        scaled = self.jacobian * self.point.x.unsqueeze(1)
        return on_host(torch.linalg.vector_norm(scaled, dim=1))

    def idle(self) -> Tensor:
        """Return a mask of the parameters whose derivatives are nothing but rounding."""
        columns = self.linear.columns
        return (columns == 0) & only_rounding(self.blocks, columns)

    def last_step(self) -> Tensor:
        """Return the length ``‖J d‖`` of the Newton step ``d`` that a converged fit may leave."""
        effects, eps = self.effects, self.point.eps
        sizes = effects.clamp_max(_OFFSET * effects.median(1, keepdim=True).values)
        return LONG_SUM * eps * effects.norm(dim=1) + eps**_LAST_DIGITS * sizes.norm(dim=1)


def read_squares(objective: Objective, point: Point) -> SumOfSquares:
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
    if any(holds_a_length(term.residuals) for term in terms):
        raise NotSquares(
            "its residuals are lengths or complex moduli, which hide their components",
            "weight the components before the length is taken, as in (z / sigma).abs().square()",
        )
    check_jacobian_size(sum(term.residuals.numel() for term in terms), point.x)
    linear = _linearize(tape)
    blocks = linear.terms.find_in(tape, 1.0)
    assert blocks is not None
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
    return SumOfSquares(point, linear, blocks, jacobian, residuals)


def _linearize(tape: Tape) -> Linearization:
    def dense(_: Terms) -> Storage:
        return Storage.DENSE

    try:
        return Router(by_passes=True).linearize(tape, find_squares(tape, 1.0), 1.0, dense)
    except RuntimeError as error:
        if is_out_of_memory(error):
            raise
        cause = error.__cause__  # the router's own message advises other optimizers
    raise no_jacobian(tape, cause) from cause


def _reweighted(linear: Linearization, nearby: Tape | None, eps: float) -> bool:
    """Return whether the weights in the call ``nearby`` are no multiple of those in ``linear``."""
    blocks = None if nearby is None else linear.terms.find_in(nearby, 1.0)
    if blocks is None:
        return False
    ratios = linear.terms.join([block.scales for block in blocks], linear.scales) / linear.scales
    known = (ratios > 0) & ratios.isfinite()
    least, most = ratios.where(known, math.inf).amin(1), ratios.where(known, 0).amax(1)
    return bool((most > least * (1 + eps**_SAME_WEIGHT)).any())


@dataclass
class _Change:
    """The changes of the residuals and of the gradient over one step from the fitted point."""

    step: Tensor
    real: Tensor  # of the weighted residuals
    predicted: Tensor  # J times the step
    left_over: Tensor  # of the gradient that the residuals do not account for


def _excuse_kinks(ahead: _Change, behind: _Change, residuals: Tensor) -> None:
    """Keep, in place, only the error of each row of ``J`` that both sides of the fit show.

    A fit of a ReLU often ends on a kink, where any slope between those of the two sides is valid.
    That does not hold for a residual that reaches zero, whose square may have no kink at all.
    """
    forward, backward = ahead.real - ahead.predicted, behind.predicted - behind.real
    shared = torch.zeros_like(forward).clamp(forward.minimum(backward), forward.maximum(backward))
    two_sided = ((ahead.step != 0) == (behind.step != 0)).all(1, keepdim=True)
    excused = two_sided & (residuals.abs() > ahead.real.abs().maximum(behind.real.abs()))
    ahead.real = (ahead.predicted + shared).where(excused, ahead.real)
    behind.real = (behind.predicted - shared).where(excused, behind.real)


class SquaresCheck:
    """Compares a ``SumOfSquares`` with real calls along the axes of its covariance.

    If the weights are ``relative``, a root or a logarithm may change them all by one factor.
    """

    def __init__(self, squares: SumOfSquares, inverse: Inverse, relative: bool) -> None:
        self._squares, self._relative = squares, relative
        self._axes, self._widths = inverse.axes, inverse.widths
        self._scales = [block.scales for block in squares.blocks]
        self._basis = squares.jacobian @ self._axes.to(squares.jacobian)
        self._columns = torch.linalg.vector_norm(squares.jacobian, dim=1)
        self._at_fit = self._observe(squares.blocks, self._scales)

    def refuted(self, objective: Objective, variance: Tensor, wanted: Tensor) -> Tensor:
        """Return which of the ``wanted`` fits the squares do not describe."""
        squares, eps = self._squares, self._squares.point.eps
        error = variance.sqrt().nan_to_num(0.0, 0.0)
        size = squares.effects.norm(dim=1) + on_host(squares.residuals.norm(dim=1)) + error
        size = size.where(size > 0, 1)
        error = error.maximum(eps**0.5 * size)  # an exact fit has no error to take steps by
        probe = Probe(objective, squares.point.x, self._axes, self._widths, error, eps * size)
        return probe.refutes(self._compare, wanted)

    def _compare(self, move: Move) -> tuple[Tensor, Tensor]:
        """Return the real and the predicted changes over a move, as ``_summary`` lists them."""
        ahead = self._change(move, move.ahead)
        if move.behind is None:
            changes = self._summary(move, ahead)
            return changes[0], changes[1]
        behind = self._change(move, move.behind)
        _excuse_kinks(ahead, behind, move.of(self._at_fit[0]))
        changes, backward = self._summary(move, ahead), self._summary(move, behind)
        changes[:, :, :-1] -= backward[:, :, :-1]
        changes[:, :, -1] += backward[:, :, -1]  # |r| at r = 0 cancels in a difference
        return changes[0], changes[1]

    def _change(self, move: Move, x: Tensor) -> _Change:
        residuals, rest = self._call(move, x)
        jacobian = move.of(self._squares.jacobian)
        step = (x - move.of(self._squares.point.x)).to(jacobian)
        predicted = (step.unsqueeze(1) @ jacobian.mT).squeeze(1)
        rest = rest - move.of(self._at_fit[1])
        # An entry of Jᵀr sums terms up to ‖Jⱼ‖ ‖r‖, and a weak axis would magnify their rounding.
        size = move.of(self._columns) * torch.linalg.vector_norm(residuals, dim=1, keepdim=True)
        rest = rest.masked_fill(rest.abs() <= LONG_SUM * self._squares.point.eps * size, 0)
        return _Change(step, residuals - move.of(self._at_fit[0]), predicted, rest)

    def _summary(self, move: Move, change: _Change) -> Tensor:
        """Return the real and the predicted parts of a change, as ``[2, fits, 2n + 1]``.

        They are all that the covariance depends on: the change of the residuals along the image of
        each axis, that of the gradient left over along each axis, and the length of the former.
        """
        both = torch.stack((change.real, change.predicted), dim=1)
        along = on_host(both @ move.of(self._basis))
        lengths = on_host(torch.linalg.vector_norm(both, dim=2, keepdim=True))
        left_over = in_axes(move.of(self._axes), change.left_over)
        gradients = torch.stack((left_over, torch.zeros_like(left_over)), dim=1)
        return torch.cat((along, gradients, lengths), dim=2).transpose(0, 1)

    def _call(self, move: Move, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return ``_observe`` of a real call at ``x``, or NaN if that fails or has other terms."""
        tape = move.objective.record_loss(x)
        blocks = None if tape is None else self._squares.linear.terms.find_in(tape, 1.0)
        if blocks is None or not all(block.residuals.requires_grad for block in blocks):
            return math.nan * move.of(self._at_fit[0]), math.nan * x
        return self._observe(blocks, [move.of(scales) for scales in self._scales])

    def _observe(self, blocks: list[Block], scales: list[Tensor]) -> tuple[Tensor, Tensor]:
        """Return the weighted residuals, and the part of the gradient that they leave over.

        The residuals ``r`` are those of ``blocks``, and their weights ``w`` the squared ``scales``
        of the fit. That part is ``g/c − Σ w r ∇r``, where ``c`` is the weights' common factor.
        """
        tape, linear = blocks[0].tape, self._squares.linear
        (losses,) = tape.roots
        factor = torch.ones_like(losses)
        if self._relative:
            now = torch.cat([block.scales for block in blocks], dim=1).sum(1)
            ratio = torch.cat(scales, dim=1).sum(1) / now
            factor = ratio.square().nan_to_num(1.0, 1.0).to(losses).view_as(losses)
        weighted, seeds = [], [factor]
        for block, scale in zip(blocks, scales, strict=True):
            weighted.append((block.residuals.detach() * scale).where(scale > 0, 0))
            seeds.append(-(weighted[-1] * scale).to(block.residuals.dtype))
        rest = tape.pull([losses, *(block.residuals for block in blocks)], seeds)
        return linear.terms.join(weighted, linear.scales), rest
