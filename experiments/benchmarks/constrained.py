"""Problems with constraints against SciPy: small programs, a network, and many fits at once."""

import argparse
import math
import sys
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

import torch_newtonopt as no

if not __package__:  # run as a file
    sys.path[0] = str(Path(__file__).resolve().parent.parent.parent)

from experiments.benchmarks import PAPER
from experiments.benchmarks.constrained_peers import OPTIONS, by_scipy
from experiments.benchmarks.many_fits import START, T, misfit, spectra
from experiments.benchmarks.meter import threads
from experiments.common.arguments import integer
from experiments.common.command import launch
from experiments.common.hock_schittkowski import PROBLEMS, Problem
from experiments.common.report import Report, Subject

OURS = "minimize"
SHORT = "--seconds 20"
_CAP = 0.8  # of the network's surface
_AREA = 2.0  # the most that a peak's height times its width may be


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seconds", type=integer(1), default=60, help="for each side's network")
    parser.add_argument("--fits", type=integer(2), default=1000, help="default: 1000")


def run(args: argparse.Namespace, report: Report) -> None:
    with threads(1):
        no.minimize(torch.square, 1.0)  # the first run imports parts of torch
        _small_programs(args, report)
        _network(args, report)
        _many_fits(args, report)


def _solve(side: str, problem: Problem) -> tuple[Tensor, bool]:
    constraints = problem.constraints()
    if side != OURS:
        return by_scipy(side, problem.loss, problem.x0, constraints, problem.bounds)
    result = no.minimize(problem.loss, problem.x0, constraints=constraints, bounds=problem.bounds)
    return result.x, result.success


def _small_programs(args: argparse.Namespace, report: Report) -> None:
    numbers = [14] if args.quick else list(PROBLEMS)
    rows: list[dict[str, Any]] = []
    for side in (OURS, *OPTIONS):
        began = process_time()
        ends = {number: _solve(side, PROBLEMS[number]) for number in numbers}
        seconds = process_time() - began
        missed = [number for number, (x, _) in ends.items() if not PROBLEMS[number].is_solved_at(x)]
        row = {"side": side, "solved": len(numbers) - len(missed)}
        row["claims success"] = sum(claimed for _, claimed in ends.values())
        row["claims a miss"] = sum(ends[number][1] for number in missed)
        rows.append({**row, "CPU seconds": seconds, "missed": " ".join(map(str, missed))})
    task = f"{len(numbers)} problems of Hock and Schittkowski"
    subject = Subject(PAPER, task, "the least value and feasibility to 1e-6", "generated")
    report.table("solved", "From the standard starts", subject, rows)
    with report.figure("solved", subject) as figure:
        ax = figure.subplots()
        ax.barh([row["side"] for row in rows], [row["solved"] for row in rows])
        ax.set(xlabel="problems solved")


class Surface:
    """A tanh network fitted to a bump, which must vanish on the edge and stay below a cap.

    Fifty points of the edge give equalities, and fifty points near the top give inequalities.
    """

    def __init__(self, width: int, seed: int) -> None:
        random = torch.Generator().manual_seed(seed)
        self._shapes = [(2, width), (width,), (width, width), (width,), (width, 1), (1,)]
        parts = [torch.randn(s, generator=random).double() / math.sqrt(s[0]) for s in self._shapes]
        self.start = torch.cat([part.view(-1) for part in parts])
        radii, angles = torch.rand(2, 450, generator=random).double()
        points = torch.view_as_real(torch.polar(radii.sqrt(), 2 * math.pi * angles))
        self._inputs, top = points[:400], 0.4 * points[400:]
        self._targets = 1 - self._inputs.square().sum(1)
        around = torch.arange(50).double() * 2 * math.pi / 50
        edge = torch.stack((around.cos(), around.sin()), dim=1)
        self.constraints = [
            no.Constraint(lambda w: self._outputs(w, edge), 0.0, 0.0),
            no.Constraint(lambda w: self._outputs(w, top), high=_CAP),
        ]

    def _outputs(self, weights: Tensor, inputs: Tensor) -> Tensor:
        parts = weights.split([math.prod(shape) for shape in self._shapes])
        a, b, c, d, e, f = (part.view(s) for part, s in zip(parts, self._shapes, strict=True))
        return (((inputs @ a + b).tanh() @ c + d).tanh() @ e + f).view(-1)

    def loss(self, weights: Tensor) -> Tensor:
        return (self._outputs(weights, self._inputs) - self._targets).square().mean()

    def violation(self, weights: Tensor) -> float:
        edge, top = (constraint.g(weights) for constraint in self.constraints)
        return float(torch.cat((edge.abs(), top - _CAP)).max())


