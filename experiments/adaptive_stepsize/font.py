"""Table 7 of Vrahatis, Androulakis, Lambrinos and Magoulas: ten digits of 8 × 8 pixels."""

import argparse
import sys
from pathlib import Path
from typing import Any

from torch import nn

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

TARGET_LOSS = 0.001
RUNS = rows(
    lr=0.3,
    newton_starts=10,
    sizes={
        "SD": (20, 100000),
        "SDM": (20, 100000),
        "ALS": (100, 20000),
        "FR": (50, 4000),
        "LevenbergMarquardt": (50, 300),
        "torch-LBFGS": (10, 1000),
    },
)
QUICK, QUICK_STARTS = ("ALS", "PR", "SDAS-2", "GDAM-default"), 5


def network() -> nn.Module:
    return nn.Sequential(nn.Linear(64, 6), nn.Sigmoid(), nn.Linear(6, 10), nn.Sigmoid()).double()


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study_arguments(parser, RUNS)


def run(args: argparse.Namespace, report: Report) -> None:
    digits = data.font(args.data)  # pixels [10, 64] and one-hot targets [10, 10]

    def study(starts: int, method: Any, **options: Any) -> no.Study:
        task: dict[str, Any] = {"loss": loss, "data": digits, "target_loss": TARGET_LOSS}
        return no.multistart(
            network(), starts, method, init=(-1, 1), seed=args.seed, **task, **options
        )

    done = run_studies(study, chosen(args, RUNS, QUICK, QUICK_STARTS))
    task, target = "a font, 64-6-10 logistic network", f"a loss of {TARGET_LOSS}"
    subject = Subject(PAPER, task, target, origin("font", args.data))
    report_studies(report, "Table 7", subject, done, network_figures("font"), NOTE)


if __name__ == "__main__":
    sys.exit(launch("font", run, add_arguments))
