"""The error after a fixed time, on networks of 1,000 to 200,000 weights, against the peers."""

import argparse
import importlib
import json
import math
import sys
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median
from typing import Any

import torch

if not __package__:  # run as a file
    sys.path[0] = str(Path(__file__).resolve().parent.parent.parent)

from experiments.benchmarks import PAPER
from experiments.benchmarks.budget import Budget, Trace, closure_seconds
from experiments.benchmarks.meter import Finished, threads
from experiments.common.arguments import integer
from experiments.common.command import launch
from experiments.common.report import Report, Subject, progress

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # the peers use deprecated parts of torch
    from experiments.benchmarks.wide_sides import SIDES, Side, climb, size_of

_PILOT_SHARE = 1 / 6
_UNLEARNED = 0.9  # an error that a network of zeros all but has
_PILOT_SEED = 2**31  # a start that is not timed


@dataclass(frozen=True)
class Task:
    source: str  # a class in experiments.networks, which is imported only when it runs
    closures: float  # the time of a run

    def build(self, seed: int) -> Any:
        module, name = self.source.split(".")
        kind = getattr(importlib.import_module(f"experiments.networks.{module}"), name)
        torch.manual_seed(seed)
        return kind()


TASKS = {
    "reaction": Task("wide.Reaction", 400),
    "burgers-deep": Task("wide.DeepBurgers", 400),
    "burgers-wide": Task("wide.WideBurgers", 700),
    "six-inputs": Task("wide.SixInputs", 250),
    "helmholtz": Task("wide.WideHelmholtz", 250),
    "helmholtz-huge": Task("wide.HugeHelmholtz", 150),
    "picture": Task("wide.Picture", 250),
    "antiderivative": Task("wide.Antiderivative", 15000),
    "flow": Task("in_deepxde.Kovasznay", 250),
    "inverse": Task("in_deepxde.InverseDiffusion", 800),
    "operator": Task("in_deepxde.PoissonOperator", 150),
}

Run = dict[str, Any]


SHORT = "--tasks reaction antiderivative --starts 1"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--tasks", nargs="+", choices=TASKS, help="default: all")
    names = [side.name for side in SIDES]
    parser.add_argument("--sides", nargs="+", choices=names, default=names, metavar="NAME")
    parser.add_argument("--starts", type=integer(1), default=3, help="default: 3")
    parser.add_argument(
        "--resume", action="store_true", help="keep the runs that --out holds, and add the rest"
    )


def train(task: Task, side: Side, seed: int, unit: float, *rate: float) -> tuple[Any, Trace]:
    budget = Budget(problem := task.build(seed), task.closures, unit)
    with warnings.catch_warnings(), suppress(Finished):
        warnings.simplefilter("ignore")
        side.train(budget, *rate)
    return problem, budget.finish()


def best_rate(task: Task, side: Side, unit: float) -> float:
    """Return the rate whose short run ends at the lowest loss."""
    pilot = replace(task, closures=_PILOT_SHARE * task.closures)
    return climb(lambda rate: train(pilot, side, _PILOT_SEED, unit, rate)[0].loss().item())


def _unit(name: str, task: Task, earlier: list[Run]) -> float:
    """The seconds of a closure. It is timed once, so that all runs of a task get the same time."""
    units = [run["unit"] for run in earlier if run["task"] == name]
    return units[0] if units else closure_seconds(task.build(0), min(task.closures / 50, 3))


def _one_run(name: str, task: Task, side: Side, seed: int, unit: float, earlier: list[Run]) -> Run:
    rates = [run["rate"] for run in earlier if (run["task"], run["side"]) == (name, side.name)]
    rate = [] if not side.tuned else rates[0] if rates else [best_rate(task, side, unit)]
    trace = train(task, side, seed, unit, *rate)[1]
    return {
        "task": name,
        "side": side.name,
        "seed": seed,
        "rate": rate,
        "unit": unit,
        "trace": trace,
    }


def run(args: argparse.Namespace, report: Report) -> None:
    tasks = {name: TASKS[name] for name in args.tasks or (["reaction"] if args.quick else TASKS)}
    if args.quick:
        tasks = {name: replace(task, closures=6) for name, task in tasks.items()}
    log = args.out.expanduser() / "benchmark-wide-runs.jsonl"
    if not (args.resume and log.exists()):
        log.write_text("")
    runs: list[Run] = [json.loads(line) for line in log.read_text().splitlines()]
    done = {(run["task"], run["side"], run["seed"]) for run in runs}
    seeds = range(args.seed, args.seed + (1 if args.quick else args.starts))
    with threads(1):
        for seed, name in progress([(seed, name) for seed in seeds for name in tasks], "tasks"):
            task, problem = tasks[name], tasks[name].build(seed)
            wanted = [s for s in SIDES if s.name in args.sides and (name, s.name, seed) not in done]
            for side in (side for side in wanted if side.fits(problem)):
                runs.append(_one_run(name, task, side, seed, _unit(name, task, runs), runs))
                with log.open("a") as file:
                    print(json.dumps(runs[-1]), file=file)
    _show(tasks, runs, report)


def _error(runs: list[Run]) -> float:
    return median(run["trace"][-1][1] for run in runs)


def _time_to(error: float, runs: list[Run]) -> float:
    return median(next((t for t, e in run["trace"] if e <= error), math.inf) for run in runs)


def standing(task: Task, runs: dict[Side, list[Run]]) -> dict[str, object]:
    """Each side's median error, and how much sooner our first side has the best peer's."""
    row: dict[str, object] = {side.name: float(f"{_error(own):.2g}") for side, own in runs.items()}
    peers = [side for side in runs if not side.ours]
    if peers and SIDES[0] in runs:
        best = min(peers, key=lambda side: _error(runs[side]))
        error = _error(runs[best])
        theirs, ours = (
            min(_time_to(error, runs[best]), task.closures),
            _time_to(error, runs[SIDES[0]]),
        )
        if error < _UNLEARNED:
            row["best peer"], row["× as fast"] = best.name, float(f"{theirs / max(ours, 1):.2g}")
    return row


def _show(tasks: dict[str, Task], runs: list[Run], report: Report) -> None:
    subject = Subject(PAPER, ", ".join(tasks), "the least error in the time given", "generated")
    rows = []
    for name, task in tasks.items():
        own = {s: [r for r in runs if (r["task"], r["side"]) == (name, s.name)] for s in SIDES}
        own = {side: some for side, some in own.items() if some}
        size, starts = size_of(task.build(0)), min(map(len, own.values()), default=0)
        unit = median([run["unit"] for some in own.values() for run in some] or [math.nan])
        row = {"task": name, "weights": size, "closures": task.closures, "starts": starts}
        rows.append({**row, "seconds": float(f"{unit * task.closures:.2g}"), **standing(task, own)})
        with report.figure(name, replace(subject, task=f"{name}, {size} weights")) as figure:
            ax = figure.subplots()
            for side, some in own.items():
                middle = sorted(some, key=lambda run: _error([run]))[len(some) // 2]
                style = "-" if side.ours else "--"
                times, errors = zip(*middle["trace"], strict=True)
                ax.semilogy([unit * t for t in times], errors, style, label=side.name)
            ax.set(xlabel="seconds, on one thread", ylabel="relative error of the median start")
            if own:
                ax.legend(title="solid: torch-newtonopt", fontsize="small")
    report.table("errors", "Median errors at equal time", subject, rows)


if __name__ == "__main__":
    sys.exit(launch("benchmark-wide", run, add_arguments))
