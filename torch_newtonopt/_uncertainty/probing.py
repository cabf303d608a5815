"""Compares a model of the loss with real evaluations, along the principal axes of a covariance.

The axes are scaled to unit curvature, so a gap between model and measurement is a relative error of
the covariance, in any units. Any one difference may be spoilt, by rounding if its step is short,
and by a bend or a kink if it is long. So one step that agrees confirms the model, and it takes two
steps that agree with each other to refute it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._autograd.graph import probe_vector
from .._objectives.base import Objective
from .._objectives.domains import Box
from .covariance import on_host

_TOLERANCE = 0.01  # a standard error that is off by this share changes no conclusion
_DIRECTIONS = 8  # with more axes than this, each direction mixes some neighbouring ones
# Further steps are the first times these powers of the ratio. The ratio is no power of two, as such
# steps may all be rounded alike.
_RATIO, _POWERS = 7.0, (0, -1, 1, -2, 2, -3, 3, -4, 4, 5)
_ALWAYS_TRIED = _RATIO**2  # times the first step; a longer one must be within a standard error
_MARGIN = 4  # times the difference between two measurements, which is taken as their error
# A step is local if each parameter moves by at most this share of its value, plus its error with
# the others fixed. A weak axis reaches far beyond that, where the model need not hold.
_LOCAL = 0.01
_RESOLVED = 512  # roundings in a difference that is good to well within the tolerance


@dataclass(frozen=True)
class Move:
    """Two points near the fits numbered ``rows``, and the objective of those fits alone."""

    objective: Objective
    rows: Tensor  # on the CPU
    ahead: Tensor  # x + step
    behind: Tensor | None  # x − step; None stands for the fitted point itself

    def of(self, values: Tensor) -> Tensor:
        """Return the rows of ``values`` that belong to these fits."""
        return values if len(values) == len(self.rows) else values[self.rows.to(values.device)]


# Returns the measured and the predicted change of some quantities, as [rows, any] on the host.
Comparison = Callable[[Move], tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Probe:
    """The fits at ``x``, with the lengths that decide how far from them to evaluate.

    A step of length ``h`` along an axis raises the quadratic model of the loss by ``h²/2``.
    """

    objective: Objective
    x: Tensor
    axes: Tensor  # [fits, n, n], in columns
    widths: Tensor  # [fits, n], as in `Inverse`
    error: Tensor  # [fits]: the length h of one standard error
    rounding: Tensor  # [fits]: the length h of a step whose effect is as small as rounding

    def first_step(self, order: int = 1) -> Tensor:
        """Return a length well above rounding and below an error, for a difference of ``order``."""
        between = self.rounding ** (1 / 3) * self.error ** (2 / 3)
        return torch.maximum(between, _RESOLVED ** (1 / order) * self.rounding)

    def move(self, rows: Tensor, step: Tensor, central: bool) -> Move:
        """Return the move of the fits ``rows`` by ``±step``, kept within their bounds."""
        objective, x = self.objective, self.x
        if len(rows) < len(x):
            objective, x = objective.take(rows.numpy()), x[rows.to(x.device)]
        step = step.to(x.dtype).to(x.device)
        behind = objective.domain.project(x - step) if central else None
        return Move(objective, rows, objective.domain.project(x + step), behind)

    def refutes(self, compare: Comparison, wanted: Tensor, order: int = 1) -> Tensor:
        """Return which of the ``wanted`` fits have measurements that contradict the prediction.

        The changes that ``compare`` returns grow as the step to the power ``order``.
        """
        refuted = torch.zeros_like(wanted)
        weights = probe_vector(self.axes[:1, 0])
        weights = weights.sign() * (1 + weights.abs()) / 2
        parts = min(_DIRECTIONS, weights.shape[1])
        groups = zip(self.axes.tensor_split(parts, 2), weights.tensor_split(parts, 1), strict=True)
        for axes, mixture in groups:
            direction = (axes * mixture / mixture.abs().max()).sum(2)
            rows = (wanted & ~refuted & direction.any(1)).nonzero()[:, 0]
            # Most fits are confirmed by one evaluation. On a kink, the model holds for one side.
            for side in (1, -1) if order == 1 else ():
                if len(rows):
                    rows = rows[~self._confirms_at_once(side * direction, compare, rows)]
            if len(rows):
                refuted[rows] = self._refutes_along(direction, compare, rows, order)
        return refuted

    def _confirms_at_once(self, direction: Tensor, compare: Comparison, rows: Tensor) -> Tensor:
        """Return which of ``rows`` one forward difference confirms, if no bound cuts its step."""
        length = self.first_step()[rows]
        move = self.move(rows, length.unsqueeze(1) * direction[rows], central=False)
        measured, predicted = compare(move)
        moved, domain = move.ahead != move.of(self.x), move.objective.domain
        whole = moved.any(1)
        if isinstance(domain, Box):
            on_bound = (move.ahead == domain.low) | (move.ahead == domain.high)
            whole &= ~(on_bound & moved).any(1)
        return whole.cpu() & ((measured - predicted).norm(dim=1) <= _TOLERANCE * length)

    def _refutes_along(
        self, direction: Tensor, compare: Comparison, rows: Tensor, order: int
    ) -> Tensor:
        """Return which of ``rows`` are refuted by central differences of several lengths.

        A fit that can be measured at no length is refuted too.
        """
        room = _LOCAL * on_host(self.x).abs() + self.error.unsqueeze(1) * self.widths
        local = (room / direction.abs()).where(direction != 0, math.inf).amin(1)[rows]
        first = torch.minimum(self.first_step(order)[rows], local / _RATIO)
        longest = torch.maximum(self.error[rows], _ALWAYS_TRIED * first)
        confirmed, contradicted, measurable = torch.zeros(3, len(rows), device="cpu").bool()
        found: dict[int, Tensor] = {}  # the gap at each power, for a step of unit length
        for power in _POWERS:
            lengths = first * _RATIO**power
            tried = ~confirmed & (lengths <= longest)
            if not tried.any():
                continue
            length = lengths[tried, None]
            move = self.move(rows[tried], length * direction[rows[tried]], central=True)
            measured, predicted = (part / (2 * length**order) for part in compare(move))
            gaps = measured - predicted
            found[power] = gaps.new_full((len(rows), gaps.shape[1]), math.nan)
            found[power][tried] = gaps
            gap = gaps.norm(dim=1)
            measurable[tried] |= gap.isfinite()
            assert move.behind is not None
            confirmed[tried] = (gap <= _TOLERANCE) & (move.ahead != move.behind).any(1).cpu()
            if (neighbour := found.get(power - 1, found.get(power + 1))) is not None:
                doubt = _MARGIN * (gaps - neighbour[tried]).norm(dim=1)
                # Steps that are far too short or too long agree in measuring next to nothing.
                resolved = (doubt < measured.norm(dim=1)) & (lengths <= local)[tried]
                contradicted[tried] |= resolved & (gap > _TOLERANCE + doubt)
        return ~confirmed & (contradicted | ~measurable)


def in_axes(axes: Tensor, gradient: Tensor) -> Tensor:
    """Return the derivatives along the ``axes``, from those by the parameters."""
    return (axes * on_host(gradient).unsqueeze(2).where(axes != 0, 0)).sum(1)
