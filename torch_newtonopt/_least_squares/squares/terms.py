"""Splits a loss into terms with residuals and Gauss–Newton weights.

``walk.py`` finds the first square on each path down from the loss. One short backward pass then
gives ``u``, the derivative of the whole loss by each square, which goes into that square's weights.
So means, constant weights, roots, logarithms and robust losses around a square need no rule: they
give the weights of iteratively reweighted least squares.

A likelihood with a learned noise level, as in ``r²/v + log v``, gets one more term of the kind
``"scale"``. Its residual is ``v`` itself, and it supplies the curvature that ``r`` does not show.

Reading fails safe. Whatever goes wrong at a node, other than a lack of memory, that node counts as
no square, so that its part of the loss is left to the gradient and the loss is *partial*.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ..._autograd.tape import Tape
from ..._torch_internals import saved
from ..memory import unless_out_of_memory
from .kinks import Smooth, without_kink
from .losses import PartlyRead, length
from .nodes import Node, inputs, kind
from .walk import SQUARES, Square, Walk

__all__ = ["SQUARES", "Squares", "find_squares", "live_squares"]


@dataclass
class Squares:
    """One term of the loss, whose Gauss–Newton matrix is ``Σ weights ∇residuals ∇residualsᵀ``.

    A one-sided square such as ``relu(z)²`` has the residuals ``z``, and the weight zero on its
    inactive rows. ``inactive_weights`` then holds the weight that each of those rows would have
    once its ``z`` changed sign, and zero on the active rows. A row with ``z = 0`` is active.
    """

    kind: str  # as `Result.terms` shows it
    residuals: Tensor
    weights: Tensor  # of the same shape, finite and at least zero
    inactive_weights: Tensor | None = None  # likewise; None unless the term is one-sided
    own_weights: Tensor | None = None  # those of the user's loss, where `weights` have been changed


def find_squares(tape: Tape, sign: float) -> list[Squares]:
    """Return the terms of ``sign`` times the loss on ``tape``.

    This also sets ``tape.partial``, which says that a part of the loss passes through no square,
    and ``tape.unread``, which says that this is so because a node could not be read.
    """
    walk = Walk([root.grad_fn for root in tape.roots if root.grad_fn])
    while True:
        found, tape.partial = walk.squares()
        tape.unread = walk.has_failed
        slopes = _slopes(tape, found)
        if slopes is None:
            tape.partial = tape.unread = True
            return []
        parts: list[tuple[str, Smooth]] = []
        walk_again = False
        for square, u in zip(found, slopes, strict=True):
            read, whole = ([], True) if u is None else _read(tape, square, u, sign)
            tape.partial |= not whole
            tape.unread |= not whole
            if read is None:
                walk_again |= walk.reject(square)
            else:
                parts += [(square.kind, part) for part in read]
        if not walk_again:
            break
    terms = _merged(parts)
    # Only a loss with more than squares, such as log σ, can be a likelihood with a learned σ.
    for term in terms.copy() if tape.partial else ():
        with unless_out_of_memory(Exception):
            terms += filter(None, [_scale_term(term)])
    return terms


def live_squares(tape: Tape, sign: float) -> list[Squares]:
    """Return those terms of ``find_squares`` whose residuals depend on the parameters."""
    return [term for term in find_squares(tape, sign) if tape.reaches(term.residuals)]


def _slopes(tape: Tape, found: list[Square]) -> tuple[Tensor | None, ...] | None:
    """Return the derivative of the loss by each square, or None if autograd refuses it."""
    if not found:
        return ()
    with unless_out_of_memory(Exception):
        return _derivatives(tape, [GradientEdge(square.node, 0) for square in found])
    return None


def _derivatives(tape: Tape, edges: list[GradientEdge], graph: bool = False) -> tuple[Any, ...]:
    pairs = [pair for pair in zip(tape.roots, tape.seeds, strict=True) if pair[0].grad_fn]
    seeds = [torch.ones_like(root) if seed is None else seed for root, seed in pairs]
    return torch.autograd.grad([r for r, _ in pairs], edges, seeds, True, graph, allow_unused=True)


def _slope_beside_zero(tape: Tape, node: Node, u: Tensor) -> Tensor:
    """Return ``u`` for a norm ``n``, as it is at the tiny ``length`` that stands in for ``n = 0``.

    The weight ``u/n`` is 0/0 for ``n²`` on exact data. Its limit is ``du/dn``.
    """
    result = saved(node, "result")
    if result is None or result.all():
        return u
    edges = [GradientEdge(node, 0)]
    (slope,) = _derivatives(tape, edges, graph=True)
    curvature = None
    if slope.requires_grad:
        ones = torch.ones_like(slope)
        (curvature,) = torch.autograd.grad([slope], edges, [ones], True, allow_unused=True)
    return u.where(result != 0, 0 if curvature is None else curvature * length(node))


def _read(tape: Tape, square: Square, u: Tensor, sign: float) -> tuple[list[Smooth] | None, bool]:
    """Return the square's residuals, or None if that fails, and whether they are all of it."""
    with unless_out_of_memory(Exception):
        if square.kind in ("norm", "variance"):
            u = _slope_beside_zero(tape, square.node, u)
        try:
            pairs, whole = square.read(u if sign > 0 else -u), True
        except PartlyRead as partly:
            pairs, whole = partly.pairs, False
        smooth = without_kink if square.kind in SQUARES else Smooth
        parts = [smooth(r, weights) for r, weights in pairs if r.requires_grad and r.numel()]
        for part in parts:
            part.weights.expand_as(part.residuals)  # raises if the weights do not fit
        return parts, whole
    return None, False


