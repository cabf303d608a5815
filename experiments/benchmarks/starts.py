"""1000 starts in one call, against loops over SciPy's L-BFGS-B and ``torch.optim.LBFGS``.

Ours have their default options and the target. The loops keep 10 pairs, and stop at the target,
after 1000 iterations, or at the tolerances that are SciPy's defaults; one row gives ours those too.
All evaluate the same function.
"""

import argparse
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import partial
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
from experiments.benchmarks.meter import Finished, threads
from experiments.common.arguments import integer
from experiments.common.command import launch
from experiments.common.report import Report, Subject, progress
from experiments.networks import logistic
from experiments.networks.physics import Poisson, tanh_network

HISTORY, MAX_ITER, GRAD_TOL, LOSS_TOL = 10, 1000, 1e-5, 2.2e-9
PHYSICS_TARGET = 1e-2
NETWORKS = ("xor", "font", "poisson")
Evaluate = Callable[[Tensor], tuple[float, Tensor]]


SHORT = "--networks xor poisson --turns 2"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--starts", type=integer(1), default=1000, help="default: 1000; a fifth for poisson"
    )
    parser.add_argument("--networks", nargs="+", choices=NETWORKS, default=NETWORKS)
    parser.add_argument("--turns", type=integer(1), default=5, help="of each side (default: 5)")
    parser.add_argument("--threads", type=integer(1), default=1, help="for every side (default: 1)")


def _ours(task: logistic.Task, starts: Tensor, **options: Any) -> tuple[int, int]:
    study = no.multistart(task.function, starts, no.LBFGS, target_loss=task.target_loss, **options)
    return int(study.success.sum()), int(study.n_eval.sum())


def _with_checkpoint(task: logistic.Task, starts: Tensor) -> tuple[int, int]:
    with tempfile.TemporaryDirectory() as folder:
        return _ours(task, starts, checkpoint=Path(folder, "study.pt"))


def _physics(equation: Poisson, starts: Tensor, **options: Any) -> tuple[int, int]:
    """The loss has an inner ``autograd.grad``."""
    options.update(loss=equation.loss, target_loss=PHYSICS_TARGET)
    study = no.multistart(tanh_network(*equation.sizes), starts, no.LBFGS, **options)
    return int(study.success.sum()), int(study.n_eval.sum())


def _physics_loop(equation: Poisson, starts: Tensor) -> tuple[int, int]:
    model, results = tanh_network(*equation.sizes), []
    for start in starts:
        torch.nn.utils.vector_to_parameters(start.clone(), model.parameters())
        optimizer = no.LBFGS(model.parameters(), max_iter=MAX_ITER, target_loss=PHYSICS_TARGET)
        optimizer.step(partial(equation.loss, model))
        assert optimizer.result is not None
        results.append(optimizer.result)
    return sum(r.status == "target reached" for r in results), sum(r.n_eval for r in results)


def _scipy(evaluate: Evaluate, start: Tensor) -> None:
    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        loss, grad = evaluate(torch.from_numpy(x).requires_grad_())
        return loss, grad.numpy()

    options = {"maxcor": HISTORY, "maxiter": MAX_ITER, "gtol": GRAD_TOL, "ftol": LOSS_TOL}
    scipy.optimize.minimize(
        value_and_gradient, start.numpy(), method="L-BFGS-B", jac=True, options=options
    )


def _torch(evaluate: Evaluate, start: Tensor) -> None:
    w = start.clone().requires_grad_()

    def closure() -> float:
        loss, w.grad = evaluate(w)
        return loss

    torch.optim.LBFGS(
        [w],
        max_iter=MAX_ITER,
        max_eval=25 * MAX_ITER,
        tolerance_grad=GRAD_TOL,
        tolerance_change=LOSS_TOL,
        history_size=HISTORY,
        line_search_fn="strong_wolfe",
    ).step(closure)


