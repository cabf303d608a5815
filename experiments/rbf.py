"""Tables 3 to 5 of Lampariello and Sciandrone: RBF networks on the building and heart data."""

import argparse
from itertools import product
from typing import Any, NamedTuple

import torch_newtonopt as no

from .arguments import integer
from .data import building, heart
from .networks.rbf import NODES, TAU, RBFNetwork
from .printed.shamanskii import figures
from .report import Report, announce, beside, fields, progress
from .shamanskii import VARIANTS

READERS = {"building": building, "heart": heart}
STARTS = "abcde"
GRAD_TOL = 1e-5
LIMIT, QUICK_LIMIT = 1000, 5

_PAPER = {**no.Shamanskii.PAPER, "min_decrease": 0.001}
# Settings: {variant: (method, options)}.
METHODS: dict[str, dict[str, tuple[Any, dict[str, Any]]]] = {
    "paper": {
        **{name: (no.Shamanskii, _PAPER | options) for name, options in VARIANTS.items()},
        "adaptive 10, Armijo": (
            no.Shamanskii,
            _PAPER | {"line_search": "armijo", "decrease": 1e-3},
        ),
    },
    "default": {
        **{name: (no.Shamanskii, VARIANTS[name]) for name in ("period 1", "period 3")},
        "Shamanskii": (no.Shamanskii, {}),
        "TruncatedNewton": (no.TruncatedNewton, {}),
        "RegularizedNewton": (no.RegularizedNewton, {}),
    },
}


class Run(NamedTuple):
    network: str
    start: str
    variant: str
    result: no.Result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--settings",
        choices=[*METHODS, "both"],
        default="both",
        help="the paper's settings, the library's defaults, or both (default: both)",
    )
    parser.add_argument(
        "--network", choices=list(READERS), help="train only this network (default: both)"
    )
    parser.add_argument(
        "--starts",
        type=integer(1, len(STARTS)),
        help=f"how many starts (default: {len(STARTS)}, or 1 with --quick)",
    )
    parser.add_argument(
        "--max-iter",
        type=integer(1),
        help=f"iteration limit of each run (default: {LIMIT}, or {QUICK_LIMIT} with --quick)",
    )


def run(args: argparse.Namespace, report: Report) -> None:
    data = {name: read(args.data) for name, read in READERS.items() if args.network in (None, name)}
    starts = STARTS[: args.starts or (1 if args.quick else len(STARTS))]
    limit = args.max_iter or (QUICK_LIMIT if args.quick else LIMIT)
    for settings in METHODS if args.settings == "both" else [args.settings]:
        runs = []
        cases = list(product(data, starts, METHODS[settings]))
        for name, start, variant in progress(cases, f"{settings} settings"):
            seed = len(STARTS) * args.seed + STARTS.index(start)
            fn, x0 = RBFNetwork(data[name].inputs, NODES[name], seed).as_function(data[name])
            method, options = METHODS[settings][variant]
            options = options | {"grad_tol": GRAD_TOL, "max_iter": limit}
            result = no.minimize(fn, x0, method, history=True, **options)
            announce(f"{name} {start}, {variant}", result)
            runs.append(Run(name, start, variant, result))
        _tabulate(report, settings, runs, limit)
        _plot(report, settings, runs)


def _tabulate(report: Report, settings: str, runs: list[Run], limit: int) -> None:
    paper = settings == "paper"
    counts = ("n_loss", "n_grad", "n_hessian", *(() if paper else ("n_hvp",)))
    rows = [
        beside(
            {"network": name, "start": start, "variant": variant}
            | fields(result, *counts, "loss", "grad_norm"),
            figures(name, start, variant) if paper else None,
        )
        for name, start, variant, result in runs
    ]
    note = f"Penalty {TAU}; gradient tolerance {GRAD_TOL}; iteration limit {limit}."
    if paper:
        note += "\nThe paper prints neither its starts nor its penalty, so its runs are other runs."
    title = "Tables 3 to 5: the paper's settings" if paper else "The library's default settings"
    report.table(settings, title, rows, note)


def _plot(report: Report, settings: str, runs: list[Run]) -> None:
    networks = list(dict.fromkeys(run.network for run in runs))
    variants = list(METHODS[settings])
    with report.figure(settings, (3 + 4 * len(networks), 4.6)) as figure:
        panels = dict(
            zip(networks, figure.subplots(1, len(networks), squeeze=False)[0], strict=True)
        )
        for name, start, variant, result in runs:
            panels[name].semilogy(
                [step.loss for step in result.history],
                color=f"C{variants.index(variant)}",
                linewidth=1,
                linestyle="--" if "Armijo" in variant else "-",  # it often lies on another line
                label=variant if (name, start) == (networks[0], STARTS[0]) else None,
            )
        for name, axes in panels.items():
            axes.set(title=f"{name}, {settings} settings", xlabel="iteration", ylabel="loss")
        figure.legend(loc="outside lower center", ncols=3, title="one line a start")
