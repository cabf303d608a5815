"""Splits a loss into terms with residuals and Gauss–Newton weights, by walking down its graph.

The walk stops at the first *square* on each path: a power, norm or other loss that ``losses.py`` or
``products.py`` recognises. One short backward pass then gives ``u``, the derivative of the whole
loss by each square, which goes into that square's weights. So means, constant weights, roots,
logarithms and robust losses around a square need no rule: they give the weights of iteratively
reweighted least squares.

A likelihood with a learned noise level, as in ``r²/v + log v``, gets one more term of the kind
``"scale"``. Its residual is ``v`` itself, and it supplies the curvature that ``r`` does not show.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ..._autograd.tape import Tape
from ..._torch_internals import saved
from .losses import FINDERS, Reader
from .nodes import JOINS, PRODUCTS, RESHAPES, Node, inputs, kind
from .products import product

SQUARES = ("square", "norm", "variance")  # the kinds of term that are sums of squares
_FINDERS = FINDERS | dict.fromkeys(PRODUCTS, ("square", product))
# With one operand that needs a gradient, these keep a sum of squares zero where its squares are.
_HOMOGENEOUS = RESHAPES | {"Abs", "Div", "Expand", "Mean", "Mul", "Pow", "Sqrt", "Sum"}
_NEAR = 8  # operations between a square and the robust loss that is written around it


@dataclass
class Squares:
    """One term of the loss, whose Gauss–Newton matrix is ``Σ weights ∇residuals ∇residualsᵀ``."""

    kind: str  # as `Result.terms` shows it
    residuals: Tensor
    weights: Tensor  # of the same shape, finite and at least zero


def find_squares(tape: Tape, sign: float) -> list[Squares]:
    """Return the terms of ``sign`` times the loss on ``tape``.

    This also sets ``tape.partial``, which says that a part of the loss passes through no square.
    """
    pairs = [pair for pair in zip(tape.roots, tape.seeds, strict=True) if pair[0].grad_fn]
    found, tape.partial = _walk([root.grad_fn for root, _ in pairs])
    if not found:
        return []
    seeds = [torch.ones_like(root) if seed is None else seed for root, seed in pairs]
    edges = [GradientEdge(node, 0) for node, _, _ in found]
    slopes = torch.autograd.grad([r for r, _ in pairs], edges, seeds, True, allow_unused=True)
    terms: dict[Any, tuple[str, Tensor, Tensor]] = {}
    for (_, name, read), u in zip(found, slopes, strict=True):
        for r, weights in [] if u is None else read(u if sign > 0 else -u):
            if r.requires_grad and r.numel():
                # A residual that is squared in several places is one term.
                key = (r.grad_fn, r.output_nr) if r.grad_fn else id(r)
                terms[key] = name, r, terms[key][2] + weights if key in terms else weights
    squares = [_real_term(*term) for term in terms.values()]
    # Only a loss with more than squares, such as log σ, can be a likelihood with a learned σ.
    return [*squares, *filter(None, map(_scale_term, squares))] if tape.partial else squares


def live_squares(tape: Tape, sign: float) -> list[Squares]:
    """Return those terms of ``find_squares`` whose residuals depend on the parameters."""
    return [term for term in find_squares(tape, sign) if tape.reaches(term.residuals)]


def _real_term(name: str, residuals: Tensor, weights: Tensor) -> Squares:
    """Return the term, with complex residuals as real pairs and weights that are at least zero."""
    if residuals.is_complex():
        residuals = torch.view_as_real(residuals.resolve_conj())
        weights = weights.unsqueeze(-1)
    # A negative weight is left out. The step still descends, as it uses the true gradient.
    weights = weights.detach().nan_to_num(0.0, 0.0, 0.0).clamp_min_(0)
    return Squares(name, residuals, weights.expand_as(residuals))


def _walk(roots: list[Node]) -> tuple[list[tuple[Node, str, Reader]], bool]:
    """Return each square's node, kind and reader, and whether some path meets no square."""
    found, queue = [], list(dict.fromkeys(roots))
    seen = set(queue)
    for node in queue:
        below = [child for child, _ in inputs(node)]
        if (term := _recognise(node)) is not None and not _squares_a_norm(node):
            found.append((node, *term))
            continue
        if (side := _scaled_operand(node)) is not None:
            found.append((node, "scale", _scale_reader(node, side)))
            below = [below[side]]
        queue += [child for child in dict.fromkeys(below) if child not in seen]
        seen.update(below)
    return found, any(hasattr(node, "variable") for node in queue)


