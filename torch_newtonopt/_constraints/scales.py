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
CALLS = 1 + 2 * _DIRECTIONS


def sizes_of(x: Tensor) -> Tensor:
    """Return ``|x|``, but 1 for a variable that is zero, and so shows no size."""
    return x.abs().where(x != 0, 1)


def scales_at(program: Program, x: Tensor, sizes: Tensor) -> Tensor:
    """Return the ``[starts, 1 + m]`` scales of ``f`` and ``g``, from calls within the bounds."""

    def values(point: Tensor) -> Tensor:
        inside = point if program.box is None else program.box.project(point)
        return program.values(inside.clone().requires_grad_()).detach()

    reach = _STEP * sizes
    if (box := program.box) is not None:
        reach = reach.minimum((box.high - box.low) / 2)
        x = x.clamp(box.low + reach, box.high - reach)
    draws = torch.Generator().manual_seed(0)
    moves = 2 * torch.rand(_DIRECTIONS, x.shape[1], generator=draws, device="cpu").to(x) - 1
    middle = values(x)
    ahead = torch.stack([values(x + reach * move) for move in moves]) - middle
    behind = torch.stack([values(x - reach * move) for move in moves]) - middle
    slopes = _root_mean_square(ahead - behind) / (2 * _STEP)
    curvatures = _root_mean_square(ahead + behind) / _STEP**2
    scales = slopes + curvatures / 2
    # A function that is flat here, or undefined nearby, has only its value to go by.
    scales = scales.where(scales > 0, middle.abs())
    return scales.where((scales > 0) & scales.isfinite(), 1).to(x.dtype)


def _root_mean_square(samples: Tensor) -> Tensor:
    """Return the root mean square of the finite samples along the first axis, without overflow."""
    largest = samples.abs().nan_to_num(0.0, 0.0).amax(0)
    shares = (samples / largest).where(samples.isfinite(), torch.nan)
    return largest * shares.square().nanmean(0).sqrt().nan_to_num(0.0)
