"""Looks for less violation around a point at which the rounds have given up.

No slope shows the way from a saddle of the violation, such as the origin under ``a·b = 1``. Near
one, the variables may also be too small for a move of their own size to change the violation. So
random moves grow by decades, until they change it by more than rounding.
"""

import torch
from torch import Tensor

from .iterate import EVALUATIONS, Iterate
from .program import Program

_DIRECTIONS = 8  # each to both sides; half of all directions lead down from a saddle such as a·b
_DECADES = range(-2, 30)  # of the moves, beside the sizes: from a local one to float32's range
_VISIBLE = 1 / 2  # the power of eps above which a relative change of the violation is no rounding
CALLS = 2 * _DIRECTIONS * len(_DECADES)


def less_violated(program: Program, state: Iterate) -> tuple[Tensor, Tensor]:
    """Return a mask of the starts with less violation nearby, and the points that have it."""
    stacked = program.constraints
    visible = torch.finfo(stacked.precision).eps ** _VISIBLE
    here = stacked.excess(state.values[:, 1:]) / state.scales[:, 1:]
    unit = here.abs().amax(1, keepdim=True)  # divided out, so that no square overflows
    draws = torch.Generator().manual_seed(0)
    signs = torch.randn(_DIRECTIONS, state.x.shape[1], generator=draws, device="cpu").sign()
    best, least = state.x, torch.full_like(unit[:, 0], 1 - visible)
    searching = torch.ones_like(least, dtype=torch.bool)
    found = ~searching
    for decade in _DECADES:
        reach, changed = 10.0**decade * state.sizes * searching.unsqueeze(1), ~searching
        for move in torch.cat((signs, -signs)).to(state.x):
            x = program.project(state.x + reach * move)
            values = program.values(x.clone().requires_grad_()).detach()
            state.counts[:, EVALUATIONS] += searching
            there = stacked.excess(values[:, 1:]) / state.scales[:, 1:]
            ratio = (there / unit).norm(dim=1) / (here / unit).norm(dim=1)
            lower = (ratio < least) & values.isfinite().all(1)
            best, least = x.where(lower.unsqueeze(1), best), ratio.where(lower, least)
            found, changed = found | lower, changed | ~((ratio - 1).abs() <= visible)
        if not (searching := ~changed).any():
            break
    return found, best
