"""Tables 1 to 5 and Figures 1 to 4 of Hendrata and Subramanian."""

import argparse
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch

import torch_newtonopt as no

if not __package__:  # run as a file
    sys.path[0] = str(Path(__file__).resolve().parent.parent.parent)

from experiments.common import functions
from experiments.common.command import launch
from experiments.common.report import Report, Subject, beside, fields, progress
from experiments.regularized_newton import PAPER
from experiments.regularized_newton.printed import ITERATES, ROSENBROCK

# The paper's algorithms 1.2, 1.3 and 1.5.
METHODS: dict[str, dict[str, Any]] = {
    "plain": {"shift": None, "line_search": None},
    "damped": {"shift": None},
    "shifted": {},
}
PROBLEMS = {
    1: ("six-hump camel", functions.six_hump_camel()),
    2: ("Goldstein-Price", functions.goldstein_price()),
    3: ("chained Rosenbrock", functions.rosenbrock(4, start=(0, -2, 5, 2))),
    4: ("Beale", functions.beale()),
    5: ("Branin", functions.branin()),
}
REMARK = functions.rosenbrock(start=(-1.5, 2))
LIMIT = 200


def solve(problem: functions.Problem, method: str) -> no.Result:
    """One run with the paper's settings."""
    options: dict[str, Any] = {**no.RegularizedNewton.PAPER, **METHODS[method], "max_iter": LIMIT}
    return no.minimize(*problem, no.RegularizedNewton, history=True, **options)


def _subject(task: str) -> Subject:
    return Subject(PAPER, task, f"a gradient norm of {no.RegularizedNewton.PAPER['grad_tol']:g}")


def iterate(result: no.Result, k: int) -> no.Result:
    """Iterate ``k``, or the last one of a run that stopped earlier."""
    return result.history[min(k, result.n_iter)]


def run(args: argparse.Namespace, report: Report) -> None:
    results = {
        (table, method): solve(PROBLEMS[table][1], method)
        for table, method in progress(ITERATES, "runs")
    }
    outcomes = []
    for table, (name, problem) in PROBLEMS.items():
        own = {method: result for (number, method), result in results.items() if number == table}
        rows = []
        for method, result in own.items():
            rows += [_row(method, result, k, *text) for k, text in ITERATES[table, method].items()]
            labels = {"function": name, "method": method, "point": _point(result.x.tolist(), 4)}
            outcomes.append(labels | fields(result, "n_iter", "loss", "grad_norm"))
        note = "Where a run stopped before the paper's iteration, its last one is shown."
        report.table(
            f"table-{table}", f"Table {table}: {name}", _subject(f"the {name} function"), rows, note
        )
        if len(problem.start) == 2:
            _plot(report, name, problem, own, 60 if args.quick else 300)
    note = "A run also converges at a saddle, as the damped method does on the camel."
    report.table("outcomes", "Where each run ends", _subject("five test functions"), outcomes, note)

    rows = [
        beside({"method": method} | fields(solve(REMARK, method), "n_iter"), {"n_iter": printed})
        for method, printed in ROSENBROCK.items()
    ]
    report.table(
        "remark", "Remark: Rosenbrock from (-1.5, 2)", _subject("the Rosenbrock function"), rows
    )


def _point(values: Iterable[float], decimals: int) -> str:
    rounded = (round(value, decimals) + 0.0 for value in values)  # the sum turns −0 into 0
    return f"({', '.join(f'{value:.{decimals}f}' for value in rounded)})"


def _row(method: str, result: no.Result, k: int, point: str, norm: str) -> dict[str, object]:
    step = iterate(result, k)
    decimals = len(point.rpartition(".")[2])
    ours = {
        "method": method,
        "iteration": step.n_iter,
        "point": _point(step.x.tolist(), decimals),
        "grad_norm": step.grad_norm,
    }
    return beside(ours, {"iteration": k, "point": f"({point})", "grad_norm": float(norm)})


def _plot(
    report: Report, name: str, problem: functions.Problem, results: dict[str, no.Result], side: int
) -> None:
    paths = {
        method: torch.stack([step.x for step in result.history])
        for method, result in results.items()
    }
    low, high = torch.cat(list(paths.values())).aminmax(dim=0)
    margin = 0.3 * (high - low).max()
    xs, ys = (
        torch.linspace(a, b, side, dtype=torch.float64)
        for a, b in zip(low - margin, high + margin, strict=True)
    )
    losses = torch.vmap(problem.fn)(torch.cartesian_prod(xs, ys))
    # Quantiles spread the lines evenly, also where the loss spans many orders of magnitude.
    levels = losses.quantile(torch.linspace(0.05, 0.98, 24, dtype=torch.float64) ** 2).unique()
    with report.figure(
        name.lower().replace(" ", "-"), _subject(f"the {name} function"), (6.4, 5.8)
    ) as figure:
        axes = figure.subplots()
        grid = losses.view(side, side).T
        axes.contour(xs, ys, grid, levels.tolist(), colors="0.7", linewidths=0.6, linestyles="-")
        for method, path in paths.items():
            label = f"{method} Newton: {results[method].status} at iteration {len(path) - 1}"
            colour = f"C{list(METHODS).index(method)}"
            axes.plot(*path.T.tolist(), ".-", color=colour, label=label)
            axes.plot(*path[-1].tolist(), "*", color=colour, markersize=13)
        axes.plot(*problem.start.tolist(), "ks", label="start")
        axes.set(title=name, xlabel="x", ylabel="y")
        figure.legend(loc="outside lower center", ncols=2)


if __name__ == "__main__":
    sys.exit(launch("regularized-newton", run))
