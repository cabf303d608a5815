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
from .._closures.mistakes import UNDEFINED
from .._least_squares.assembly import Storage
from .._least_squares.jacobians.routes import Block
from .._least_squares.linearization import DenseJacobian, Linearization, Terms
from .._least_squares.router import Router
from .._least_squares.squares.terms import SQUARES, find_squares, live_squares
from .._memory import is_out_of_memory
from .._objectives.base import Objective
from .._objectives.point import Point
from .._rounding import LONG_SUM
from .covariance import on_host
from .lengths import holds_a_length
from .probing import Move, Probe, in_axes
from .refusals import NotSquares, check_jacobian_size, no_jacobian

# A fit also counts as at its minimum if its parameters have this share of their digits. One with
# over _OFFSET times the median effect on the residuals is an offset, whose size does not count.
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


class SquaresCheck:
    """Compares a ``SumOfSquares`` with real calls along the ``axes`` of its covariance.

    If the weights are ``relative``, a root or a logarithm may change them all by one factor.
    """

    def __init__(self, squares: SumOfSquares, axes: Tensor, relative: bool) -> None:
        self._squares, self._axes, self._relative = squares, axes, relative
        self._scales = [block.scales for block in squares.blocks]
        self._at_fit = self._observe(squares.blocks, self._scales, axes)

    def refuted(self, objective: Objective, variance: Tensor, wanted: Tensor) -> Tensor:
        """Return which of the ``wanted`` fits the squares do not describe."""
        squares, eps = self._squares, self._squares.point.eps
        error = variance.sqrt().nan_to_num(0.0, 0.0)
        size = squares.effects.norm(dim=1) + on_host(squares.residuals.norm(dim=1)) + error
        size = size.where(size > 0, 1)
        error = error.maximum(eps**0.5 * size)  # an exact fit has no error to take steps by
        probe = Probe(objective, squares.point.x, self._axes, error, eps * size)
        return probe.refutes(self._compare, wanted)

    def _compare(self, move: Move) -> tuple[Tensor, Tensor]:
        """Return the real and the predicted change of what ``_observe`` returns.

        A central difference misses a kink at the fit, so the lengths of its halves are added.
        """
        ahead = self._changes(move, move.ahead)
        if move.behind is None:
            return ahead[0], ahead[1]
        behind = self._changes(move, move.behind)
        lengths = ahead.norm(dim=2, keepdim=True) + behind.norm(dim=2, keepdim=True)
        measured, predicted = torch.cat((ahead - behind, lengths), dim=2)
        return measured, predicted

    def _changes(self, move: Move, x: Tensor) -> Tensor:
        """Return the real and the predicted change from the fit to ``x``: ``[2, fits, m + n]``."""
        jacobian = move.of(self._squares.jacobian)
        step = (x - move.of(self._squares.point.x)).to(jacobian)
        change = on_host((jacobian @ step.unsqueeze(2)).squeeze(2))
        predicted = torch.cat((change, change.new_zeros(step.shape)), dim=1)
        return torch.stack((self._call(move, x) - move.of(self._at_fit), predicted))

    def _call(self, move: Move, x: Tensor) -> Tensor:
        """Observe a real call at ``x``. It gives NaN if it fails, or shows other terms."""
        try:
            tape = move.objective.record_loss(x)
        except UNDEFINED:
            tape = None
        blocks = None if tape is None else self._squares.linear.terms.find_in(tape, 1.0)
        if blocks is None or not all(block.residuals.requires_grad for block in blocks):
            return torch.full_like(move.of(self._at_fit), math.nan)
        return self._observe(blocks, [move.of(s) for s in self._scales], move.of(self._axes))

    def _observe(self, blocks: list[Block], scales: list[Tensor], axes: Tensor) -> Tensor:
        """Return ``[fits, m + n]``: the weighted residuals, and the gradient that they leave over.

        The residuals ``r`` are those of ``blocks``, and their weights ``w`` the squared ``scales``
        of the fit. The gradient is ``g/c − Σ w r ∇r`` along the axes, with the common factor ``c``.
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
        residuals = on_host(linear.terms.join(weighted, linear.scales))
        return torch.cat((residuals, in_axes(axes, rest)), dim=1)
