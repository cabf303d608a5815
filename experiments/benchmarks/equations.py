"""The error on the hard equations in a fixed time, with new points for each step."""

import argparse
import math
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median

import torch

if not __package__:  # run as a file
    sys.path[0] = str(Path(__file__).resolve().parent.parent.parent)

import torch_newtonopt as no
from experiments.benchmarks import PAPER
from experiments.benchmarks.budget import Budget, Trace
from experiments.benchmarks.meter import Finished, threads
from experiments.common.arguments import integer
from experiments.common.command import launch
from experiments.common.report import Report, Subject, progress
from experiments.networks import equations, recipes
from experiments.networks.equations import HardEquation

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # the peers use deprecated parts of torch
    from experiments.benchmarks.wide_sides import climb, rate_share, soap

TASKS: dict[str, type[HardEquation]] = {
    "convection": equations.Convection,
    "wave": equations.Wave,
    "allen-cahn": equations.AllenCahn,
    "poisson": equations.TwoModePoisson,
    "inverse": equations.NoisyInverse,
    "helmholtz": equations.Helmholtz,
    "burgers": equations.Burgers,
    "wave-recipe": recipes.SineWave,
    "allen-cahn-recipe": recipes.ConstrainedAllenCahn,
}
_POINTS, _BATCH = 2000, 256  # for a step of LevenbergMarquardt, and for one of the other two
_PILOT_SHARE, _PILOT_SEED = 1 / 6, 2**31
_LOW_ERROR = 1e-3

SHORT = "--tasks convection --starts 1 --seconds 30"


def _levenberg_marquardt(budget: Budget, balance: bool) -> None:
    problem = budget.problem
    optimizer = no.LevenbergMarquardt(budget.params, max_iter=3, balance=balance)
    while True:
        problem.draw(_POINTS)
        optimizer.step(problem.loss)
        budget.note()


def _on_batches(budget: Budget, optimizer: torch.optim.Optimizer) -> None:
    """Train with a rate that warms up, and falls along a cosine to zero at the end of the time."""
    problem, rate = budget.problem, optimizer.param_groups[0]["lr"]
    while True:
        optimizer.param_groups[0]["lr"] = rate * rate_share(budget.used)
        problem.draw(_BATCH)
        optimizer.zero_grad()
        problem.loss().backward()
        optimizer.step()
        budget.note()


def _soap(budget: Budget, rate: float) -> None:
    _on_batches(budget, soap(budget.params, rate))


SIDES: dict[str, Callable[..., None]] = {
    "balanced": partial(_levenberg_marquardt, balance=True),
    "unbalanced": partial(_levenberg_marquardt, balance=False),
    "KroneckerAdam": lambda budget: _on_batches(budget, no.KroneckerAdam(budget.params)),
    "SOAP": _soap,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--sides", nargs="+", choices=SIDES, default=list(SIDES))
    parser.add_argument("--starts", type=integer(1), default=10, help="default: 10")
    parser.add_argument("--seconds", type=integer(1), default=60, help="of a run; default: 60")
    parser.add_argument("--goal", type=float, default=0.0, help="end a run below this error")


def train(
    task: str, side: Callable[[Budget], None], seed: int, seconds: float, goal: float
) -> Trace:
    torch.manual_seed(seed)
    budget = Budget(TASKS[task](), seconds, unit=1.0, goal=goal)
    with warnings.catch_warnings(), suppress(Finished):
        warnings.simplefilter("ignore")
        side(budget)
    return budget.finish()


def _tuned_soap(task: str, seconds: float) -> Callable[[Budget], None]:
    def error(rate: float) -> float:
        pilot = train(task, partial(_soap, rate=rate), _PILOT_SEED, _PILOT_SHARE * seconds, 0.0)
        return pilot[-1][1]

    return partial(_soap, rate=climb(error))


def _figures(traces: list[Trace]) -> dict[str, float]:
    errors = [trace[-1][1] for trace in traces]
    times = [next((t for t, e in trace if e <= _LOW_ERROR), math.inf) for trace in traces]
    figures = {
        "least error": min(errors),
        "median error": median(errors),
        "largest error": max(errors),
        f"median seconds to {_LOW_ERROR}": median(times),
    }
    return {key: float(f"{value:.2g}") for key, value in figures.items()}


def run(args: argparse.Namespace, report: Report) -> None:
    tasks, seconds = (args.tasks[:1], 0.2) if args.quick else (args.tasks, args.seconds)
    seeds = range(args.seed, args.seed + (1 if args.quick else args.starts))
    subject = Subject(PAPER, ", ".join(tasks), f"the error after {seconds} s", "generated")
    rows = []
    for task in progress(tasks, "tasks"):
        with threads(1), report.figure(task, replace(subject, task=task)) as figure:
            ax = figure.subplots()
            for name in args.sides:
                side = _tuned_soap(task, seconds) if name == "SOAP" else SIDES[name]
                traces = [train(task, side, seed, seconds, args.goal) for seed in seeds]
                rows.append({"task": task, "side": name, "starts": len(seeds), **_figures(traces)})
                ax.semilogy(*zip(*traces[0], strict=True), label=name)
            ax.set(xlabel="seconds, on one thread", ylabel="relative error of the first start")
            ax.legend()
    report.table("errors", "Relative errors on a grid that no run sees", subject, rows)


if __name__ == "__main__":
    sys.exit(launch("benchmark-equations", run, add_arguments))
