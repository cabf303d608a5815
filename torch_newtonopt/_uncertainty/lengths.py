"""Recognises residuals that are lengths of vectors, such as ``|z|/σ`` for a complex ``z``.

A length has a right Jacobian, and its square accounts for the loss. But it stands for several
residuals, whose curvature across the vector is missing from ``JᵀJ`` however small the noise is, and
whose degrees of freedom go uncounted.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._least_squares.squares.nodes import JOINS, PRODUCTS, RESHAPES, SELECTIONS, Node, inputs, kind
from .._torch_internals import output_dtypes, saved

_NORMS = {"Cdist", "Dist", "EuclideanDist", "Hypot", "LinalgVectorNorm", "Norm", "Std"}
# These weight, pick or join values, and so keep a length a length.
_PICKS = {"Clamp", "ClampMin", "Expand", "Gather", "Index", "IndexSelect", "MaskedFill", "Where"}
_WEIGHTINGS = RESHAPES | SELECTIONS | JOINS | _PICKS | {"Abs", "Div", "Mul", "Neg"}
_SUMS = RESHAPES | {"Add", "Clamp", "ClampMin", "Div", "Mean", "Mul", "Sum"}
# Noise leaves this share of so many residuals with one sign in fewer than one fit in 2000.
_ONE_SIGN, _ENOUGH = 0.9, 20
_MISSING = 0.1  # of the curvature along an axis; lengths of pairs lack as much as they show


def holds_a_length(residuals: Tensor) -> bool:
    """Return whether the graph shows some of ``residuals`` to be weighted lengths."""

    def weights(node: Node) -> bool:
        return kind(node) in _WEIGHTINGS and not _is_length(node)

    return residuals.grad_fn is not None and any(map(_is_length, _ends(residuals.grad_fn, weights)))


def behave_as_lengths(residuals: Tensor, hessian: Tensor, axes: Tensor) -> Tensor:
    """Return which fits have residuals of one sign, and more curvature than ``JᵀJ`` shows.

    Noise has either sign, so it cannot explain their ``Σ rᵢ ∇²rᵢ``. ``JᵀJ`` has at most unit
    curvature along the ``axes``.
    """
    positive, negative = (residuals > 0).sum(1).cpu(), (residuals < 0).sum(1).cpu()
    count = positive + negative
    one_sign = (count >= _ENOUGH) & (torch.maximum(positive, negative) >= _ONE_SIGN * count)
    curvatures = (axes * (hessian @ axes)).sum(1)
    return one_sign & (curvatures > 1 + _MISSING).any(1)


def _is_length(node: Node) -> bool:
    """Return whether ``node`` is a norm, a complex modulus or the root of a sum of squares."""
    if kind(node) == "Abs":
        operand, output = inputs(node)[0]
        return output_dtypes(operand)[output].is_complex
    if kind(node) == "Sqrt" or (kind(node) == "Pow" and _is_half(saved(node, "exponent"))):
        ends = _ends(inputs(node)[0][0], lambda below: kind(below) in _SUMS and not _squares(below))
        return all(map(_squares, ends))
    return kind(node) in _NORMS


def _is_half(exponent: object) -> bool:
    return isinstance(exponent, float) and exponent == 1 / 2


def _squares(node: Node) -> bool:
    return kind(node) == "Pow" or (kind(node) in PRODUCTS and len(inputs(node)) == 2)


def _ends(top: Node, passes: Callable[[Node], bool]) -> list[Node]:
    """Return the first node on each path from ``top`` that ``passes`` does not hold for."""
    ends, queue, seen = [], [top], {top}
    for node in queue:
        if not passes(node):
            ends.append(node)
            continue
        below = dict.fromkeys(child for child, _ in inputs(node))
        queue += [child for child in below if child not in seen]
        seen.update(below)
    return ends
