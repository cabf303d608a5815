"""Recognises squares that are written as products: ``e * e``, ``w * e * e``, ``e @ A @ e``.

``product`` is a finder in the sense of ``losses.py``. It returns a reader, which maps ``u``, the
derivative of the loss by the product, to pairs of residuals and their Gauss–Newton weights.
"""

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ..._autograd.graph import probe_vector
from ..._rounding import LONG_SUM
from ..._torch_internals import saved
from .losses import Reader
from .nodes import PRODUCTS, RESHAPES, Edge, Node, inputs, kind, shape_of

# With one operand that needs a gradient, these are affine in it.
_AFFINE = RESHAPES | PRODUCTS | {"Add", "Conj", "Div", "Expand", "Neg", "Rsub", "Sub"}
# The name under which a product saves its second operand, unless that is "mat2".
_SECOND = {"Mul": "other", "Vdot": "other", "Dot": "tensor", "Mv": "vec"}
_LARGEST_FORM = 4096  # the most rows of a full matrix A, whose eigendecomposition takes cubic time


def product(node: Node) -> Reader | None:
    """Return a reader if the two factors of ``node`` are equal, or are affine in one tensor."""
    if len(operands := inputs(node)) != 2:
        return None
    a, b = saved(node, "self"), saved(node, _SECOND.get(kind(node), "mat2"))
    if kind(node) in ("Mul", "Dot") and operands[0] == operands[1] and not a.is_complex():
        return lambda u: [(a, 2 * u)]
    if (reader := _written_twice(node, a, b)) is not None:
        return reader
    left, right = map(_affine_sources, operands)
    if (source := next((edge for edge in left if edge in right), None)) is not None:
        return lambda u: _quadratic_form(node, source, u)
    return None


def _affine_sources(edge: Edge) -> list[Edge]:
    """Return the tensors that the one at ``edge`` is an affine function of, nearest first."""
    chain = [edge]
    while kind(node := chain[-1][0]) in _AFFINE and len(inputs(node)) == 1:
        if kind(node) == "Div" and node.next_functions[0][0] is None:
            break
        chain += inputs(node)
    return chain


def _written_twice(node: Node, a: Tensor, b: Tensor) -> Reader | None:
    """Return a reader for ``(f(x) − y) * (f(x) − y)``: two tensors that have equal values."""
    inner = kind(node) in ("Mm", "Bmm")
    if inner and (a.shape[-2], b.shape[-1]) != (1, 1):
        return None
    b = (b.mT if inner else b).conj() if kind(node) != "Vdot" else b
    if a.shape == b.shape and a.numel() and _same_but_for_rounding(a.detach(), b.detach()):
        return lambda u: [(a, 2 * u.real)]
    return None


def _same_but_for_rounding(a: Tensor, b: Tensor) -> bool:
    return bool((a - b).abs().max() <= LONG_SUM * torch.finfo(a.dtype).eps * a.abs().max())


def _quadratic_form(node: Node, source: Edge, u: Tensor) -> list[tuple[Tensor, Tensor]]:
    """Return the residuals and weights of a product that is quadratic in the tensor ``e``.

    ``e`` is at ``source``, and the gradient of ``u`` times the product is ``H (e − e₀)``. A
    diagonal ``H`` gives the residuals ``e − e₀``, with its diagonal as the weights. A full ``H`` is
    diagonalised first, and gives no pair if it is complex or too large.
    """
    output, e = GradientEdge(node, 0), GradientEdge(*source)
    (gradient,) = torch.autograd.grad([output], [e], [u], create_graph=True)

    def times(v: Tensor, batched: bool = False) -> Tensor:
        return torch.autograd.grad([gradient], [e], [v], True, is_grads_batched=batched)[0]

    c = times(torch.ones_like(gradient)).real
    v = probe_vector(c.reshape(1, -1)).view(c.shape)
    v = torch.complex(v, 1 - v) if gradient.is_complex() else v
    rounding = torch.finfo(c.dtype).eps ** 0.5 * c.abs()
    if not ((times(v) - c * v).abs() > rounding).any():
        return [(gradient / c.where(c != 0, 1), c)]
    size = shape_of(source).numel()
    if gradient.is_complex() or size > _LARGEST_FORM or not (weight := u.abs().max()):
        return []
    # H = weight · Q Λ Qᵀ, and the residuals are Qᵀ(e − e₀).
    units = torch.eye(size, dtype=c.dtype, device=c.device).view(size, *c.shape)
    values, vectors = torch.linalg.eigh(times(units, batched=True).reshape(size, size) / weight)
    c = values * weight
    c = c.where(c > size * torch.finfo(c.dtype).eps * c.max(), 0)
    return [(gradient.reshape(-1) @ vectors / c.where(c != 0, 1), c)]
