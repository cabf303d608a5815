"""Hard curve fits, and the Moré–Garbow–Hillstrom functions, to full accuracy."""

import argparse
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.optimize
import torch
from torch import Tensor
from torch.autograd.functional import hessian, jacobian

import torch_newtonopt as no

if not __package__:  # run as a file
    sys.path[0] = str(Path(__file__).resolve().parent.parent.parent)

from experiments.benchmarks import PAPER, curves
from experiments.common import functions
from experiments.common.arguments import integer
from experiments.common.command import launch
from experiments.common.functions import Problem
from experiments.common.report import Report, Subject, progress


@dataclass(frozen=True)
class Case:
    problem: Problem
    solved: Callable[[Tensor], bool]
    residuals: Callable[[Tensor], Tensor] | None = None


def fit(family: str, seed: int) -> Case:
    curve = curves.fit(family, seed)
    return Case(Problem(curve.loss, curve.start), curve.solved, curve.residuals)


def _standard(problem: Problem) -> Case:
    """Some have several minima, so any point counts whose gradient has all but vanished."""
    size = torch.func.grad(problem.fn)
    return Case(problem, lambda x: bool(size(x).norm() <= 1e-7))


def _standard_cases() -> list[Case]:
    problems = [
        functions.rosenbrock(),
        functions.beale(),
        functions.helical_valley(),
        functions.box(),
        functions.wood(),
        functions.powell_singular(),
        functions.separated_rosenbrock(10),
        functions.penalty_1(10),
        functions.variably_dimensioned(10),
        functions.trigonometric(10),
    ]
    # Moré, Garbow and Hillstrom also start from 10 and 100 times as far.
    return [_standard(Problem(fn, k * start)) for fn, start in problems for k in (1, 10, 100)]


def _ours(method: Any, case: Case) -> tuple[Tensor, bool]:
    """Where a solver ends, and whether it claims success."""
    result = no.minimize(*case.problem, method)
    return result.x, result.success


def _least_squares(options: dict[str, Any], case: Case) -> tuple[Tensor, bool]:
    residuals, start = case.residuals, case.problem.start
    assert residuals is not None
    with warnings.catch_warnings(), suppress(ValueError):
        warnings.simplefilter("ignore")
        result = scipy.optimize.least_squares(
            lambda x: residuals(torch.from_numpy(x)).double().numpy(),
            start.numpy(),
            lambda x: (
                jacobian(residuals, torch.from_numpy(x), vectorize=True, strategy="forward-mode")
                .double()
                .numpy()
            ),
            **options,
        )
        return torch.from_numpy(result.x), result.success
    return start, False


def _scipy(method: str, options: dict[str, float], case: Case) -> tuple[Tensor, bool]:
    problem, success = case.problem, False

    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        w = torch.from_numpy(x).requires_grad_()
        loss = problem.fn(w)
        return loss.item(), torch.autograd.grad(loss, w)[0].numpy()

    def matrix(x: np.ndarray) -> np.ndarray:
        return hessian(problem.fn, torch.from_numpy(x), vectorize=True).numpy()

    last = [problem.start.numpy()]
    # If SciPy fails, its last iterate still counts.
    with warnings.catch_warnings(), suppress(ArithmeticError, UnboundLocalError, ValueError):
        warnings.simplefilter("ignore")
        success = scipy.optimize.minimize(
            value_and_gradient,
            last[0],
            method=method,
            jac=True,
            hess=matrix if method == "trust-exact" else None,
            callback=last.append,
            options={"maxiter": 1000, **options},
        ).success
    return torch.from_numpy(last[-1]), success


_TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 2000}
SOLVERS: dict[str, Callable[[Case], tuple[Tensor, bool]]] = {
    **{
        method.__name__: partial(_ours, method)
        for method in (
            no.LevenbergMarquardt,
            no.Shamanskii,
            no.RegularizedNewton,
            no.TruncatedNewton,
            no.Broyden,
            no.BFGS,
            no.LBFGS,
        )
    },
    **{
        f"scipy {method}, {label}": partial(_scipy, method, options)
        for method in ("BFGS", "trust-exact")
        for label, options in (("defaults", {}), ("gtol=0", {"gtol": 0.0}))
    },
    **{
        f"least_squares {method}, {label}": partial(_least_squares, {"method": method, **options})
        for method in ("lm", "trf")
        for label, options in (
            ("defaults", {}),
            ("tight", {**_TIGHT, "x_scale": 1.0}),
            ("tight and scaled", {**_TIGHT, "x_scale": "jac"}),
        )
    },
}


SHORT = "--fits 5 --solvers LevenbergMarquardt Broyden 'tight and scaled'"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--fits", type=integer(1), default=30, help="of each family (default: 30)")
    parser.add_argument(
        "--solvers", nargs="+", metavar="TEXT", help="only names that hold one of these"
    )


def run(args: argparse.Namespace, report: Report) -> None:
    seeds = range(args.seed, args.seed + (1 if args.quick else args.fits))
    groups = {family: [fit(family, seed) for seed in seeds] for family in curves.FAMILIES}
    groups["MGH"] = _standard_cases()[: 1 if args.quick else None]
    solved: dict[str, dict[str, int]] = {}
    rows = []
    names = [name for name in SOLVERS if any(text in name for text in args.solvers or [""])]
    for name in progress(names, "solvers"):
        solved[name], claims = {}, 0
        for group, cases in groups.items():
            if cases[0].residuals is not None or not name.startswith("least_squares"):
                ends = [
                    (case.solved(x), success)
                    for case in cases
                    for x, success in [SOLVERS[name](case)]
                ]
                solved[name][f"{group} (of {len(cases)})"] = sum(right for right, _ in ends)
                claims += sum(success and not right for right, success in ends if group != "MGH")
        rows.append({"solver": name, **solved[name], "false successes": claims})
    note = (
        f"Solved: every parameter is within {curves.ACCURACY:g} of its size of the minimiser, or "
        f"{curves.SINGLE_ACCURACY:g} for float32 data. An offset is no part of a size."
    )
    subject = Subject(PAPER, "curve fits and test functions", "full accuracy", "generated")
    report.table("solved", "Problems solved in 1000 iterations", subject, rows, note)
    with report.figure("solved", subject) as figure:
        ax = figure.subplots()
        ax.barh(
            list(solved), [sum(list(n.values())[: len(curves.FAMILIES)]) for n in solved.values()]
        )
        ax.set(xlabel=f"fits solved, of {len(seeds) * len(curves.FAMILIES)}")
        ax.invert_yaxis()


if __name__ == "__main__":
    sys.exit(launch("benchmark-fits", run, add_arguments))
