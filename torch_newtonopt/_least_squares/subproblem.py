"""The damped linear problem of one Levenberg–Marquardt iteration, ``(JᵀJ + E + λD) v = −g``.

``E`` is a diagonal that does not depend on ``λ``: penalties on single parameters, the curvature of
parameters that enter no square, and huge entries for parameters that must not move.

For a large network, the damping pulls toward a share ``p`` of the last step, and not toward zero::

    (JᵀJ + E + λD) v = −g + λD p

This is the momentum of SPRING (Goldshlager, Abrahamsen and Lin, 2024). It leaves alone the
directions that the model resolves, and gathers speed in those that the damping holds back.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._batch.rows import (
    Flag,
    Number,
    all_,
    any_,
    either,
    inner,
    magnitude,
    mask,
    read,
    scale,
    where,
)
from .._objectives.domains import Domain
from .._objectives.point import Point, rounding_noise
from .convergence import RoundingLimits
from .model import Model
from .solvers.base import Factor
from .solvers.bounded import step_within
from .solvers.direct import Triangular

# The share of the predicted decrease that may rest on moves which are too small for x to make.
_LOST_SHARE = 0.01


class Solution(NamedTuple):
    """The step ``v`` for one damping, which geodesic acceleration calls the velocity."""

    factor: Factor  # of the damped matrix
    velocity: Tensor
    predicted: Number  # the decrease of the loss, by the model
    negligible: Flag  # no parameter moves beyond its last digits


@dataclass(frozen=True)
class Subproblem:
    """All of the problem but ``λ``. The tensors are ``[starts, n]``."""

    point: Point
    model: Model
    metric: Tensor  # the diagonal of D
    extent: Number  # the size of the parameters in the norm of D
    fixed_diagonal: Tensor  # the diagonal of E
    least_damping: Tensor | None  # a floor under λD, which keeps a free direction from drifting
    held: Tensor | None  # the parameters that do not move
    domain: Domain
    limits: RoundingLimits
    momentum: Tensor | None  # p

    def inside(self, step: Tensor) -> Tensor:
        """Return the step, cut at the bounds."""
        return self.domain.shorten(self.point.x, step)

    def solve(self, damping: Number) -> Solution:
        diagonal = scale(self.metric, damping)
        if self.least_damping is not None:
            diagonal = torch.maximum(diagonal, self.least_damping)
        solution = self._solve(diagonal, self.held, self.momentum)
        if self.momentum is not None:
            useful = solution.predicted > rounding_noise(self.point)
            if not all_(useful):
                kept = scale(self.momentum, where(useful, 1.0, 0.0))
                solution = self._solve(diagonal, self.held, kept)
        if (lost := self._lost_in_rounding(solution)) is not None:
            solution = self._solve(diagonal, either(self.held, lost), None)
        return solution

    def is_below_rounding(self, solution: Solution) -> Flag:
        """Return whether rounding would hide the step, or the decrease that it predicts."""
        hidden = magnitude(solution.predicted) <= rounding_noise(self.point)
        return hidden | solution.negligible | self.limits.vanished

    def may_be_hidden(self, solution: Solution) -> Flag:
        """Return whether a fit's step could fail by the rounding of its residuals alone.

        In a line over Unix times, that is a millionth of the loss.
        """
        noise = self.limits.residual_rounding * self.limits.residual_norm
        return isinstance(self.model.system, Triangular) and solution.predicted <= noise

    def _solve(self, diagonal: Tensor, held: Tensor | None, p: Tensor | None) -> Solution:
        g, system = self.point.grad.to(self.metric), self.model.system
        if held is None:
            factor = system.factor(self.fixed_diagonal, diagonal)
            v = -factor.solve(g if p is None else g - factor.damped(p))
            twice_predicted = inner(v, factor.damped(v if p is None else v - p) - g)
        else:
            factor, v = step_within(system, self.fixed_diagonal, diagonal, g, held, self.inside)
            twice_predicted = -inner(v, 2 * g + system.times(v) + self.fixed_diagonal * v)
        twice, excess = read(twice_predicted, self.limits.excess(v))
        return Solution(factor, v, 0.5 * twice, excess <= 0)

    def _lost_in_rounding(self, solution: Solution) -> Tensor | None:
        """Return the parameters of a fit that the step cannot change, if others count on that.

        A Unix time cannot move by less than 2e-7 s, so the rest are solved for with it held still.
        """
        v, rounding = solution.velocity, self.limits.residual_rounding
        least = _LOST_SHARE * solution.predicted
        possible = (rounding * rounding > least) & (solution.predicted > rounding_noise(self.point))
        if not isinstance(self.model.system, Triangular) or not any_(possible):
            return None
        x, precision = self.point.x, self.point.precision
        lost = (x + v).to(precision) == x.to(precision)
        effect, all_lost = read(inner(self.model.columns * lost, v * v), lost.all(1, True))
        matters = possible & (effect > least) & (all_lost == 0)
        return lost & mask(matters, lost) if any_(matters) else None
