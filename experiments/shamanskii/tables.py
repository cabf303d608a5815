"""Tables 1 and 2 of Lampariello and Sciandrone: how many Hessians does reuse save?"""

import argparse
import sys
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Any

import torch_newtonopt as no

if not __package__:  # run as a file
    sys.path[0] = str(Path(__file__).resolve().parent.parent.parent)

from experiments.common import functions
from experiments.common.command import launch
from experiments.common.report import Report, Subject, beside, fields, progress
from experiments.shamanskii import PAPER
from experiments.shamanskii.printed import figures
from experiments.shamanskii.readings import add_readings as add_arguments
from experiments.shamanskii.readings import reading, reading_note

FUNCTIONS: dict[str, Callable[[int], functions.Problem]] = {
    "Rosenbrock": functions.rosenbrock,
    "variably dimensioned": functions.variably_dimensioned,
    "Oren": functions.oren,
    "trigonometric": functions.trigonometric,
    "penalty I": functions.penalty_1,
}
VARIANTS: dict[str, dict[str, Any]] = {
    "period 1": {"period": 1},
    "period 3": {"period": 3, "adaptive": False},
    "adaptive 10": {"period": 10, "adaptive": True},
}
# Both limits are above the paper's longest run: 3360 iterations on Rosenbrock, 1171 elsewhere.
ROSENBROCK_LIMIT, LIMIT = 6000, 1200
SUBJECT = Subject(PAPER, "test functions from their standard starts", "a gradient norm of 1e-6")


def solve(name: str, n: int, variant: str, **changes: Any) -> no.Result:
    """One run with the paper's settings."""
    limit = ROSENBROCK_LIMIT if name == "Rosenbrock" else LIMIT
    options: dict[str, Any] = {**no.Shamanskii.PAPER, **VARIANTS[variant], "max_iter": limit}
    return no.minimize(*FUNCTIONS[name](n), no.Shamanskii, **options | changes)


def run(args: argparse.Namespace, report: Report) -> None:
    names = [name for name in FUNCTIONS if not (args.quick and name == "Rosenbrock")]
    sizes = [100] if args.quick else [100, 200, 400]
    rows = []
    for name, n, variant in progress(list(product(names, sizes, VARIANTS)), "runs"):
        result = solve(name, n, variant, **reading(args))
        ours = fields(result, "n_loss", "n_grad", "n_hessian", "loss", "grad_norm")
        labels = {"function": name, "n": n, "variant": variant}
        rows.append(beside(labels | ours, figures(name, n, variant)))
    note = f"Iteration limit: {ROSENBROCK_LIMIT} on Rosenbrock, {LIMIT} elsewhere. "
    note += reading_note(args)
    report.table("tables-1-2", "Tables 1 and 2: test functions", SUBJECT, rows, note)
    _plot(report, rows)


def _plot(report: Report, rows: list[dict[str, object]]) -> None:
    cases = [f"{row['function']}, {row['n']}" for row in rows[:: len(VARIANTS)]]
    with report.figure("hessians", SUBJECT, (8, 2.6 + 0.4 * len(cases))) as figure:
        axes = figure.subplots()
        for i, variant in enumerate(VARIANTS):
            own: list[Any] = [row for row in rows if row["variant"] == variant]
            places = [case + 0.27 * (i - 1) for case in range(len(cases))]
            hatches = ["" if row["status"] == no.Status.CONVERGED else "////" for row in own]
            counts = [row["n_hessian"] for row in own]
            axes.barh(places, counts, 0.27, hatch=hatches, label=variant)
            printed = [row["paper n_hessian"] for row in own]
            axes.plot(printed, places, "k.", label=None if i else "paper")
        axes.set_yticks(range(len(cases)), cases)
        axes.set(xscale="log", xlim=(1, None), xlabel="Hessians (hatched: did not converge)")
        axes.invert_yaxis()
        figure.legend(loc="outside lower center", ncols=4)


if __name__ == "__main__":
    sys.exit(launch("shamanskii", run, add_arguments))
