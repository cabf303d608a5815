"""How much rounding to allow for, and when two computations of one tensor agree.

A *rounding* is ``eps`` times the size of a value, where ``eps`` is the machine epsilon of the dtype
that the value was computed in.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

# What a function of the user's code returns, such as a loss and its gradient.
Results = Sequence[Tensor | float]

# The roundings in the result of a few operations, such as a residual or a difference.
SHORT_FORMULA = 4
# The roundings in a long sum or a factorisation. They also cover a GPU, which may add the same
# terms in another order each time.
LONG_SUM = 16

# A move below the first share of a parameter's size is not worth making. One below the second
# counts as convergence, if the loss cannot show its effect.
NEGLIGIBLE_MOVE = {torch.float32: 1e-7, torch.float64: 1e-12}
SMALL_MOVE = {torch.float32: 1e-3, torch.float64: 1e-7}

# The relative difference up to which two exact routes to one derivative agree. The value for
# float32 leaves room for autocast.
DERIVATIVE_TOLERANCE = {torch.float32: 2e-2, torch.float64: 1e-7}
# The same for a Hessian from vectorised backward passes and a product from a plain pass. It is
# tighter, since a refusal costs only speed.
VECTORISED_TOLERANCE = {torch.float32: 1e-2, torch.float64: 1e-8}
# The same for a Hessian-vector product and a finite difference, which has a truncation error too.
DIFFERENCE_TOLERANCE = {torch.float32: 5e-2, torch.float64: 1e-3}

# Compiled code orders its sums in another way, so its tolerances are powers of ``eps``. Within
# these two, its loss and its gradient are accepted at once.
COMPILED_POWERS = (2 / 3, 1 / 2)
# Beyond this one, a compiled or batched form is taken for another function.
_SAME_FUNCTION_POWER = 1 / 3


def within_tolerance(gap: Any, size: Any, tolerance: float, noise: float = 0.0) -> Any:
    """Return ``gap ≤ tolerance · size + noise``, the rule by which two computations agree.

    ``gap`` is a norm of their difference, ``size`` that of the values, and ``noise`` a difference
    that is known to be rounding. Arrays and tensors are judged entry by entry. NaN never agrees.
    """
    return gap <= tolerance * size + noise


def gap_and_size(real: Tensor | float, other: Tensor | float) -> tuple[float, float]:
    """Return ``max |real − other|`` and ``max |real|``, over the entries that are finite in both.

    The gap is infinite if an entry is finite on one side only.
    """
    if not isinstance(real, Tensor) or not isinstance(other, Tensor):
        if math.isfinite(gap := math.fabs(real - other)):
            return gap, math.fabs(real)
        return math.inf if math.isfinite(real) or math.isfinite(other) else 0.0, 0.0
    if not real.numel():
        return 0.0, 0.0
    if math.isfinite(gap := float(torch.dist(real, other, math.inf))):
        return gap, float(torch.linalg.vector_norm(real, math.inf))
    finite = real.isfinite()
    if not finite.equal(other.isfinite()):
        return math.inf, 0.0
    return gap_and_size(real[finite] / 2, other[finite] / 2)  # halved, in case the gap overflowed


def roughly_equal(
    real: Results, other: Results, eps: float, sized_as: Results | None = None
) -> bool:
    """Return whether all results agree up to the rounding of a long computation at this ``eps``.

    A result that is all rounding, such as the gradient at a minimum, has no size to be judged by.
    ``sized_as`` then gives results of the usual size, from another point.
    """
    floors = [gap_and_size(r, r)[1] for r in sized_as] if sized_as else [0.0] * len(real)
    for ours, theirs, floor in zip(real, other, floors, strict=True):
        gap, size = gap_and_size(ours, theirs)
        if not within_tolerance(gap, max(size, floor), eps**_SAME_FUNCTION_POWER):
            return False
    return True
