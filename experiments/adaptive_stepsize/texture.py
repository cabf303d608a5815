"""Tables 5 and 6 of Vrahatis, Androulakis, Lambrinos and Magoulas: twelve textures."""

import argparse
import sys
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import torch_newtonopt as no

if not __package__:  # run as a file
    sys.path[0] = str(Path(__file__).resolve().parent.parent.parent)

from experiments import data
from experiments.adaptive_stepsize import PAPER
from experiments.adaptive_stepsize.printed import NOTE, network_figures
from experiments.adaptive_stepsize.rows import loss, rows
from experiments.common.command import launch
from experiments.common.report import Report, Subject
from experiments.common.studies import add_study_arguments, chosen, report_studies, run_studies
from experiments.data.origin import origin

TARGET_ACCURACY = 0.97
RUNS = rows(
    lr=0.05,
    newton_starts=10,
    sizes={
        "SD": (100, 20000),
        "SDM": (100, 20000),
        "FR": (100, 5000),
        "LevenbergMarquardt": (50, 300),
        "torch-LBFGS": (10, 1000),
    },
)
QUICK, QUICK_STARTS = ("ASD", "PR", "SDAS-2", "GDAM-2", "GDAM-default"), 5


def network(classes: int) -> nn.Module:
    return nn.Sequential(
        nn.Linear(16, 8), nn.Sigmoid(), nn.Linear(8, classes), nn.Sigmoid()
    ).double()


def accuracy(outputs: Tensor, targets: Tensor) -> Tensor:
    return (outputs.argmax(1) == targets.argmax(1)).double().mean()


def succeeded(outputs: Tensor, targets: Tensor) -> Tensor:
    return accuracy(outputs, targets) >= TARGET_ACCURACY


def test_percent(study: no.Study, test: data.Examples) -> float | None:
    """The mean accuracy of the successful starts on patches that they have not seen."""
    model, shares = network(test.targets.shape[1]), []
    for weights in study.x[study.success]:
        nn.utils.vector_to_parameters(weights, model.parameters())
        shares.append(accuracy(model(test.inputs), test.targets))
    return round(100 * float(torch.stack(shares).mean()), 1) if shares else None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study_arguments(parser, RUNS)


def run(args: argparse.Namespace, report: Report) -> None:
    train, test = data.texture(args.data, args.seed)  # 16 features of 120 and of 240 patches
    classes = train.targets.shape[1]

    def study(starts: int, method: Any, **options: Any) -> no.Study:
        task: dict[str, Any] = {"loss": loss, "data": train, "success": succeeded}
        return no.multistart(
            network(classes), starts, method, init=(-1, 1), seed=args.seed, **task, **options
        )

    done = run_studies(study, chosen(args, RUNS, QUICK, QUICK_STARTS))
    for result, row in done.values():
        row["test %"] = test_percent(result, test)
    task = f"textures, 16-8-{classes} logistic network"
    target = f"{TARGET_ACCURACY:.0%} of the training patches right"
    subject = Subject(PAPER, task, target, origin("texture", args.data))
    report_studies(report, "Tables 5 and 6", subject, done, network_figures("texture"), NOTE)


if __name__ == "__main__":
    sys.exit(launch("texture", run, add_arguments))
