"""Newton's method on the conditions of optimality, as a shortcut between two rounds.

A round lowers the error by a fixed factor. Once it has found the active constraints, a few Newton
steps on ``∇L(x, λ) = 0`` give all digits of both. They only propose the start of the next round,
whose run and tests decide as ever.
"""

from contextlib import suppress

import torch

from .._autograd.graph import NoSecondDerivative
from .._autograd.switches import twice_differentiable
from .iterate import EVALUATIONS, HESSIANS, Iterate, largest
from .program import Program
from .systems import Dense, graph_of

_LARGEST = 100  # variables and constraints, above which the matrices cost more than the rounds
_STEPS = 4  # from two digits, three reach sixteen
CALLS = _STEPS + 1
_CONTRACTION = 0.5  # a step that leaves more of the residual shows that Newton's model is wrong
_GAIN = 1e-3  # of the first residual: a proposal must beat what a round would gain
_SETTLED = 7 / 8  # the power of eps below which a residual is close to its rounding


def leap(program: Program, state: Iterate) -> None:
    """Move, in place, the starts for which Newton's steps converge."""
    if state.x.shape[1] + state.multipliers.shape[1] <= _LARGEST:
        # Without second derivatives, the rounds go on by themselves.
        with twice_differentiable(), suppress(NoSecondDerivative, RuntimeError):
            _iterate(program, state)


def _iterate(program: Program, state: Iterate) -> None:
    stacked, n = program.constraints, state.x.shape[1]
    eps = torch.finfo(stacked.precision).eps
    equal, signs = stacked.low == stacked.high, state.multipliers.sign()
    active, limits = equal | (signs != 0), stacked.active_limits(signs).detach()
    z, sizes = torch.cat((state.x, state.multipliers), dim=1), state.sizes
    rows = torch.arange(len(z), device=z.device)
    for step in range(CALLS):
        part, leaf = program.part(rows), z.requires_grad_()
        values = part.values(leaf[:, :n])
        lagrangian = values[:, 0] + (leaf[:, n:] * (values[:, 1:] - limits[rows])).sum(1)
        state.counts[rows, EVALUATIONS] += 1
        (slope,) = torch.autograd.grad(lagrangian.sum(), leaf, create_graph=True)
        x, multipliers = leaf.detach()[:, :n], leaf.detach()[:, n:]
        free = torch.cat((~part.held(x, slope[:, :n]), active[rows]), dim=1)
        conditions = slope.detach().where(free, 0)

        # The residual includes what would show the active set to be wrong.
        errors = conditions[:, n:].where(active[rows], stacked.excess(values.detach()[:, 1:]))
        scales = state.scales[rows]
        residual = largest(errors / scales[:, 1:]).maximum(
            largest(conditions[:, :n] * sizes[rows] / scales[:, :1])
        )
        signed = (equal | (multipliers * signs[rows] >= 0)).all(1)
        if not step:
            first, last = residual, torch.full_like(residual, torch.inf)
        better = signed & (residual <= _CONTRACTION * last)
        good = better & (residual <= _GAIN * first[rows])
        moved = rows[good]
        state.x[moved], state.multipliers[moved] = x[good], multipliers[good]
        state.values[moved], state.gradient[moved] = values.detach()[good], conditions[good, :n]

        going = better & (residual > eps**_SETTLED)
        if step == _STEPS or not going.any():
            return
        graph = graph_of(slope, leaf, lagrangian)
        state.counts[rows[going], HESSIANS] += 1
        z = leaf.detach() - Dense(graph, free, n, eps).roughly_solve(conditions)
        z[:, :n] = part.project(z[:, :n])
        going &= z.isfinite().all(1)
        z, rows, last = z[going], rows[going], residual[going]
        if not len(rows):
            return
