"""Time and peak memory against the number of parameters and of starts."""

import argparse
import math
import multiprocessing
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

import torch_newtonopt as no

if not __package__:  # run as a file
    sys.path[0] = str(Path(__file__).resolve().parent.parent.parent)

from experiments.benchmarks import PAPER, many_fits
from experiments.benchmarks.budget import closure_seconds
from experiments.benchmarks.meter import threads
from experiments.common import functions
from experiments.common.command import launch
from experiments.common.report import Report, Subject, progress
from experiments.networks import logistic
from experiments.networks.pointwise import Regression
from experiments.networks.wide import SixInputs

Row = dict[str, Any]
_STEPS, _EARLY, _LATE = 20, 8, 30


def _steps(n: int, seed: int) -> Row:
    """LkQN on a separable quadratic, whose own cost is taken out."""
    curvature = torch.logspace(0, 4, n, dtype=torch.float64)
    w = torch.ones(n, dtype=torch.float64, requires_grad=True)
    optimizer, inside = no.LkQN([w], max_iter=_STEPS), 0.0

    def closure() -> Tensor:
        nonlocal inside
        began = perf_counter()
        w.grad = curvature * w.detach()
        loss = 0.5 * w.grad @ w.detach()
        inside += perf_counter() - began
        return loss

    began = perf_counter()
    optimizer.step(closure)
    seconds = (perf_counter() - began - inside) / _STEPS
    state = sum(v.numel() for v in tree_leaves(dict(optimizer.state)) if isinstance(v, Tensor))
    return {"seconds": seconds, "state vectors": state / n}


def _truncated(n: int, seed: int) -> Row:
    problem, began = functions.separated_rosenbrock(n), perf_counter()
    result = no.minimize(*problem, no.TruncatedNewton, **no.TruncatedNewton.PAPER)
    return {"seconds": perf_counter() - began, "status": str(result.status)}


def _starts(count: int, seed: int) -> Row:
    task = logistic.load("xor")
    study = no.multistart(task.function, task.starts(count, seed), no.LBFGS, **task.criterion)
    return {"seconds": study.seconds, "successes": int(study.success.sum())}


def _fits(count: int, seed: int) -> Row:
    study = many_fits.fit_all(many_fits.spectra(count, seed))
    return {"seconds": study.seconds, "successes": int(study.success.sum())}


def _regression(count: int, seed: int) -> Regression:
    torch.manual_seed(seed)
    problem = Regression()
    problem.points = 2 * torch.rand(count, 2, dtype=torch.float64) - 1
    return problem


def _closures(count: int, seed: int) -> Row:
    problem, began = _regression(count, seed), perf_counter()
    for _ in range(5):
        problem.loss().backward()
    return {"seconds": (perf_counter() - began) / 5}


def _residuals(count: int, seed: int) -> Row:
    problem = _regression(count, seed)
    optimizer = no.LevenbergMarquardt(problem.parameters(), max_iter=5)
    began = perf_counter()
    optimizer.step(problem.loss)
    return {"seconds": (perf_counter() - began) / 5}


def _network(problem: SixInputs, steps: int) -> Row:
    """The closure comes first, since a peak never falls."""
    before = _peak_megabytes()
    unit = closure_seconds(problem, 0)
    own = _peak_megabytes() - before
    optimizer = no.LevenbergMarquardt(problem.parameters(), max_iter=steps)
    began = perf_counter()
    optimizer.step(problem.loss)
    seconds, peak = (perf_counter() - began) / steps, _peak_megabytes() - before
    ratios = {
        "time ÷ closure's": seconds / unit,
        "peak ÷ closure's": peak / own if own else math.nan,
    }
    return {"seconds": seconds, **ratios}


def _by_residuals(count: int, seed: int, steps: int = _EARLY) -> Row:
    torch.manual_seed(seed)
    return _network(SixInputs(count), steps if count > 1000 else 1)


def _by_weights(count: int, seed: int) -> Row:
    torch.manual_seed(seed)
    return _network(SixInputs(10**4 if count > 1000 else 100, math.isqrt(count // 2)), _EARLY)


CASES: dict[str, tuple[Callable[[int, int], Row], str, tuple[int, ...]]] = {
    "lkqn": (_steps, "LkQN, a step, by parameters", (10**5, 10**6, 10**7)),
    "truncated": (_truncated, "TruncatedNewton, a run, by parameters", (2000, 20000, 200000)),
    "starts": (_starts, "LBFGS on XOR, a study, by starts", (10**4, 3 * 10**4, 10**5)),
    "fits": (_fits, "LevenbergMarquardt with each=, by fits", (10**4, 10**5, 10**6)),
    "residuals": (
        _residuals,
        "LevenbergMarquardt, a step, by residuals",
        (10**4, 3 * 10**4, 10**5),
    ),
    "closures": (_closures, "Its closure alone, by residuals", (10**4, 3 * 10**4, 10**5)),
    "wide-residuals": (
        _by_residuals,
        "34,049 weights, a step, by residuals",
        (10**4, 3 * 10**4, 10**5),
    ),
    "wide-weights": (_by_weights, "10,000 residuals, a step, by weights", (20000, 60000, 200000)),
    "wide-late": (
        partial(_by_residuals, steps=_LATE),
        "The same 34,049, in a long run",
        (10**4, 3 * 10**4),
    ),
}


def _peak_megabytes() -> float:
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset / 1e6
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def _measure(case: Callable[[int, int], Row], seed: int, size: int) -> Row:
    with threads(1):
        case(10, seed)  # warm up
        before = _peak_megabytes()
        row = case(size, seed)
    return {
        "size": size,
        **row,
        "µs per unit": 1e6 * row["seconds"] / size,
        "added MB": round(_peak_megabytes() - before, 1),
        "process MB": round(_peak_megabytes()),
    }


SHORT = "--cases truncated starts residuals closures"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--cases", nargs="+", choices=CASES, default=list(CASES), help="default: all"
    )


def run(args: argparse.Namespace, report: Report) -> None:
    subject = Subject(PAPER, "growth with size", "time and memory that are linear in it")
    with report.figure("growth", subject, (3 + 3 * len(args.cases), 3.8)) as figure:
        panels = figure.subplots(1, len(args.cases), squeeze=False)[0]
        for ax, name in zip(panels, args.cases, strict=True):
            case, title, sizes = CASES[name]
            measure = partial(_measure, case, args.seed)
            if args.quick:
                rows = [measure(size // 1000 * 2) for size in sizes[:2]]
            else:  # a new process for each size, since a peak never falls
                with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
                    rows = [pool.apply(measure, (size,)) for size in progress(sizes, name)]
            report.table(name, title, subject, rows)
            ax.loglog([row["size"] for row in rows], [row["seconds"] for row in rows], "o-")
            ax.set(title=title, xlabel="size", ylabel="seconds")


if __name__ == "__main__":
    sys.exit(launch("benchmark-scaling", run, add_arguments))
