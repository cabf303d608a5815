"""The error on unseen data after equal time on small batches, against tuned peers.

The peers have a schedule, and a rate that is tuned for each task. KroneckerAdam has its defaults.
"""

import argparse
import math
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from statistics import median

import torch
from joblib import Parallel, delayed

if not __package__:  # run as a file
    sys.path[0] = str(Path(__file__).resolve().parent.parent.parent)

from experiments.benchmarks import PAPER
from experiments.benchmarks.meter import threads
from experiments.common.arguments import integer
from experiments.common.command import launch
from experiments.common.report import Report, Subject, progress
from experiments.networks import batched

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # the peers use deprecated parts of torch
    from experiments.benchmarks.batch_runs import Curve, Runs, Task
    from experiments.benchmarks.batch_sides import ADAMW, OPEN_ENDED, PEERS, SIDES, Side

TASKS = {
    "smooth": Task(batched.Smooth, 2500, settled=True),
    "photograph": Task(batched.Photograph, 1500, settled=True),
    "table": Task(batched.Table, 1500, settled=True),
    "convolutions": Task(batched.ConvolvedDigits, 400, settled=True),
    "text": Task(batched.Text, 600, settled=True),
    "wide": Task(batched.WideSmooth, 1000),
    "noisy": Task(batched.Noisy, 2000),
    "burgers": Task(batched.Burgers, 2000),
    "digits": Task(batched.Digits, 1200),
    "autoencoder": Task(batched.Autoencoder, 1000),
}
_TURNS = 7  # in which a side is timed against AdamW
_QUICK_STEPS = 100

Curves = dict[Side, list[Curve]]


SHORT = "--tasks smooth"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--tasks", nargs="+", choices=TASKS, help="default: all")
    parser.add_argument("--starts", type=integer(1), default=3, help="default: 3")
    parser.add_argument(
        "--jobs", type=integer(1), default=1, help="processes, once the timing is done (default: 1)"
    )
    parser.add_argument(
        "--resume", action="store_true", help="keep the runs that --out holds, and add the rest"
    )


def _all_curves(runs: Runs) -> tuple[list[list[Curve]], list[float], dict[str, float]]:
    """Return the curves of every side, the best rate of every peer, and our shorter runs."""
    with threads(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        curves, rates = [runs.curves(side) for side in SIDES], [runs.best_rate(s) for s in PEERS]
        return curves, rates, {f"total_steps for {k}/3": runs.error_in(k / 3) for k in (1, 2)}


def run(args: argparse.Namespace, report: Report) -> None:
    if not hasattr(torch.optim, "Muon"):
        sys.exit(f"error: the peer Muon needs torch 2.9 or later, and this is {torch.__version__}")
    names = args.tasks or (["smooth"] if args.quick else list(TASKS))
    seeds = range(args.seed, args.seed + (1 if args.quick else args.starts))
    timed = []
    for name in progress(names, "timing"):
        task = replace(TASKS[name], adamw_steps=_QUICK_STEPS) if args.quick else TASKS[name]
        log = args.out.expanduser() / f"benchmark-batches-{name}{'-quick' * args.quick}.json"
        if not args.resume:
            log.unlink(missing_ok=True)
        timed.append(runs := Runs(task, log, seeds, 1 if args.quick else _TURNS))
        with threads(1):
            for side in SIDES:
                runs.cost(side)
    found = Parallel(args.jobs)(delayed(_all_curves)(runs) for runs in timed)
    curves = [dict(zip(SIDES, own, strict=True)) for own, *_ in found]

    subject = Subject(PAPER, ", ".join(names), "the error on unseen data", "see each task")
    rows = [
        {"task": name, **standing(own), **shorter}
        for name, own, (*_, shorter) in zip(names, curves, found, strict=True)
    ]
    note = "A time is the share of the peer's that KroneckerAdam needs for the peer's final error."
    report.table("errors", "Median errors at equal time", subject, rows, note)
    rows = [_set_up(*each) for each in zip(names, timed, (f[1] for f in found), strict=True)]
    report.table("set-up", "Sizes, costs in steps of AdamW, and tuned rates", subject, rows)
    _plot(dict(zip(names, curves, strict=True)), timed, subject, report)


def median_curve(curves: list[Curve]) -> Curve:
    """Return the median error of the starts at each reading."""
    return [(at[0][0], median(error for _, error in at)) for at in zip(*curves, strict=False)]


def time_to(error: float, curve: Curve) -> float:
    """Return the time from which a curve stays at or below ``error``. A lucky dip is ignored."""
    time = math.inf
    for share, own in reversed(curve):
        if own > error:
            break
        time = share
    return time


def standing(curves: Curves) -> dict[str, object]:
    """Return each side's final error with its range, and our times to the peers' errors."""
    middle = {side: median_curve(own) for side, own in curves.items()}
    row: dict[str, object] = {}
    for side, own in curves.items():
        ends = sorted(curve[-1][1] for curve in own)
        row[side.name] = f"{median(ends):.3g} ({ends[0]:.3g} to {ends[-1]:.3g})"
    best = min(PEERS, key=lambda side: middle[side][-1][1])
    for name, peer in (("time to AdamW's", ADAMW), ("time to the best peer's", best)):
        error = middle[peer][-1][1]
        row[name] = round(time_to(error, middle[OPEN_ENDED]) / time_to(error, middle[peer]), 2)
    return row


def _set_up(name: str, runs: Runs, rates: list[float]) -> dict[str, object]:
    task = runs.task
    return {
        "task": name,
        "defaults chosen on it": "yes" if task.settled else "no",
        "weights": sum(p.numel() for p in task.build(0).parameters()),
        "seconds": round(task.adamw_steps * runs.cost(ADAMW).seconds, 1),
        **{f"cost: {s.name}": round(runs.cost(s).step, 2) for s in (OPEN_ENDED, *PEERS[1:])},
        **{f"rate: {side.name}": rate for side, rate in zip(PEERS, rates, strict=True)},
    }


def _plot(curves: dict[str, Curves], timed: list[Runs], subject: Subject, report: Report) -> None:
    columns = min(len(curves), 5)
    lines = math.ceil(len(curves) / columns)
    with report.figure("errors", subject, (3 * columns + 2, 2.8 * lines + 1)) as figure:
        for place, ((name, own), runs) in enumerate(zip(curves.items(), timed, strict=True), 1):
            ax = figure.add_subplot(lines, columns, place)
            seconds = runs.task.adamw_steps * runs.cost(ADAMW).seconds
            for side, starts in own.items():
                shares, errors = zip(*median_curve(starts), strict=True)
                style = "--" if side.tuned else "-"
                ax.semilogy([seconds * s for s in shares], errors, style, label=side.name)
            ax.set(title=name, xlabel="seconds, on one thread")
        figure.supylabel("median error on unseen data")
        figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=len(SIDES))


if __name__ == "__main__":
    sys.exit(launch("benchmark-batches", run, add_arguments))