def _network(args: argparse.Namespace, report: Report) -> None:
    surface = Surface(8 if args.quick else 50, args.seed)
    seconds = 0.1 if args.quick else args.seconds
    problem = surface.loss, surface.start
    rows = []
    for side in (OURS, *OPTIONS):
        began = process_time()
        if side == OURS:
            x = no.minimize(*problem, constraints=surface.constraints, max_time=seconds).x
            seconds = process_time() - began  # what the peers get, also on a busy machine
        else:
            x = by_scipy(side, *problem, surface.constraints, seconds=seconds)[0]
        row = {"side": side, "CPU seconds": process_time() - began}
        rows.append({**row, "loss": float(surface.loss(x)), "violation": surface.violation(x)})
    task = f"a network of {len(surface.start)} weights under 100 constraints"
    report.table(
        "network", "At equal time", Subject(PAPER, task, f"{seconds:.3g} s", "generated"), rows
    )


def _slsqp_loop(readings: Tensor) -> Tensor:
    """Fit each spectrum in NumPy, with gradients written by hand."""
    t = T.numpy()

    def value_and_gradient(p: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
        u = (t - p[1]) / p[2]
        bell = np.exp(-u * u)
        residuals, slope = p[0] * bell + p[3] - y, 2 * p[0] * bell * u / p[2]
        columns = np.array([bell, slope, slope * u, np.ones_like(t)])
        return residuals @ residuals, 2 * columns @ residuals

    area = {
        "type": "ineq",
        "fun": lambda p: _AREA - p[0] * p[2],
        "jac": lambda p: np.array([-p[2], 0, -p[0], 0]),
    }
    options = {"method": "SLSQP", "jac": True, "constraints": area, "options": OPTIONS["SLSQP"]}
    start = START.numpy()
    ends = [
        scipy.optimize.minimize(value_and_gradient, start, y, **options) for y in readings.numpy()
    ]
    return torch.from_numpy(np.array([end.x for end in ends]))


def _many_fits(args: argparse.Namespace, report: Report) -> None:
    readings = spectra(10 if args.quick else args.fits, args.seed)
    area = no.Constraint(lambda p, _: p[0] * p[2], high=_AREA)
    starts = START.expand(len(readings), -1)
    sides = {
        "multistart": lambda rows: no.multistart(misfit, starts, each=rows, constraints=[area]).x,
        "loop of SLSQP": _slsqp_loop,
    }
    ends, seconds = {}, {}
    for name, side in sides.items():
        began = process_time()
        ends[name] = side(readings)
        seconds[name] = process_time() - began
    losses = {name: torch.vmap(misfit)(x, readings) for name, x in ends.items()}
    least = torch.stack(list(losses.values())).amin(0)
    rows = []
    for name, x in ends.items():
        excess = x[:, 0] * x[:, 2] - _AREA
        solved = (losses[name] <= least * (1 + 1e-6)) & (excess <= 1e-6)
        row = {"side": name, "CPU seconds": seconds[name], "solved": int(solved.sum())}
        rows.append({**row, "at the limit": int((excess > -1e-6).sum())})
    task = f"{len(readings)} fits of a peak of limited area"
    subject = Subject(PAPER, task, "the lower of the two losses, to 1e-6", "generated")
    report.table("fits", "All fits", subject, rows)


if __name__ == "__main__":
    sys.exit(launch("benchmark-constraints", run, add_arguments))
