"""Takes a run that a limit has cut short back onto its constraints.

The rounds approach from outside, so their points are only nearly feasible. Each step here is the
shortest that meets the linearized constraints, ``d = −A⁺ e``, for the equalities and for all
inequalities that have been violated on the way.
"""

import torch
from torch import Tensor

from .._rounding import SHORT_FORMULA
from .iterate import EVALUATIONS, Iterate, largest
from .program import Program

_STEPS = 5  # three for the digits, and two for inequalities that a step violates
CALLS = _STEPS + 1
_MOST_ROWS, _MOST_VALUES = 1000, 1 << 26  # of A, which takes a backward pass for each row


def restore(program: Program, state: Iterate) -> None:
    """Move each start, in place, to the point of least violation that the steps reach."""
    stacked, scales, x = program.constraints, state.scales[:, 1:], state.x
    rounding = SHORT_FORMULA * torch.finfo(stacked.precision).eps
    best, least = x, largest(stacked.excess(state.values[:, 1:]) / scales)
    held = (stacked.low == stacked.high).expand_as(scales)
    for _ in range(_STEPS):
        leaf = x.clone().requires_grad_()
        g = program.values(leaf)[:, 1:]
        state.counts[:, EVALUATIONS] += 1
        excess = (stacked.excess(g.detach()) / scales).to(x.dtype)
        lower = largest(excess) < least
        best, least = x.where(lower[:, None], best), largest(excess).where(lower, least)
        held = held | (excess != 0)
        used = held.any(0).nonzero()[:, 0]
        too_large = len(used) > _MOST_ROWS or len(used) * x.numel() > _MOST_VALUES
        if too_large or not g.requires_grad or (least <= rounding).all():
            break
        lengths = state.sizes * _inside(program, x)
        rows = _jacobian((g / scales)[:, used], leaf) * lengths.unsqueeze(1)
        rows = rows.where(held[:, used, None], 0).nan_to_num(0.0, 0.0, 0.0)
        wanted = excess[:, used, None].nan_to_num(0.0, 0.0, 0.0)
        x = program.project(x - lengths * (torch.linalg.pinv(rows.cpu()).to(x) @ wanted)[:, :, 0])
    state.move(program, best, lambda g: state.multipliers)


def _inside(program: Program, x: Tensor) -> Tensor | bool:
    """Return the mask of the variables that are not on a bound."""
    return program.box is None or (program.box.low < x) & (x < program.box.high)


def _jacobian(g: Tensor, x: Tensor) -> Tensor:
    passes = (
        torch.autograd.grad(column.sum(), x, retain_graph=True, materialize_grads=True)[0]
        for column in g.unbind(1)
    )
    return torch.stack(list(passes), dim=1)
