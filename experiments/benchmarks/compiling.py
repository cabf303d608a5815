"""What ``compile=True`` costs at first, and what it saves in each iteration."""

import argparse
import copy
import multiprocessing
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any

import torch
from torch import Tensor

import torch_newtonopt as no

if not __package__:  # run as a file
    sys.path[0] = str(Path(__file__).resolve().parent.parent.parent)

from experiments.benchmarks import PAPER
from experiments.benchmarks.meter import threads
from experiments.benchmarks.tasks import TASKS
from experiments.common.command import launch
from experiments.common.report import Report, Subject, progress

# The iterations in a step.
STEPS = {"Broyden": 50, "TruncatedNewton": 10, "RegularizedNewton": 10, "LevenbergMarquardt": 10}
CASES = [
    *(("Broyden", task) for task in ("building", "heart", "poisson", "burgers", "regression")),
    *((method, "building") for method in list(STEPS)[1:]),
]
_TURNS = 15


def _stepper(method: str, name: str, compile: bool) -> Callable[[int], tuple[float, no.Result]]:
    """A function that times one step from a seed's start, always with the same optimizer."""
    task = TASKS[name](None, True)
    model = task.build(0)
    optimizer = getattr(no, method)(model.parameters(), max_iter=STEPS[method], compile=compile)
    empty = copy.deepcopy(optimizer.state_dict())

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = task.loss(model)
        loss.backward()
        return loss

    def step(seed: int) -> tuple[float, no.Result]:
        model.load_state_dict(task.build(seed).state_dict())
        optimizer.load_state_dict(empty)
        began = perf_counter()
        optimizer.step(closure)
        return perf_counter() - began, optimizer.result

    return step


def _first_step(method: str, name: str, cache: str) -> float:
    """In a new process."""
    os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache
    torch.set_num_threads(1)
    return _stepper(method, name, True)(0)[0]


def _first_steps(method: str, name: str) -> list[float]:
    """With an empty cache on disk, and then with what that has left there."""
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as cache, context.Pool(1, maxtasksperchild=1) as pool:
        return [pool.apply(_first_step, (method, name, cache)) for _ in range(2)]


def _row(method: str, name: str, seeds: range, first: bool) -> dict[str, Any]:
    sides = [_stepper(method, name, compile) for compile in (False, True)]
    for step in sides:
        step(seeds[0])
    turns = [[step(seed) for step in sides] for seed in seeds]
    plain, warm = ([s / r.n_iter for s, r in side] for side in zip(*turns, strict=True))
    ratios = sorted(a / b for a, b in zip(plain, warm, strict=True))
    row: dict[str, Any] = {
        "method": method,
        "task": name,
        "plain ms": round(1e3 * median(plain), 3),
        "warm ms": round(1e3 * median(warm), 3),
        "ratio": round(median(ratios), 2),
        "quartiles": f"{ratios[len(ratios) // 4]:.2f} to {ratios[3 * len(ratios) // 4]:.2f}",
    }
    if first:
        saved = median(a / r.n_eval - b / q.n_eval for (a, r), (b, q) in turns)
        for label, seconds in zip(("cold", "cached"), _first_steps(method, name), strict=True):
            row[f"{label} s"] = round(seconds, 1)
            row[f"{label}: evaluations to pay"] = round(seconds / saved) if saved > 0 else "never"
    return row


SHORT = "--tasks heart poisson"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    tasks = sorted({task for _, task in CASES})
    parser.add_argument("--tasks", nargs="+", choices=tasks, default=tasks, help="default: all")


def run(args: argparse.Namespace, report: Report) -> None:
    seeds = range(args.seed, args.seed + (1 if args.quick else _TURNS))
    chosen = [(method, task) for method, task in CASES if task in args.tasks]
    with threads(1):
        cases = progress(chosen[:1] if args.quick else chosen, "cases")
        rows = [_row(*case, seeds, not args.quick) for case in cases]
    subject = Subject(
        PAPER, "steps with compile=True and without", "one step", "the shipped tables"
    )
    note = "The milliseconds are for an iteration, and the seconds for a process's first step."
    report.table("times", "What compile=True costs and saves", subject, rows, note)
    with report.figure("times", subject) as figure:
        ax = figure.subplots()
        ax.barh([f"{row['method']}: {row['task']}" for row in rows], [row["ratio"] for row in rows])
        ax.set(xlabel="plain ÷ warm time of an iteration")
        ax.invert_yaxis()


if __name__ == "__main__":
    sys.exit(launch("benchmark-compile", run, add_arguments))
