"""A damped Gauss–Newton step that stays in a box."""

from collections.abc import Callable

import torch
from torch import Tensor

from .direct import Solver, System

_MOST_SOLVES = 5
RIGID = 1e150  # a diagonal entry that decouples its variable from the others


def free_solver(system: System, diagonal: Tensor, held: Tensor) -> Solver:
    """Solves ``(JᵀJ + diag) v = b`` for the variables that are not held, with zero for the rest."""
    solve = system.solver(diagonal.masked_fill(held, RIGID))
    return lambda b: solve(b.masked_fill(held, 0)).masked_fill_(held, 0)


def step_within(
    system: System, diagonal: Tensor, g: Tensor, held: Tensor, shorten: Callable[[Tensor], Tensor]
) -> tuple[Solver, Tensor]:
    """The step ``−(JᵀJ + diag)⁻¹ g``, and the solver for its free variables.

    A variable that would cross its bound is pinned there, and the others are solved for again.
    """
    pinned = torch.zeros_like(g)
    for _ in range(_MOST_SOLVES):
        solve = free_solver(system, diagonal, held)
        wanted = pinned - solve(g + system.times(pinned))
        v = shorten(wanted)
        if not (crossing := (v - wanted).abs() > 0).any():
            break
        held = held | crossing
        pinned = v.where(held, 0)
    return solve, v
