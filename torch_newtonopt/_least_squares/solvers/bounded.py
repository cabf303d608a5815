"""A damped Gauss–Newton step that stays in a box, by an active-set iteration."""

from collections.abc import Callable

import torch
from torch import Tensor

from .base import Bend, Factor, Jacobian, SolverState, System

_MOST_SOLVES = 5  # after which the step is only cut off at the bounds


def stiffened(diagonal: Tensor, held: Tensor) -> Tensor:
    """Return ``diagonal`` with entries so large that a solve leaves the held variables out."""
    return diagonal.masked_fill(held, 1e150 if diagonal.dtype is torch.float64 else 1e30)


class _OnFace(Factor):
    """Solves for the variables that are not held, with zero for the rest."""

    def __init__(self, system: System, fixed: Tensor, damping: Tensor, held: Tensor) -> None:
        self._whole, self._held = system.factor(stiffened(fixed, held), damping), held

    def solve(self, b: Tensor) -> Tensor:
        return self._whole.solve(b.masked_fill(self._held, 0)).masked_fill_(self._held, 0)

    def damped(self, v: Tensor) -> Tensor:
        return self._whole.damped(v)

    def bends(self, jacobian: Jacobian, v: Tensor) -> Bend:
        bend = self._whole.bends(jacobian, v)
        return lambda change, step, h: bend(change, step, h).masked_fill_(self._held, 0)

    def advise(self, solver_state: SolverState) -> None:
        self._whole.advise(solver_state)


def step_within(
    system: System,
    fixed: Tensor,
    damping: Tensor,
    g: Tensor,
    held: Tensor,
    shorten: Callable[[Tensor], Tensor],
) -> tuple[Factor, Tensor]:
    """Return the factor for the free variables, and the step ``−(JᵀJ + E)⁻¹ g`` within the box.

    ``shorten`` cuts a step off at the bounds. A variable that it changes is pinned at its bound,
    and the others are solved for again.
    """
    pinned = torch.zeros_like(g)
    for _ in range(_MOST_SOLVES):
        factor = _OnFace(system, fixed, damping, held)
        wanted = pinned - factor.solve(g + system.times(pinned))
        v = shorten(wanted)
        crossing = (v - wanted).abs() > 0
        if not crossing.any():
            break
        held = held | crossing
        pinned = v.where(held, 0)
    return factor, v
