"""Table 4 of Vrahatis, Androulakis, Lambrinos and Magoulas: how often is XOR learned?"""

import argparse
import sys
from pathlib import Path
from typing import Any

import torch
from torch import nn

import torch_newtonopt as no

if not __package__:  # run as a file
    sys.path[0] = str(Path(__file__).resolve().parent.parent.parent)

from experiments.adaptive_stepsize import PAPER
from experiments.adaptive_stepsize.printed import NOTE, network_figures
from experiments.adaptive_stepsize.rows import loss, rows
from experiments.common.command import launch
from experiments.common.report import Report, Subject
from experiments.common.studies import add_study_arguments, chosen, report_studies, run_studies

INPUTS = torch.tensor([[0, 0], [0, 1], [1, 0], [1, 1]], dtype=torch.float64)
TARGETS = torch.tensor([[0], [1], [1], [0]], dtype=torch.float64)
TARGET_LOSS = 0.04
RUNS = rows(lr=2.0, newton_starts=1000, sizes={"torch-LBFGS": (200, 1000)})
QUICK, QUICK_STARTS = ("SD", "PR", "SDAS-2", "SDAS-default"), 10


def network() -> nn.Module:
    return nn.Sequential(nn.Linear(2, 2), nn.Sigmoid(), nn.Linear(2, 1), nn.Sigmoid()).double()


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study_arguments(parser, RUNS)


def run(args: argparse.Namespace, report: Report) -> None:
    def study(starts: int, method: Any, **options: Any) -> no.Study:
        task: dict[str, Any] = {"loss": loss, "data": (INPUTS, TARGETS), "target_loss": TARGET_LOSS}
        return no.multistart(
            network(), starts, method, init=(-1, 1), seed=args.seed, **task, **options
        )

    done = run_studies(study, chosen(args, RUNS, QUICK, QUICK_STARTS))
    subject = Subject(PAPER, "XOR, 2-2-1 logistic network", f"a loss of {TARGET_LOSS}", "original")
    report_studies(report, "Table 4", subject, done, network_figures("xor"), NOTE)


if __name__ == "__main__":
    sys.exit(launch("xor", run, add_arguments))
