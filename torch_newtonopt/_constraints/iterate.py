"""The state of the outer loop, and the calls that bring it up to date at a new point."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from .._result import CODES, COUNTERS, Status
from .program import Program

EVALUATIONS, ITERATIONS, HESSIANS = map(COUNTERS.index, ("n_eval", "n_iter", "n_hessian"))


@dataclass
class Iterate:
    """Every field has a row for each start."""

    x: Tensor
    multipliers: Tensor
    values: Tensor  # f and then g
    gradient: Tensor  # of the Lagrangian; zero for the variables that a bound holds
    status: Tensor
    counts: Tensor
    first_sizes: Tensor  # of the variables at the start
    scales: Tensor  # F and then G
    scaled_at: Tensor  # the point at which they were measured
    stiffness: Tensor  # μ
    errors: Tensor  # of the constraints after the last round
    stuck: Tensor  # rounds in a row that have not lowered the violation
    iterations: Tensor  # the most for the next run
    has_stalled: Tensor  # in any run so far
    has_restarted: Tensor

    def take(self, rows: Tensor) -> "Iterate":
        return Iterate(*(getattr(self, field.name)[rows] for field in fields(self)))

    def copy(self) -> "Iterate":
        return self.take(torch.arange(len(self.x), device=self.x.device))

    def put(self, rows: Tensor, part: "Iterate") -> None:
        for field in fields(self):
            getattr(self, field.name)[rows] = getattr(part, field.name)

    def has(self, *statuses: Status) -> Tensor:
        return torch.isin(self.status, self.status.new_tensor([CODES[s] for s in statuses]))

    def end(self, mask: Tensor, status: Status) -> None:
        """Give this status to the starts in ``mask`` that are still running."""
        self.status[mask & self.has(Status.RUNNING)] = int(CODES[status])

    @property
    def sizes(self) -> Tensor:
        return self.x.abs().maximum(self.first_sizes)

    def move(self, program: Program, x: Tensor, multipliers: Callable[[Tensor], Tensor]) -> None:
        """Go to ``x`` with one call. ``multipliers`` maps the values of ``g`` there to ``λ``."""
        leaf = x.clone().requires_grad_()
        values = program.values(leaf)
        self.x, self.values = x, values.detach()
        self.multipliers = multipliers(self.values[:, 1:].to(x.dtype))
        gradient = torch.full_like(x, math.nan)
        if values.requires_grad:
            seeds = torch.nn.functional.pad(self.multipliers, (1, 0), value=1.0).to(values.dtype)
            (gradient,) = torch.autograd.grad(values, leaf, seeds, materialize_grads=True)
        self.gradient = gradient.masked_fill(program.held(x, gradient), 0)
        self.counts[:, EVALUATIONS] += 1


def largest(values: Tensor) -> Tensor:
    """Return the largest magnitude in each row, which is 0 for an empty one."""
    return torch.nn.functional.pad(values.abs(), (0, 1)).amax(1)
