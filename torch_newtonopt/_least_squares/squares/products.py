"""Recognises squares that are written as products: ``e * e``, ``w * e * e``, ``e @ A @ e``.

``product`` is a finder in the sense of ``losses.py``. It returns a reader, which maps ``u``, the
derivative of the loss by the product, to pairs of residuals and their Gauss–Newton weights.

The graph's structure decides what is a square: both factors must be affine in one tensor ``e``, or
in two computations of it (``twins.py``). The product is then a quadratic form in ``e``, and
``whitening.py`` turns that into squares.
"""

from dataclasses import dataclass
from itertools import product as all_pairs

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ..._torch_internals import all_saved, saved
from .blocks import BlockMatrix
from .losses import PartlyRead, Reader
from .nodes import (
    PRODUCTS,
    RESHAPES,
    SELECTIONS,
    SOLVES,
    Edge,
    Node,
    inputs,
    is_linear_in_operand,
    kind,
    shape_of,
)
from .twins import are_twins, same_values
from .whitening import whiten

# With one operand that needs a gradient, the first are linear in it, and the second affine.
_LINEAR = {
    *(RESHAPES | SELECTIONS | PRODUCTS | SOLVES),
    *("Conj", "ConjPhysical", "Cumsum", "Div", "Expand", "FftC2C", "FftC2R", "FftR2C", "Flip"),
    *("Mean", "Neg", "Roll", "SparseAddmm", "Sum"),
}
_SHIFTS = {"Add", "Addmm", "Addmv", "Baddbmm", "Convolution", "Rsub", "Sub"}
_AFFINE = _LINEAR | _SHIFTS
# Twins of these kinds are passed over for the tensor that they lay out, whose axes are the user's.
_LAYOUTS = RESHAPES | {"Expand"}
# The name under which a product saves its second operand, unless that is "mat2".
_SECOND = {"Mul": "other", "Vdot": "other", "Dot": "tensor", "Mv": "vec"}
# A form is its squares alone if what they leave of it is below this power of eps, relatively.
_REMAINDER_POWER = 1 / 3


def product(node: Node) -> Reader | None:
    """Return a reader if the two factors of ``node`` are affine in one tensor, or in twins."""
    if len(operands := inputs(node)) != 2:
        return None
    if kind(node) in ("Mul", "Dot") and are_twins(*operands):
        a = saved(node, "self")
        if not a.is_complex() and same_values(a, saved(node, _SECOND[kind(node)])):
            return lambda u: [(a, 2 * u)]
    left, right = map(_affine_sources, operands)
    for (i, first), (j, second) in all_pairs(enumerate(left), enumerate(right)):
        if first == second or (kind(first[0]) not in _LAYOUTS and are_twins(first, second)):
            between = [edge[0] for edge in left[:i] + right[:j]]
            return QuadraticForm(node, list(dict.fromkeys((first, second))), between)
    return None


def _affine_sources(edge: Edge) -> list[Edge]:
    """Return the tensors that the one at ``edge`` is an affine function of, nearest first."""
    chain = [edge]
    while is_affine(chain[-1]):
        chain += inputs(chain[-1][0])
    return chain


def is_affine(edge: Edge) -> bool:
    """Return whether the tensor at ``edge`` is affine in its one operand.

    A selection counts only if it drops nothing, as ``[:, 0]`` of a column. Otherwise each product
    of two parameters would be tried as a form.
    """
    node = edge[0]
    if kind(node) in SELECTIONS:
        return shape_of(edge).numel() == shape_of(inputs(node)[0]).numel()
    return kind(node) in _AFFINE and is_linear_in_operand(node)


@dataclass
class QuadraticForm:
    """The reader of a product that is quadratic in a tensor ``e``.

    The gradient of ``u`` times the product is ``g = H (e − e₀)``, and autograd gives products with
    ``H``. A complex ``e`` counts as its real and imaginary parts. The reader raises ``ValueError``
    if ``H`` cannot be factored.
    """

    node: Node
    sources: list[Edge]  # e, or both its twins
    between: list[Node]  # the operations that lead from e to the two factors

    @property
    def homogeneous(self) -> bool:
        """Return whether the structure shows that the form has no linear or constant part."""
        return len(self.sources) == 1 and all(kind(node) in _LINEAR for node in self.between)

    def __call__(self, u: Tensor) -> list[tuple[Tensor, Tensor]]:
        u = u.nan_to_num(0.0, 0.0, 0.0)  # so that an undefined start does not spoil its batch
        edges = [GradientEdge(*source) for source in self.sources]
        parts = torch.autograd.grad([GradientEdge(self.node, 0)], edges, [u], create_graph=True)
        gradient = _real_sum(parts)

        def times(v: Tensor) -> Tensor:
            return _real_sum(torch.autograd.grad([gradient], edges, [v], retain_graph=True))

        residuals, weights, unexplained = whiten(
            BlockMatrix(times, gradient), gradient, self._key()
        )
        pairs = [(residuals, weights)]
        if not self.homogeneous and self._has_remainder(
            u, residuals.detach(), weights, unexplained
        ):
            raise PartlyRead(pairs)
        return pairs

    def _key(self) -> Tensor | None:
        """Return the form's largest constant, which is the user's matrix."""
        values = (value for node in self.between for value in all_saved(node))
        constants = [v for v in values if isinstance(v, Tensor) and not v.requires_grad]
        return max(constants, key=Tensor.numel, default=None)

    def _has_remainder(self, u: Tensor, r: Tensor, weights: Tensor, unexplained: Tensor) -> bool:
        """Return whether the form is more than ``½ Σ weights r²``, as ``(e − 1)(e − 3)`` is.

        A product is linear in its factor ``a``, so its value is ``aᵀ`` times its gradient by ``a``.
        """
        with torch.no_grad():
            values = (self.node(u)[0].conj() * saved(self.node, "self")).real
        tolerance = torch.finfo(r.dtype).eps ** _REMAINDER_POWER
        gap = (values.sum() - (weights * r.square()).sum() / 2).abs() + unexplained.sum()
        return bool(gap > tolerance * values.abs().sum())


def _real_sum(parts: tuple[Tensor, ...]) -> Tensor:
    """Return the sum of the tensors, with a last axis of two if they are complex."""
    total = sum(parts[1:], parts[0])
    return torch.stack((total.real, total.imag), -1) if total.is_complex() else total
