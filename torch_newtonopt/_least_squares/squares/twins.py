"""Recognises one expression that was computed twice, as in ``(f(x) − y) * (f(x) − y)``.

Equal values prove nothing, since any two residuals are equal where both are zero. Two tensors are
*twins* if the same operations lead to them from the same tensors, and have saved the same values.
Their backward passes are then one computation, so that they have the same Jacobian. They may still
differ by a constant, which autograd does not save.
"""

from typing import Any

import torch
from torch import Tensor

from ..._rounding import LONG_SUM
from ..._torch_internals import all_saved, is_leaf_node
from .nodes import Edge, Node, shape_of


def are_twins(first: Edge, second: Edge) -> bool:
    pairs = _paired_nodes(first, second)
    if pairs is None or shape_of(first) != shape_of(second):
        return False
    return all(same_values(all_saved(a), all_saved(b)) for a, b in pairs)


def _paired_nodes(first: Edge, second: Edge) -> set[tuple[Node, Node]] | None:
    """Return the nodes that correspond in two graphs until those join, or None if they differ."""
    pending, pairs = [(first, second)], set()
    while pending:
        (a, a_output), (b, b_output) = pending.pop()
        if type(a) is not type(b) or a_output != b_output:
            return None
        if a is b or (a, b) in pairs:
            continue
        if is_leaf_node(a) or len(a.next_functions) != len(b.next_functions):
            return None
        pairs.add((a, b))
        pending += zip(a.next_functions, b.next_functions, strict=True)
    return pairs


def same_values(a: Any, b: Any) -> bool:
    """Return whether two tensors, numbers or lists of them are equal, but for rounding."""
    if a is b:
        return True
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return len(a) == len(b) and all(map(same_values, a, b))
    if not isinstance(a, Tensor) or not isinstance(b, Tensor):
        return type(a) is type(b) and bool(a == b)
    if a.shape != b.shape or a.dtype != b.dtype:
        return False
    if not (a.is_floating_point() or a.is_complex()):
        return a.equal(b)
    rounding = LONG_SUM * torch.finfo(a.dtype).eps
    return bool(torch.isclose(a.detach(), b.detach(), rounding, 0.0, equal_nan=True).all())
