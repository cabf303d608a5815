"""KroneckerAdam beyond the race: the cost of its step, a very long run, and fine-tuning."""

import argparse
import sys
import warnings
from collections import deque
from copy import deepcopy
from pathlib import Path

import torch

if not __package__:  # run as a file
    sys.path[0] = str(Path(__file__).resolve().parent.parent.parent)

import torch_newtonopt as no
from experiments.benchmarks import PAPER
from experiments.benchmarks.meter import threads
from experiments.common.command import launch
from experiments.common.report import Report, Subject
from experiments.networks import batched

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # the peers use deprecated parts of torch
    from experiments.benchmarks.batch_runs import Task, measure_cost
    from experiments.benchmarks.batch_sides import ADAMW, OPEN_ENDED, Side, train

_TRAINING_RATE = 0.01  # AdamW's, for the networks that are then fine-tuned


def step_costs(args: argparse.Namespace, report: Report) -> None:
    """Time whole training steps against fused AdamW's, and count the bytes of the state."""
    rows = []
    sizes = [(batched.Smooth, 1)] if args.quick else [(batched.Smooth, 41), (batched.HugeSmooth, 7)]
    for kind, turns in sizes:
        cost, problem = (
            measure_cost(task := Task(kind, 0), OPEN_ENDED, turns),
            task.build(args.seed),
        )
        optimizer = no.KroneckerAdam(problem.parameters())
        optimizer.step(lambda: problem.loss().backward())  # noqa: B023
        weights = sum(p.numel() for p in problem.parameters())
        rows.append(
            {
                "weights": weights,
                "AdamW's step, ms": round(1e3 * cost.seconds, 1),
                "time against AdamW": round(cost.step, 2),
                "state against AdamW": round(_bytes(optimizer.state) / (8 * weights), 2),
            }
        )
    subject = Subject(PAPER, "a tanh network of three layers, batches of 256", "none", "generated")
    report.table("step", "The cost of a training step", subject, rows)


def _bytes(state: object) -> int:
    if isinstance(state, dict):
        return sum(map(_bytes, state.values()))
    return state.nbytes if isinstance(state, torch.Tensor) else 0


def long_run(args: argparse.Namespace, report: Report) -> None:
    """Follow the error over 100,000 steps in float32."""
    steps, problem = 100 if args.quick else 100_000, Task(batched.Smooth, 0).build(args.seed)
    errors = {
        step: problem.error()
        for step in train(problem, OPEN_ENDED, steps, 0.0)
        if step % (steps // 100) == 0
    }
    subject = Subject(PAPER, "the smooth function", f"{steps} steps in float32", "generated")
    shown = [steps * percent // 100 for percent in (1, 3, 10, 30, 50, 70, 100)]
    report.table("long", "A long run", subject, [{"step": s, "error": errors[s]} for s in shown])
    with report.figure("long", subject) as figure:
        ax = figure.subplots()
        ax.loglog(*zip(*errors.items(), strict=True))
        ax.set(xlabel="steps", ylabel="error on unseen data")


def fine_tuning(args: argparse.Namespace, report: Report) -> None:
    """Go on from weights that AdamW has trained, at the default rate and at given ones."""
    tasks = [
        Task(batched.Smooth, 2500),
        Task(batched.ConvolvedDigits, 400),
        Task(batched.Text, 600),
    ]
    steps, rows = 20 if args.quick else 300, []
    for task in [Task(batched.Smooth, 50)] if args.quick else tasks:
        trained = task.build(args.seed)
        deque(train(trained, ADAMW, task.adamw_steps, _TRAINING_RATE), maxlen=0)
        for rate in (None, _TRAINING_RATE / 10, _TRAINING_RATE / 100):
            side = Side("", lambda net, *_, lr=rate: no.KroneckerAdam(net.parameters(), lr).step)
            problem = deepcopy(trained)
            errors = [problem.error() for step in train(problem, side, steps, 0) if step % 20 == 0]
            row = {"task": task.kind.__name__, "lr": rate or "default", "before": trained.error()}
            rows.append({**row, "worst": max(errors), "after": errors[-1]})
    subject = Subject(PAPER, "networks that AdamW has trained", f"{steps} steps", "see each task")
    report.table("fine-tuning", "Errors on unseen data while fine-tuning", subject, rows)


PARTS = {"step": step_costs, "long": long_run, "fine-tuning": fine_tuning}


SHORT = "--parts step fine-tuning"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS, help="default: all")


def run(args: argparse.Namespace, report: Report) -> None:
    with threads(1):
        for part in args.parts:
            PARTS[part](args, report)


if __name__ == "__main__":
    sys.exit(launch("benchmark-kronecker", run, add_arguments))
