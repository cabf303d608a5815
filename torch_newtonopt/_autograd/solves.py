"""Vectorises a function whose linear solves all share their matrix.

``vmap`` solves for each vector on its own, and so reads the whole matrix each time. One solve with
all the vectors as its columns is many times faster.
"""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._torch_internals import DispatchMode

# For each solve, the position of its right-hand side. The other tensors before the options are the
# matrix and its pivots.
_RIGHT_HAND_SIDE = {
    torch.ops.aten.linalg_lu_solve.default: 2,
    torch.ops.aten.linalg_solve_triangular.default: 1,
    torch.ops.aten.cholesky_solve.default: 0,
}


def vmap_with_joint_solves(fn: Callable[[Tensor], Tensor], vectors: Tensor) -> Tensor:
    with _JointSolves(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There is a performance drop")
        return torch.vmap(fn)(vectors)


class _JointSolves(DispatchMode):
    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        position = _RIGHT_HAND_SIDE.get(func)
        if position is None or not kwargs.get("left", True) or args[position].ndim < 3:
            return func(*args, **kwargs)
        sides = args[position]
        shared = [
            _first_if_repeated(arg, sides.ndim) if i != position else arg
            for i, arg in enumerate(args)
        ]
        if any(arg is None for arg in shared):
            return func(*args, **kwargs)
        shared[position] = sides.movedim(0, -1).flatten(-2)
        return func(*shared, **kwargs).unflatten(-1, (-1, len(sides))).movedim(-1, 0)


def _first_if_repeated(arg: Any, ndim: int) -> Any:
    """Return a matrix or its pivots without the leading axis, or None if they vary along it."""
    if not isinstance(arg, Tensor):
        return arg
    are_pivots = arg.dtype is torch.int32
    if arg.ndim + are_pivots < ndim:
        return arg
    return arg[0] if len(arg) == 1 or arg.stride(0) == 0 else None