def _recognise(node: Node) -> tuple[str, Reader] | None:
    """Return the kind of term and its reader if ``node`` is a square, or else None."""
    name, find = _FINDERS.get(kind(node), ("", None))
    reader = None if find is None else find(node)
    return None if reader is None else (name, reader)


def _squares_a_norm(node: Node) -> bool:
    """Return whether ``node`` is like ``‖r‖²``, whose residuals are ``r`` and not ``‖r‖``."""
    plain = kind(node) in ("Pow", "Mul", "Dot", "LinalgVectorNorm")
    return plain and all(_is_magnitude(child, offsets=False) for child, _ in inputs(node))


def _is_magnitude(node: Node, offsets: bool) -> bool:
    """Return whether ``node`` is a sum of squares, or a multiple, root or positive power of one.

    With ``offsets`` it may also be negated, or have a constant added. That is always allowed under
    a root or a power, as in ``√(Σ r² + ε)``.
    """
    pending, seen = [(node, offsets)], set()
    while pending:
        if (item := pending.pop()) in seen:
            continue
        seen.add(item)
        node, offsets = item
        if (term := _recognise(node)) is not None:
            if term[0] not in SQUARES:
                return False
        elif not _keeps_magnitudes(node, offsets):
            return False
        else:
            offsets = offsets or kind(node) in ("Sqrt", "Pow")
            pending += [(child, offsets) for child, _ in inputs(node)]
    return True


def _keeps_magnitudes(node: Node, offsets: bool) -> bool:
    """Return whether ``node`` passes ``_is_magnitude``, provided that all its operands do."""
    name, count = kind(node), len(inputs(node))
    if name == "Pow" and not (isinstance(p := saved(node, "exponent"), int | float) and p > 0):
        return False
    if name in _HOMOGENEOUS or (offsets and name == "Neg"):
        return count == 1 and (name != "Div" or node.next_functions[0][0] is not None)
    return name in JOINS or (name == "Add" and (offsets or count == 2))


def _scaled_operand(node: Node) -> int | None:
    """Return the operand with ``r²``, if ``node`` is ``r²/v`` or ``v r²`` for a learned ``v``."""
    if kind(node) not in ("Mul", "Div") or len(below := inputs(node)) != 2:
        return None
    sides = [_is_magnitude(child, offsets=True) for child, _ in below]
    if not (sides[0] if kind(node) == "Div" else sum(sides) == 1):
        return None
    # In r²/(1 + r²) the other operand is no scale, but part of a robust loss.
    first, second = (_nearest_squares(child) for child, _ in below)
    return sides.index(True) if first.isdisjoint(second) else None


def _nearest_squares(node: Node, depth: int = _NEAR) -> set[Node]:
    """Return the operands of the first squares within ``depth`` operations under ``node``."""
    if _recognise(node) is not None:
        return {child for child, _ in inputs(node)}
    below = inputs(node) if depth else ()
    return set().union(*(_nearest_squares(child, depth - 1) for child, _ in below))


def _scale_reader(node: Node, side: int) -> Reader:
    """Return the reader that makes ``v`` a residual in ``q = r²/v`` or ``q = v r²``.

    ``side`` is the operand that holds ``r²``. The curvature of ``q`` in ``log v`` is ``q``, so the
    weight of ``v`` is ``u q/v²``.
    """

    def read(u: Tensor) -> list[tuple[Tensor, Tensor]]:
        a, b = saved(node, "self"), saved(node, "other")
        q = (a / b if kind(node) == "Div" else a * b).detach()
        scale = b if side == 0 else a
        return [(scale, (u * q).sum_to_size(scale.shape) / scale.detach().square())]

    return read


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
