"""Measures the loss and each constraint in its own units, so that those units do not matter.

The *scale* of a function ``h`` is how much it changes when each variable moves by its own size.
With random moves ``d`` of that size, it is estimated by central differences as::

    rms(∇hᵀd) + ½ rms(dᵀ ∇²h d)

The second term gives a scale at a stationary point too. No Jacobian is formed, so the cost does not
grow with the number of constraints.
"""

import torch
from torch import Tensor

from .program import Program

_DIRECTIONS = 4  # a scale that is off by a factor of two does no harm
_STEP = 1e-2  # of the sizes: short enough to be local, and long enough for a curvature in float32
# For a slope alone: as short as leaves it three or four digits above the rounding of the values.
_SHORT_STEP = {torch.float32: 1e-4, torch.float64: 1e-10}
CALLS, SLOPE_CALLS = 1 + 2 * _DIRECTIONS, 1 + _DIRECTIONS


def sizes_of(x: Tensor) -> Tensor:
    """Return ``|x|``, but 1 for a variable that is zero, and so shows no size."""
    return x.abs().where(x != 0, 1)


def scales_at(program: Program, x: Tensor, sizes: Tensor) -> Tensor:
    """Return the ``[starts, 1 + m]`` scales of ``f`` and ``g``, from calls within the bounds."""
    middle, changes = _changes(program, x, _STEP * sizes, sides=(1, -1))
    ahead, behind = changes.split(_DIRECTIONS)
    slopes = _root_mean_square(ahead - behind) / (2 * _STEP)
    curvatures = _root_mean_square(ahead + behind) / _STEP**2
    scales = slopes + curvatures / 2
    # A function that is flat here, or undefined nearby, has only its value to go by.
    scales = scales.where(scales > 0, middle.abs())
    return scales.where((scales > 0) & scales.isfinite(), 1).to(x.dtype)


def slopes_at(program: Program, x: Tensor, sizes: Tensor) -> Tensor:
    """Return the first term alone. A violation over it is a relative distance in ``x``.

    The whole scale will not do for that: a unit circle around (1e6, 1e6) has a scale of 1e12.
    """
    step = _SHORT_STEP[program.constraints.precision]
    changes = _changes(program, x, step * sizes, sides=(1,))[1]
    return (_root_mean_square(changes) / step).to(x.dtype)


def _changes(
    program: Program, x: Tensor, reach: Tensor, sides: tuple[int, ...]
) -> tuple[Tensor, Tensor]:
    """Return the values at ``x``, and their changes under random moves to each of the ``sides``."""

    def values(point: Tensor) -> Tensor:
        return program.values(program.project(point).clone().requires_grad_()).detach()

    if (box := program.box) is not None:
        reach = reach.minimum((box.high - box.low) / 2)
        x = x.clamp(box.low + reach, box.high - reach)
    draws = torch.Generator().manual_seed(0)
    moves = 2 * torch.rand(_DIRECTIONS, x.shape[1], generator=draws, device="cpu").to(x) - 1
    middle = values(x)
    ends = [values(x + side * reach * move) for side in sides for move in moves]
    return middle, torch.stack(ends) - middle


def _root_mean_square(samples: Tensor) -> Tensor:
    """Return the root mean square of the finite samples along the first axis, without overflow."""
    largest = samples.abs().nan_to_num(0.0, 0.0).amax(0)
    shares = (samples / largest).where(samples.isfinite(), torch.nan)
    return largest * shares.square().nanmean(0).sqrt().nan_to_num(0.0)
