"""A fit for each of many spectra: ``multistart(each=...)`` against a loop over ``curve_fit``."""

import argparse
import sys
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

import torch_newtonopt as no

if not __package__:  # run as a file
    sys.path[0] = str(Path(__file__).resolve().parent.parent.parent)

from experiments.benchmarks import PAPER
from experiments.benchmarks.meter import threads
from experiments.common.arguments import integer
from experiments.common.command import launch
from experiments.common.report import Report, Subject

T = torch.linspace(-4, 4, 40, dtype=torch.float64)
START = torch.tensor([1.5, 0.0, 1.2, 0.0], dtype=torch.float64)
_TURNS = 5
_CURVE_FIT_TOL = 1.49e-8
_ERRORS = "uncertainty of those fits"


def peak(p: Tensor) -> Tensor:
    return p[0] * (-(((T - p[1]) / p[2]) ** 2)).exp() + p[3]


def misfit(p: Tensor, readings: Tensor) -> Tensor:
    return (peak(p) - readings).square().sum()


def spectra(count: int, seed: int) -> Tensor:
    """Peaks of different heights, places, widths and baselines, with noise."""
    random = torch.Generator().manual_seed(seed)
    low, high = torch.tensor([[1, -0.7, 0.8, -0.3], [3, 0.7, 1.6, 0.3]], dtype=torch.float64)
    truths = low + (high - low) * torch.rand(count, 4, generator=random, dtype=torch.float64)
    readings = torch.randn(count, len(T), generator=random, dtype=torch.float64).mul_(0.05)
    for rows, some in zip(readings.split(10_000), truths.split(10_000), strict=True):
        rows += torch.vmap(peak)(some)
    return readings


def fit_all(readings: Tensor, **options: Any) -> no.Study:
    starts = START.expand(len(readings), -1)
    return no.multistart(misfit, starts, no.LevenbergMarquardt, each=readings, **options)


def curve_fit_loop(readings: Tensor) -> Tensor:
    """As SciPy's users write it: the curve in NumPy, with the default options."""

    def curve(t: np.ndarray, height: float, place: float, width: float, base: float) -> np.ndarray:
        return height * np.exp(-(((t - place) / width) ** 2)) + base

    t, start = T.numpy(), START.numpy()
    fits = [scipy.optimize.curve_fit(curve, t, row, start)[0] for row in readings.numpy()]
    return torch.from_numpy(np.array(fits))


SHORT = "--fits 2000"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--fits", type=integer(2), default=5000, help="default: 5000")


def run(args: argparse.Namespace, report: Report) -> None:
    readings = spectra(20 if args.quick else args.fits, args.seed)
    sides = {"loop of curve_fit": curve_fit_loop, "multistart": lambda rows: fit_all(rows).x}
    sides["multistart as curve_fit: plain steps, its tolerance"] = lambda rows: (
        fit_all(rows, acceleration=False, loss_tol=_CURVE_FIT_TOL).x
    )
    if not args.quick:
        sides["multistart compiled, warm"] = lambda rows: fit_all(rows, compile=True).x
    with threads(1):
        answers = {name: side(readings) for name, side in sides.items()}  # and a warm-up
        sides[_ERRORS] = lambda rows: no.uncertainty(misfit, answers["multistart"], each=rows).std
        times: dict[str, list[float]] = {name: [] for name in sides}
        for _ in range(1 if args.quick else _TURNS):
            for name, side in sides.items():
                began = perf_counter()
                side(readings)
                times[name].append(perf_counter() - began)
    rows = []
    for name, seconds in times.items():
        ratios = np.array(times["loop of curve_fit"]) / seconds
        spread = f"{ratios.min():.1f} to {ratios.max():.1f}"
        row = {"side": name, "seconds": np.median(seconds), "loop ÷ this": np.median(ratios)}
        rows.append({**row, "range": spread})
        if name in answers:
            gaps = answers[name] - answers["loop of curve_fit"]
            rows[-1]["largest difference"] = float(gaps.abs().max())
    subject = Subject(
        PAPER, f"{len(readings)} fits of a peak to 40 points", "convergence", "generated"
    )
    report.table("times", "Medians of the turns", subject, rows)
    with report.figure("times", subject) as figure:
        ax = figure.subplots()
        ax.barh(list(times), [row["seconds"] for row in rows])
        ax.set(xlabel="seconds")


if __name__ == "__main__":
    sys.exit(launch("benchmark-each", run, add_arguments))
