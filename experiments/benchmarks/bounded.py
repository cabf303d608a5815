"""Bounds: the minima and the evaluations of SciPy's L-BFGS-B and ``least_squares``, and ours."""

import argparse
import math
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor
from torch.autograd.functional import jacobian

import torch_newtonopt as no

if not __package__:  # run as a file
    sys.path[0] = str(Path(__file__).resolve().parent.parent.parent)

from experiments.benchmarks import PAPER, boxes, curves
from experiments.benchmarks.boxes import Bounded
from experiments.benchmarks.meter import MANY, threads
from experiments.common.arguments import integer
from experiments.common.command import launch
from experiments.common.report import Report, Subject, progress

METHODS = (no.LBFGS, no.Broyden, no.Shamanskii, no.RegularizedNewton, no.TruncatedNewton)
GAP = 1e-8  # a run has reached a minimum within this share of the fall from the start
Losses = list[tuple[float, float]]  # the time and the loss of each evaluation


class Race(NamedTuple):
    evaluations: float
    seconds: float


def logged(problem: Bounded, solve: Callable[[Bounded], object]) -> Losses:
    def fn(x: Tensor) -> Tensor:
        loss = problem.fn(x)
        losses.append((perf_counter() - began, loss.item()))
        return loss

    losses: Losses = []
    began = perf_counter()
    solve(problem._replace(fn=fn))
    return losses


def _ours(method: Any, problem: Bounded) -> no.Result:
    return no.minimize(problem.fn, problem.start, method, bounds=(problem.low, problem.high))


def _limits(problem: Bounded) -> scipy.optimize.Bounds:
    return scipy.optimize.Bounds(problem.low.flatten().numpy(), problem.high.flatten().numpy())


def l_bfgs_b(problem: Bounded) -> None:
    """Its tolerances are off, as it is compared at equal losses."""

    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        w = torch.from_numpy(x).requires_grad_()
        loss = problem.fn(w.view(problem.start.shape))
        return loss.item(), torch.autograd.grad(loss, w)[0].numpy()

    scipy.optimize.minimize(
        value_and_gradient,
        problem.start.clamp(problem.low, problem.high).flatten().numpy(),
        method="L-BFGS-B",
        jac=True,
        bounds=_limits(problem),
        options={"ftol": 0, "gtol": 0, "maxiter": 1000, "maxfun": MANY},
    )


def least_squares(problem: Bounded) -> float:
    residuals = problem.residuals
    assert residuals is not None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = scipy.optimize.least_squares(
            lambda x: residuals(torch.from_numpy(x)).numpy(),
            problem.start.clamp(problem.low, problem.high).numpy(),
            lambda x: jacobian(residuals, torch.from_numpy(x), vectorize=True).numpy(),
            bounds=_limits(problem),
            x_scale="jac",
            max_nfev=2000,
            **dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15),
        )
    return 2 * result.cost


def race(problem: Bounded, methods: tuple[Any, ...]) -> dict[str, Race]:
    """What each side spends until it is within ``GAP`` of L-BFGS-B's minimum."""
    runs = {"L-BFGS-B": logged(problem, l_bfgs_b)}
    runs.update({m.__name__: logged(problem, partial(_ours, m)) for m in methods})
    first, least = runs["L-BFGS-B"][0][1], min(loss for _, loss in runs["L-BFGS-B"])
    target, never = least + GAP * (first - least), Race(math.inf, math.inf)
    return {
        name: next((Race(k, t) for k, (t, loss) in enumerate(run, 1) if loss <= target), never)
        for name, run in runs.items()
    }


def _minima(args: argparse.Namespace) -> list[dict[str, Any]]:
    problems = boxes.hock_schittkowski()
    if not args.quick:
        problems["NNLS, random"] = boxes.non_negative(300, 200, args.seed)
        problems["NNLS, blur"] = boxes.non_negative(200, 100, args.seed, width=3)
        problems["obstacle"] = boxes.obstacle(25)
    rows: list[dict[str, Any]] = [
        {"problem": name, **{k: r.evaluations for k, r in race(problems[name], METHODS).items()}}
        for name in progress(problems, "problems")
    ]
    return [*rows, {"problem": "all", **{k: sum(row[k] for row in rows) for k in [*rows[0]][1:]}}]


def _image(args: argparse.Namespace) -> list[dict[str, Any]]:
    side, count = (16, 1) if args.quick else (512, args.pictures)
    races = [race(boxes.deblurring(side, args.seed + k), (no.LBFGS,)) for k in range(count)]
    return [
        {"side": name, **{f: median(getattr(r[name], f) for r in races) for f in Race._fields}}
        for name in races[0]
    ]


def _fits(args: argparse.Namespace) -> list[dict[str, Any]]:
    seeds = range(args.seed, args.seed + (1 if args.quick else args.fits))
    groups = {name: [boxes.bounded_fit(name, seed) for seed in seeds] for name in curves.FAMILIES}
    groups["HS"] = [p for p in boxes.hock_schittkowski().values() if p.residuals]
    groups["NNLS"] = [boxes.non_negative(60, 30, seed, width=2 * (seed % 2)) for seed in seeds]
    rows = []
    for name in progress(groups, "fits"):
        ends = [(_ours(no.LevenbergMarquardt, p).loss, least_squares(p)) for p in groups[name]]
        lower, higher = (
            sum(end[k] < (1 - 1e-6) * end[1 - k] - 1e-20 for end in ends) for k in (0, 1)
        )
        same = len(ends) - lower - higher
        rows.append({"fits": name, "the same": same, "ours lower": lower, "ours higher": higher})
    return rows


SHORT = "--pictures 1 --fits 3"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--pictures", type=integer(1), default=3, help="to deblur (default: 3)")
    parser.add_argument("--fits", type=integer(1), default=10, help="of each family (default: 10)")


def run(args: argparse.Namespace, report: Report) -> None:
    target = f"L-BFGS-B's minimum, within {GAP:g} of the fall from the start"
    subject = Subject(PAPER, "problems with bounds", target, "generated")
    with threads(1):
        report.table("minima", "Evaluations", subject, minima := _minima(args))
        report.table("image", "Deblurring a picture: medians", subject, _image(args))
        fits = Subject(PAPER, "least squares with bounds", "each side's own end", "generated")
        report.table("fits", "LevenbergMarquardt's loss against least_squares'", fits, _fits(args))
    with report.figure("minima", subject) as figure:
        ax = figure.subplots()
        totals = {name: count for name, count in [*minima[-1].items()][1:] if count < math.inf}
        ax.barh(list(totals), list(totals.values()))
        ax.set(xlabel="evaluations on all problems")
        ax.invert_yaxis()


if __name__ == "__main__":
    sys.exit(launch("benchmark-bounds", run, add_arguments))
