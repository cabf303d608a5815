"""Time to a low loss or error: our optimizers at their defaults against the peers."""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

if not __package__:  # run as a file
    sys.path[0] = str(Path(__file__).resolve().parent.parent.parent)

from experiments.benchmarks import PAPER
from experiments.benchmarks.meter import threads
from experiments.benchmarks.race import Runs, race
from experiments.benchmarks.sides import SIDES, Side
from experiments.benchmarks.standings import plot, side_row, summary_rows
from experiments.benchmarks.tasks import TASKS, Task
from experiments.common.arguments import add_download, integer, proben1_path
from experiments.common.command import launch
from experiments.common.report import Report, Subject
from experiments.networks.pointwise import Pointwise
from experiments.networks.rbf import NODES

_DENSE_LIMIT = 5000
_NOTE = "Medians over the starts, failures included. A ratio is followed by its range."


SHORT = (
    "--tasks building poisson --starts 3 --skip compiled "
    "--sides LevenbergMarquardt Broyden 'torch LBFGS' 'scipy BFGS' 'torchmin bfgs'"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--tasks", nargs="+", choices=TASKS, help="default: all")
    for flag, which in (("--sides", "only"), ("--skip", "no")):
        text = f"{which} names that hold one of these"
        parser.add_argument(flag, nargs="+", metavar="TEXT", default=[], help=text)
    parser.add_argument("--starts", type=integer(1), help="default: 5, or 3 for the long tasks")
    parser.add_argument("--threads", type=integer(1), default=1, help="for every side (default: 1)")
    add_download(parser)


def run(args: argparse.Namespace, report: Report) -> None:
    names = args.tasks or (["poisson"] if args.quick else list(TASKS))
    sides = [s for s in SIDES if not args.sides or any(text in s.name for text in args.sides)]
    sides = [s for s in sides if not any(text in s.name for text in args.skip)]
    if not sides:
        known = ", ".join(side.name for side in SIDES)
        sys.exit(f"error: --sides and --skip leave none of: {known}")
    path = proben1_path(args)
    summary, data = [], f"generated, or from {path or 'the shipped tables'}"
    with threads(args.threads):
        tasks = {
            name: TASKS[name](path if name in NODES else args.data, args.quick) for name in names
        }
        for name, task in tasks.items():
            if args.quick:
                task = replace(task, seconds=0.15, loose=1e4 * task.loose, target=1e4 * task.target)
            seeds = range(args.seed, args.seed + (1 if args.quick else args.starts or task.starts))
            able = [side for side in _able(task, sides) if not (side.compiled and args.quick)]
            runs = race(name, task, able, seeds)
            _show(name, task, runs, data, report)
            summary += summary_rows(name, task, runs)
    subject = Subject(PAPER, ", ".join(names), "each task's own", data)
    report.table("summary", "How many times as fast the guide's method is", subject, summary, _NOTE)


def _size(task: Task) -> int:
    return sum(p.numel() for p in task.build(0).parameters())


def _able(task: Task, sides: list[Side]) -> list[Side]:
    small, residuals = _size(task) <= _DENSE_LIMIT, isinstance(task.build(0), Pointwise)
    return [s for s in sides if (small or not s.dense) and (residuals or not s.residuals)]


def _show(name: str, task: Task, runs: Runs, data: str, report: Report) -> None:
    target = f"{task.measure} {task.loose:.9g} (loose) and {task.target:.9g} (tight)"
    subject, title = Subject(PAPER, name, target, data), f"{name}: n = {_size(task)}"
    for suffix, compiled in (("", False), ("-compiled", True)):
        if rows := [side_row(task, runs, side) for side in runs if side.compiled == compiled]:
            heading = f"{title}, within {task.seconds:g} s" + ", warm with compile=True" * compiled
            report.table(name + suffix, heading, subject, rows, _NOTE)
    with report.figure(name, subject, (7.5, 4.8)) as figure:
        plot(figure.subplots(), title, task, runs)


if __name__ == "__main__":
    sys.exit(launch("benchmark", run, add_arguments))
