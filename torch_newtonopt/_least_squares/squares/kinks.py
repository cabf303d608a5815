"""Finds the smooth residual ``z`` under a square of ``|z|``, ``max(z, 0)`` or ``min(z, 0)``.

``|z|`` has the same square as ``z``, but its Jacobian jumps at zero, and for a complex ``z`` it has
one row where there should be two. A *one-sided* square, such as ``relu(z)²``, is the square of
``z`` on its *active* rows and zero on the others. Constant weights, a reshape or an index may stand
between the kink and the square, as in ``(|z|/σ)²``.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ..._autograd.rectifiers import relu_argument
from ..._torch_internals import saved
from .nodes import RESHAPES, SELECTIONS, Node, inputs, is_linear_in_operand, kind

# With one operand that needs a gradient, each result of these is a multiple of one of its values.
_MULTIPLES = RESHAPES | SELECTIONS | {"Div", "Expand", "Gather", "Index", "Mul", "Neg"}


class Smooth(NamedTuple):
    residuals: Tensor
    weights: Tensor  # of all rows, as if they were active
    active: Tensor | None = None  # a mask of the rows; None unless the square is one-sided


def without_kink(r: Tensor, weights: Tensor) -> Smooth:
    """Return smooth residuals and their weights that give the same squares as ``r`` does."""
    node = r.grad_fn
    while kind(node) in _MULTIPLES and is_linear_in_operand(node):
        node = inputs(node)[0][0]
    found = (saved(node, "self"), None) if kind(node) == "Abs" else _one_sided(node)
    if found is None:
        return Smooth(_with_learned_weight(r), weights)
    z, active = found
    return Smooth(z, weights if node is r.grad_fn else _pulled_back(weights, r, node), active)


def _one_sided(node: Node) -> tuple[Tensor, Tensor] | None:
    """Return ``z`` and its active rows, if ``node`` is ``max(z, 0)`` or ``min(z, 0)``.

    A row with ``z = 0`` is active, so the sign of an inactive row shows which side is penalised.
    """
    name = kind(node)
    low: Any
    if name == "Relu":
        z, low, high = relu_argument(node), 0, None
    elif name in ("Clamp", "ClampMin", "ClampMax") and node.next_functions[0][0] is not None:
        z, low, high = saved(node, "self"), saved(node, "min"), saved(node, "max")
    elif name in ("Maximum", "Fmax", "Minimum", "Fmin"):
        z, bound = saved(node, "self"), saved(node, "other")
        if bound.requires_grad:
            z, bound = bound, z
        low, high = (bound, None) if name in ("Maximum", "Fmax") else (None, bound)
    else:
        return None
    if z is None or len(inputs(node)) != 1 or (low is None) == (high is None):
        return None
    bound = torch.as_tensor(high if low is None else low)
    if bound.any() or torch.broadcast_shapes(z.shape, bound.shape) != z.shape:
        return None
    return z, z <= 0 if low is None else z >= 0


def _pulled_back(weights: Tensor, r: Tensor, kink: Node) -> Tensor:
    """Return the weights ``diag(Sᵀ C S)`` of the kink's result ``k``, where ``r = S k``.

    Each row of ``S`` has one entry, so that this is ``Sᵀ C S 1``.
    """
    edge = GradientEdge(kink, 0)
    seed = torch.zeros_like(r, requires_grad=True)
    (transposed,) = torch.autograd.grad([r], [edge], [seed], create_graph=True)
    (entries,) = torch.autograd.grad(transposed, seed, torch.ones_like(transposed))
    return torch.autograd.grad([r], [edge], [weights.detach() * entries], retain_graph=True)[0]


def _with_learned_weight(r: Tensor) -> Tensor:
    """Return ``z/σ`` for ``r = |z|/σ`` and ``w z`` for ``r = w |z|``, and otherwise ``r``.

    Here ``z`` is complex, and ``σ`` or ``w`` depends on the parameters too.
    """
    node = r.grad_fn
    if kind(node) not in ("Div", "Mul") or len(inputs(node)) != 2:
        return r
    (first, _), (second, _) = inputs(node)
    if kind(first) == "Abs" and (z := saved(first, "self")).is_complex():
        return z / saved(node, "other") if kind(node) == "Div" else z * saved(node, "other")
    if kind(node) == "Mul" and kind(second) == "Abs" and (z := saved(second, "self")).is_complex():
        return saved(node, "self") * z
    return r
