"""How far the results of a shortcut are from those of the real call."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

Results = Sequence[Tensor | float]


def gaps(real: Results, fast: Results) -> list[tuple[float, float]]:
    """For each result, the largest difference and the largest real value.

    A value that is finite on one side only is infinitely far off.
    """
    return [_gap(a, b) for a, b in zip(real, fast, strict=True)]


def _gap(a: Tensor | float, b: Tensor | float) -> tuple[float, float]:
    if not isinstance(a, Tensor) or not isinstance(b, Tensor):
        if math.isfinite(gap := math.fabs(a - b)):
            return gap, math.fabs(a)
        return math.inf if math.isfinite(a) or math.isfinite(b) else 0.0, 0.0
    if not a.numel():
        return 0.0, 0.0
    if not math.isfinite(gap := float(torch.dist(a, b, math.inf))):
        finite = a.isfinite()
        return _gap(a[finite] / 2, b[finite] / 2) if finite.equal(b.isfinite()) else (math.inf, 0.0)
    return gap, float(torch.linalg.vector_norm(a, math.inf))


def roughly_equal(
    real: Results, fast: Results, eps: float, sized_as: Results | None = None
) -> bool:
    """Equal but for the rounding of a long computation, in a dtype with this ``eps``.

    Results that are all rounding can be judged by the size of others, ``sized_as``.
    """
    sizes = [size for _, size in gaps(sized_as, sized_as)] if sized_as else [0.0] * len(real)
    found = zip(gaps(real, fast), sizes, strict=True)
    return all(gap <= eps ** (1 / 3) * max(own, size) for (gap, own), size in found)
