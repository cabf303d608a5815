"""The walk from a loss down to its squares.

It stops at the first square on each path. One short backward pass then gives the derivative of the
loss by each square, so means, weights, roots, logarithms and robust losses need no special case.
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

SQUARES = ("square", "norm", "variance")
# With one operand that needs a gradient, these keep a sum of squares zero where its squares are.
_HOMOGENEOUS = RESHAPES | {"Abs", "Div", "Expand", "Mean", "Mul", "Pow", "Sqrt", "Sum"}


@dataclass
class Squares:
    """One term of the loss, whose Gauss–Newton matrix is ``Σ weights ∇residuals ∇residualsᵀ``."""

    kind: str
    residuals: Tensor
    weights: Tensor  # of the same shape, finite and at least zero


def find_squares(tape: Tape, sign: float) -> list[Squares]:
    """The terms of ``sign`` times the loss."""
    pairs = [pair for pair in zip(tape.roots, tape.seeds, strict=True) if pair[0].grad_fn]
    found, tape.partial = _walk([root.grad_fn for root, _ in pairs])
    if not found:
        return []
    seeds = [torch.ones_like(root) if seed is None else seed for root, seed in pairs]
    edges = [GradientEdge(node, 0) for node, _, _ in found]
    slopes = torch.autograd.grad([r for r, _ in pairs], edges, seeds, True, allow_unused=True)
    terms: dict[Any, tuple[str, Tensor, Tensor]] = {}
    for (_, name, read), u in zip(found, slopes, strict=True):
        for r, weights in () if u is None else read(u if sign > 0 else -u):
            if r.requires_grad and r.numel():
                # A residual that is squared in several places is one term.
                key = (r.grad_fn, r.output_nr) if r.grad_fn else id(r)
                terms[key] = name, r, terms[key][2] + weights if key in terms else weights
    squares = [_real(*term) for term in terms.values()]
    return squares + [scale for term in squares if tape.partial and (scale := _divisor(term))]


def live_squares(tape: Tape, sign: float) -> list[Squares]:
    """Those of the terms that depend on the parameters."""
    return [term for term in find_squares(tape, sign) if tape.reaches(term.residuals)]


def _real(name: str, residuals: Tensor, weights: Tensor) -> Squares:
    if residuals.is_complex():
        residuals, weights = torch.view_as_real(residuals.resolve_conj()), weights.unsqueeze(-1)
    # A negative weight is left out. The step still descends, as it uses the true gradient.
    weights = weights.detach().nan_to_num(0.0, 0.0, 0.0).clamp_min_(0)
    return Squares(name, residuals, weights.expand_as(residuals))


def _walk(roots: list[Node]) -> tuple[list[tuple[Node, str, Reader]], bool]:
    """The squares, and whether some path reaches a leaf without meeting one."""
    found, queue = [], list(dict.fromkeys(roots))
    seen = set(queue)
    for node in queue:
        below = [child for child, _ in inputs(node)]
        if (term := _recognise(node)) is not None and not _squares_a_norm(node):
            found.append((node, *term))
            continue
        if (side := _scaled_side(node)) is not None:
            found.append((node, "scale", _scale(node, side)))
            below = [below[side]]
        queue += [child for child in dict.fromkeys(below) if child not in seen]
        seen.update(below)
    return found, any(hasattr(node, "variable") for node in queue)


def _recognise(node: Node) -> tuple[str, Reader] | None:
    name, find = (
        ("square", product) if kind(node) in PRODUCTS else FINDERS.get(kind(node), ("", None))
    )
    reader = None if find is None else find(node)
    return None if reader is None else (name, reader)


def _squares_a_norm(node: Node) -> bool:
    """``‖r‖²`` is many squares, not one."""
    plain = kind(node) in ("Pow", "Mul", "Dot", "LinalgVectorNorm")
    return plain and all(_is_magnitude(child, False) for child, _ in inputs(node))


def _is_magnitude(node: Node, offsets: bool) -> bool:
    """Whether it is a sum of squares, or a root or a power of one, with ``offsets`` or without."""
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
    name, count = kind(node), len(inputs(node))
    if name == "Pow" and not (isinstance(p := saved(node, "exponent"), int | float) and p > 0):
        return False
    if name in _HOMOGENEOUS or (offsets and name == "Neg"):
        return count == 1 and (name != "Div" or node.next_functions[0][0] is not None)
    return name in JOINS or (name == "Add" and (offsets or count == 2))


def _scaled_side(node: Node) -> int | None:
    """Which operand holds the squares in ``r²/v`` or ``p r²``, where the other is learned too."""
    if kind(node) not in ("Mul", "Div") or len(below := inputs(node)) != 2:
        return None
    sides = [_is_magnitude(child, True) for child, _ in below]
    if not (sides[0] if kind(node) == "Div" else sum(sides) == 1):
        return None
    # In r²/(1 + r²) the other operand is no scale, but part of a robust loss.
    first, second = (_nearest_squares(child) for child, _ in below)
    return sides.index(True) if first.isdisjoint(second) else None


def _nearest_squares(node: Node, depth: int = 8) -> set[Node]:
    if _recognise(node) is not None:
        return {child for child, _ in inputs(node)}
    below = inputs(node) if depth else ()
    return set().union(*(_nearest_squares(child, depth - 1) for child, _ in below))


def _scale(node: Node, side: int) -> Reader:
    """``q = r²/v`` has the curvature ``q`` in ``log v``, which is ``q/v²`` in ``v``."""

    def read(u: Tensor) -> list[tuple[Tensor, Tensor]]:
        a, b = saved(node, "self"), saved(node, "other")
        q, scale = (a / b if kind(node) == "Div" else a * b).detach(), (b, a)[side]
        return [(scale, (u * q).sum_to_size(scale.shape) / scale.detach().square())]

    return read


def _divisor(term: Squares) -> Squares | None:
    """In a likelihood, ``(r/σ)²`` has twice the curvature in ``log σ`` that its Jacobian shows."""
    node, names = term.residuals.grad_fn, ("self", "other")
    if kind(node) not in ("Div", "Mul") or len(below := inputs(node)) != 2:
        return None
    inverse = [kind(child) in ("Exp", "Reciprocal", "Rsqrt") for child, _ in below]
    if kind(node) == "Mul" and not any(inverse):
        return None
    scale = saved(node, names[1 if kind(node) == "Div" else inverse.index(True)])
    q = term.weights * term.residuals.detach().square()
    return _real("scale", scale, q.sum_to_size(scale.shape) / scale.detach().square())
