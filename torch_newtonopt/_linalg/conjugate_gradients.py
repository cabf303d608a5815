"""The linear conjugate gradient method, for a symmetric system that may be indefinite."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._batch.rows import Flag, Number, add, any_, divide, dot, finite, magnitude, not_, sqrt, where


@dataclass
class Solution:
    signed: Tensor  # Σ a s over the directions s and their step sizes a: the usual iterate
    reflected: Tensor  # Σ |a| s, which has each direction of negative curvature turned downhill
    empty: Flag  # not even the first direction could be used, so both sums are zero


def conjugate_gradients(
    product: Callable[[Tensor, Flag], Tensor],
    b: Tensor,
    tolerance: Number,
    max_iter: int,
    least_curvature: float,
    on_negative: str,
) -> Solution:
    """Return an approximate solution of ``H x = b`` for each start, beginning at ``x = 0``.

    ``product(s, running)`` returns ``H s``, which only the flagged starts need. A start stops when
    the norm of its residual is within ``tolerance``, after ``max_iter`` products, or at a direction
    with ``|sᵀHs| ≤ least_curvature ‖s‖²``.

    ``on_negative`` says what to do with a direction of negative curvature: ``"continue"``,
    ``"finish"`` (use it and stop) or ``"drop"`` (stop without it). Under the last two, ``signed``
    is the same as ``reflected``.
    """
    signed = reflected = torch.zeros_like(b)
    r = s = b
    rr = dot(r, r)
    running: Flag = True
    empty: Flag = False
    for i in range(max_iter):
        hs = product(s, running)
        curvature = dot(s, hs)
        size = curvature if on_negative == "drop" else magnitude(curvature)
        running = (
            running
            & finite(size)
            & (size > (least_curvature * dot(s, s) if least_curvature else 0.0))
        )
        if i == 0:
            empty = not_(running)
        if not any_(running):
            break
        a = where(running, divide(dot(s, r), curvature), 0.0)
        r = add(r, -a, hs)
        reflected = add(reflected, magnitude(a), s)
        signed = add(signed, a, s) if on_negative == "continue" else reflected
        old, rr = rr, dot(r, r)
        running = running & (sqrt(rr) > tolerance)
        if on_negative == "finish":
            running = running & (curvature > 0)
        if not any_(running):
            break
        s = where(running, add(r, divide(rr, old), s), 0.0)
    return Solution(signed, reflected, empty)
