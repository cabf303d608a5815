"""The augmented Lagrangian of Powell, Hestenes and Rockafellar, written as a sum of squares.

With multipliers ``λ`` and penalties ``ρ``, it is up to a constant::

    f(x) + Σ ½ ρᵢ dist(gᵢ(x) + λᵢ/ρᵢ, [lowᵢ, highᵢ])²

An equality gives a plain square, and each side of an inequality a one-sided one. So if ``f`` is a
sum of squares, then the whole is one too, and ``LevenbergMarquardt`` reads it.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._subclasses import as_plain
from .program import Program


class Penalty(NamedTuple):
    """The numbers that define each start's augmented Lagrangian."""

    factor: Tensor  # [starts]: multiplies f, to take its units away
    weights: Tensor  # [starts, m]: √(factor · ρ/2)
    shifts: Tensor  # [starts, m]: λ/ρ


class _Squares(NamedTuple):
    """The values of one constraint that are penalised in the same way."""

    rows: Tensor | None  # their places in the constraint; None for all of them
    places: Tensor  # their places among all m values
    limit: Tensor
    side: int  # 1 for an upper limit, −1 for a lower one, and 0 for an equality


class AugmentedLagrangian:
    """A loss that takes one point, its rows of the user's data, and its row of a ``Penalty``."""

    def __init__(self, program: Program) -> None:
        self._program = replace(program, each=(), box=None)  # a worker is sent only its own rows
        stacked = program.constraints
        places = torch.arange(len(stacked.low), device=stacked.low.device).split(stacked.sizes)
        self._squares = [_squares_of(own, stacked.low[own], stacked.high[own]) for own in places]

    def __call__(self, x: Tensor, *data: Tensor) -> Tensor:
        *own, factor, weights, shifts = data
        total = factor * self._program.objective(x, *own)
        for g, squares in zip(self._program.constraints.functions, self._squares, strict=True):
            values = as_plain(g(x, *own)).reshape(-1)
            for rows, places, limit, side in squares:
                chosen = values if rows is None else values[rows]
                residuals = (chosen - limit + shifts[places]) * weights[places]
                if side:
                    residuals = residuals.clamp(min=0) if side > 0 else residuals.clamp(max=0)
                total = total + residuals.square().sum()
        return total


def _squares_of(places: Tensor, low: Tensor, high: Tensor) -> list[_Squares]:
    equal = low == high
    kinds = (equal, low, 0), (high.isfinite() & ~equal, high, 1), (low.isfinite() & ~equal, low, -1)
    return [
        _Squares(None if mask.all() else mask.nonzero()[:, 0], places[mask], limit[mask], side)
        for mask, limit, side in kinds
        if mask.any()
    ]
