"""What a study adds to its runs: the outer loop of constraints, and the graph of its solutions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._autograd.graph import leaves
from .._constraints.constraint import Constraint, Stacked
from .._constraints.iterate import largest
from .._constraints.options import inner_options, outer_limits, sign_and_decay
from .._constraints.penalty import AugmentedLagrangian, Penalty
from .._constraints.program import Program
from .._constraints.rounds import Run, solve
from .._implicit.reads import refuse_tangent
from .._implicit.solution import differentiable
from .._implicit.tensor import tensors_in
from .._minimize.choice import DEFAULTS, choose_method, method_after_a_stall
from .._result import CODES, COUNTERS
from .problems.draws import all_seeded
from .results.study import Study
from .running.job import Job
from .running.planning import sample_rows
from .storage.table import BATCHED, MULTIPLIERS, VIOLATION, Table


def program_of(
    job: Job, starts: Tensor, constraints: Sequence[Constraint], options: Mapping[str, Any]
) -> Program:
    """Return the program of a job that ``tried`` has returned."""
    surrounded = replace(job, each=()).surrounded  # a worker is sent only its own rows
    row = int(sample_rows(job, starts, 1)[0]) if constraints else 0
    with all_seeded(job.seed, starts.device):
        stacked = Stacked(constraints, surrounded, starts[row], [data[row] for data in job.each])
    maximize, decay = sign_and_decay(options) if constraints else (job.method.maximize, job.decay)
    loss = surrounded(job.private().problem.loss)
    return Program(loss, stacked, starts.shape[1:], job.box, maximize, decay, job.each)


def run_constrained(
    program: Program,
    starts: Tensor,
    multistart: Callable[..., Study],
    method: type[torch.optim.Optimizer] | None,
    options: Mapping[str, Any],
) -> tuple[Table, type[torch.optim.Optimizer]]:
    """Return the table of all starts, and the first method. Each round is a ``multistart``."""
    limits, lagrangian = outer_limits(options), AugmentedLagrangian(program)
    names: list[str] = []  # of each run's method
    batched = torch.zeros(len(starts), dtype=torch.bool)

    def solver(
        rows: Tensor, x: Tensor, penalty: Penalty, own: dict[str, Any], stalled: bool
    ) -> Run:
        part, settings = program.part(rows), {**inner_options(options), **own}
        kind = method or (method_after_a_stall(x, settings) if stalled else None)
        if part.box is not None:
            sides = part.box.low, part.box.high
            settings["bounds"] = tuple(s.expand_as(x).reshape(-1, *part.shape) for s in sides)
        with torch.no_grad():
            points = x.view(-1, *part.shape)
            study = multistart(lagrangian, points, kind, each=(*part.each, *penalty), **settings)
        if not names:
            batched.fill_(study._run_as == "batch")
        names.append(study.method)
        status = rows.new_tensor([int(CODES[status]) for status in study.status])
        counts = torch.stack([getattr(study, counter) for counter in COUNTERS], dim=1)
        return Run(study.x.reshape(x.shape).to(x), status, counts.to(rows))

    end = solve(program, starts.reshape(len(starts), -1), solver, limits)
    multipliers = program.constraints.split(program.sign * end.multipliers)
    table = {
        "start": torch.arange(len(starts)),
        "x": end.x,
        "loss": program.sign * end.values[:, 0].cpu().double(),
        "grad_norm": torch.linalg.vector_norm(end.gradient, dim=1).cpu().double(),
        "status": end.status,
        BATCHED: batched,
        VIOLATION: largest(program.constraints.excess(end.values[:, 1:])).cpu().double(),
        **dict(zip(COUNTERS, end.counts.unbind(1), strict=True)),
        **{f"{MULTIPLIERS} {number}": part for number, part in enumerate(multipliers)},
    }
    # A study that ends before its first run has only the size of a start to choose a method by.
    default = DEFAULTS[names[0]] if names and not method else choose_method(None, end.x, options)
    return {key: column.cpu() for key, column in table.items()}, method or default


def add_graph(study: Study, program: Program, starts: Tensor, each: Any, bounds: Any) -> None:
    """Make ``study.x`` differentiable, if the program reads a tensor that requires grad.

    ``each`` and ``bounds`` are as the user gave them, since the program holds detached ones.
    """
    given = each if isinstance(each, tuple) else (each,) * len(program.each)
    rows = [
        theirs.to(ours) if isinstance(theirs, Tensor) and theirs.requires_grad else ours
        for theirs, ours in zip(map(refuse_tangent, given), program.each, strict=True)
    ]
    program = replace(program, each=tuple(rows))
    variable_bounds = [side for side in tensors_in(bounds) if side.requires_grad]
    x = study.x.to(starts.device).reshape(len(starts), -1)
    needed = any(data.requires_grad for data in rows) or program.constraints.limits_need_grad
    # The starts of a batch all run the same code, but in a loop each may take a branch of its own.
    asked = [study._best_row()] if study._run_as == "batch" else range(len(x))
    if needed or variable_bounds or any(_reads_a_variable(program, x, row) for row in asked):
        multipliers = [program.sign * part.reshape(len(x), -1).to(x) for part in study.multipliers]
        joined = torch.cat([x[:, :0], *multipliers], dim=1)
        x = differentiable(program, starts, x, study.status, joined, variable_bounds)
        study.x = x.view(starts.shape).cpu()


def _reads_a_variable(program: Program, x: Tensor, row: int) -> bool:
    """Return whether a call at this row of ``x`` reads another tensor that requires grad."""
    leaf = x[row : row + 1].clone().requires_grad_()
    values = program.part(torch.tensor([row], device=x.device)).values(leaf)
    refuse_tangent(values)
    return values.requires_grad and any(found is not leaf for found in leaves([values]))
