"""``minimize`` with constraints: the outer loop on one start, and the ``Result`` that it gives."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._constraints.iterate import Iterate, largest
from .._constraints.options import inner_options, outer_limits
from .._constraints.penalty import AugmentedLagrangian, Penalty
from .._constraints.program import Program
from .._constraints.rounds import Run, solve
from .._loop.progress_bar import bar_of_iterations
from .._optim.optimizer import Optimizer
from .._result import CODES, COUNTERS, STATUSES, Result, Status
from .choice import method_after_a_stall

# An ordinary run: it takes a loss, the start, the options, and a method for a user who named none.
Minimizer = Callable[
    [Callable[[Tensor], Tensor], Tensor, dict[str, Any], type[Optimizer] | None], Result
]


def minimize_constrained(
    program: Program,
    x0: Tensor,
    minimizer: Minimizer,
    options: Mapping[str, Any],
    restore: Callable[[Tensor], Any],
    callback: Callable[[Result], object] | None,
    history: bool,
    progress: bool,
) -> Result:
    """Return the result from ``x0``. ``restore`` gives a flat point the user's form.

    The callback, the history and the bar see the end of each round, where the multipliers are
    known.
    """
    began = time.perf_counter()
    limits, lagrangian = outer_limits(options), AugmentedLagrangian(program)
    last_run: Result | None = None
    records: list[Result] = []

    def solver(
        rows: Tensor, x: Tensor, penalty: Penalty, own: dict[str, Any], stalled: bool
    ) -> Run:
        nonlocal last_run
        data = [part[0] for part in penalty]
        settings = {**inner_options(options), **own}
        default = method_after_a_stall(x, settings) if stalled else None
        last_run = minimizer(lambda x: lagrangian(x, *data), x.view(x0.shape), settings, default)
        counts = [[getattr(last_run, name) for name in COUNTERS]]
        status = rows.new_tensor([int(CODES[last_run.status])])
        return Run(last_run.x.view(1, -1), status, rows.new_tensor(counts))

    def result_of(state: Iterate) -> Result:
        counts: dict[str, Any] = dict(zip(COUNTERS, state.counts[0].tolist(), strict=True))
        return Result(
            x=restore(state.x[0].clone()),
            loss=program.sign * float(state.values[0, 0]),
            grad_norm=float(torch.linalg.vector_norm(state.gradient)),
            status=STATUSES[int(state.status)],
            method=last_run.method if last_run else "",
            solver=last_run.solver if last_run else "",
            time=time.perf_counter() - began,
            multipliers=program.constraints.split(program.sign * state.multipliers[0]),
            violation=float(largest(program.constraints.excess(state.values[:, 1:]))),
            **counts,
        )

    def on_round(state: Iterate) -> None:
        if callback is not None and last_run is not None:
            try:
                callback(result_of(state))
            except StopIteration:
                state.end(state.has(Status.RUNNING), Status.STOPPED)
        if history:
            records.append(result_of(state))
        if advance is not None:
            advance(result_of(state))

    with bar_of_iterations("constrained", limits["max_iter"], progress) as advance:
        end = solve(program, x0.view(1, -1), solver, limits, on_round)
    return replace(result_of(end), history=tuple(records))