def _loop(
    solve: Callable[[Evaluate, Tensor], None], task: logistic.Task, starts: Tensor
) -> tuple[int, int]:
    successes = evaluations = 0

    def evaluate(w: Tensor) -> tuple[float, Tensor]:
        nonlocal successes, evaluations
        evaluations += 1
        loss = task.function(w)
        value = loss.item()
        if task.target_loss is not None and value <= task.target_loss:
            successes += 1
            raise Finished
        return value, torch.autograd.grad(loss, w)[0]

    for start in progress(starts.unbind(), "starts"):
        with suppress(Finished):
            solve(evaluate, start)
    return successes, evaluations


Side = Callable[[Any, Tensor], tuple[int, int]]
_LOOSE: dict[str, Any] = {"history_size": HISTORY, "grad_tol": GRAD_TOL, "loss_tol": LOSS_TOL}
# The first loop is the one that all are compared with.
SIDES: dict[str, Side] = {
    "loop of scipy L-BFGS-B": partial(_loop, _scipy),
    "loop of torch LBFGS": partial(_loop, _torch),
    "multistart": _ours,
    "multistart with a checkpoint": _with_checkpoint,
    "multistart with SciPy's tolerances": partial(_ours, **_LOOSE),
    "multistart compiled, warm": partial(_ours, compile=True),
}
PHYSICS_SIDES: dict[str, Side] = {
    "loop of our LBFGS": _physics_loop,
    "multistart": _physics,
    "multistart compiled, warm": partial(_physics, compile=True),
}


def _race(task: Any, starts: Tensor, sides: dict[str, Side], turns: int) -> dict[str, np.ndarray]:
    """Each side's successes, evaluations and seconds.

    So that a slow spell of the machine hits all sides, they take turns: the loops run a part of
    the starts at each turn, and ours all of them, which is averaged.
    """
    totals = {label: np.zeros(3) for label in sides}
    for side in sides.values():
        side(task, starts[:2])  # warm up
    parts = starts.chunk(turns)
    for part in parts:
        for label, side in sides.items():
            began, loop = perf_counter(), label.startswith("loop")
            counts = side(task, part if loop else starts)
            totals[label] += np.array([*counts, perf_counter() - began]) / (loop or len(parts))
    return totals


def _cases(args: argparse.Namespace) -> dict[str, tuple[Any, Tensor, dict[str, Side]]]:
    count, cases = 3 if args.quick else args.starts, {}
    for name in ("xor", "font"):
        task = logistic.load(name, args.data)
        cases[name] = task, task.starts(count, args.seed), SIDES
    options = {"loss": (equation := Poisson()).loss, "max_iter": 0, "seed": args.seed}
    drawn = no.multistart(tanh_network(*equation.sizes), max(count // 5, 2), no.LBFGS, **options)
    return {**cases, "poisson": (equation, drawn.starts, PHYSICS_SIDES)}


def run(args: argparse.Namespace, report: Report) -> None:
    rows, times, cases = [], {}, _cases(args)
    with threads(args.threads):
        for name in args.networks:
            task, starts, sides = cases[name]
            sides = {k: side for k, side in sides.items() if not (args.quick and "compiled" in k)}
            totals = _race(task, starts, sides, 1 if args.quick else args.turns)
            loop = next(iter(totals.values()))[2]
            for label, (successes, evaluations, seconds) in totals.items():
                times[f"{name}: {label}"] = seconds
                counts = {"successes": round(successes), "evaluations": round(evaluations)}
                timing = {"seconds": seconds, "loop ÷ this": round(loop / seconds, 1)}
                rows.append({"network": name, "starts": len(starts), "side": label})
                rows[-1].update(counts, **timing)
    data = f"the font from {args.data or 'the shipped table'}"
    targets = f"losses of 0.04, 0.001 and {PHYSICS_TARGET}"
    subject = Subject(PAPER, "XOR, the font and Poisson's equation", targets, data)
    report.table("times", f"Threads: {args.threads}", subject, rows)
    with report.figure("times", subject) as figure:
        ax = figure.subplots()
        ax.barh(list(times), list(times.values()), log=True)
        ax.set(xlabel="seconds")
        ax.invert_yaxis()


if __name__ == "__main__":
    sys.exit(launch("benchmark-starts", run, add_arguments))