def _merged(parts: list[tuple[str, Smooth]]) -> list[Squares]:
    """Return the terms. A residual that is squared on both sides in several places is one term."""
    merged: dict[Any, tuple[str, Smooth]] = {}
    for position, (name, part) in enumerate(parts):
        r = part.residuals
        key: Any = (r.grad_fn, r.output_nr) if r.grad_fn else (None, id(r))
        if part.active is not None:
            key = position
        if key in merged:
            part = Smooth(r, merged[key][1].weights + part.weights)
        merged[key] = name, part
    return [_real_term(name, *part) for name, part in merged.values()]


def _real_term(
    name: str, residuals: Tensor, weights: Tensor, active: Tensor | None = None
) -> Squares:
    """Return the term, with complex residuals as real pairs and weights that are at least zero."""
    if residuals.is_complex():
        residuals = torch.view_as_real(residuals.resolve_conj())
        weights = weights.unsqueeze(-1)
    # A negative weight is left out. The step still descends, as it uses the true gradient.
    weights = weights.detach().real.nan_to_num(0.0, 0.0, 0.0).clamp_min_(0).expand_as(residuals)
    if active is None:
        return Squares(name, residuals, weights)
    return Squares(name, residuals, weights * active, weights * ~active)


def _scale_term(term: Squares) -> Squares | None:
    """Return a term for ``σ`` if the residuals of ``term`` are ``r/σ`` for a learned ``σ``.

    ``(r/σ)²`` has twice the curvature in ``log σ`` that its Gauss–Newton matrix shows, and this
    term adds the other half. A product such as ``r exp(−s)`` counts as a quotient.
    """
    node = term.residuals.grad_fn
    if kind(node) not in ("Div", "Mul") or len(below := inputs(node)) != 2:
        return None
    inverse = [kind(child) in ("Exp", "Reciprocal", "Rsqrt") for child, _ in below]
    if kind(node) == "Mul" and not any(inverse):
        return None
    scale = saved(node, "self" if kind(node) == "Mul" and inverse[0] else "other")
    q = term.weights * term.residuals.detach().square()
    return _real_term("scale", scale, q.sum_to_size(scale.shape) / scale.detach().square())
