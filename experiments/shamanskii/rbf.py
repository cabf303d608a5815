"""Tables 3 to 5 of Lampariello and Sciandrone: RBF networks on the building and heart data.

Network: ψ(u) = Σ λᵢ √(‖u − cᵢ‖² + 0.1²), with 5 nodes for the building and 3 for the heart.
Loss: ½ (Σ (d − ψ)² + 0.1 ‖w‖²). Starts: λ uniform in ±0.5, and the centres at random inputs.
With --nodes the network is larger, so that Hessians take most of the time, as they did in 2001.
"""

import argparse
import sys
import time
from itertools import product
from pathlib import Path
from statistics import mean
from typing import Any

import torch_newtonopt as no

if not __package__:  # run as a file
    sys.path[0] = str(Path(__file__).resolve().parent.parent.parent)

from experiments.common.arguments import add_download, integer, proben1_path
from experiments.common.command import launch
from experiments.common.methods import Method, paper
from experiments.common.report import Report, Subject, announce, beside, fields, progress
from experiments.data import Examples, building, graded_heart
from experiments.data.origin import origin
from experiments.networks.rbf import NODES, RBFNetwork
from experiments.shamanskii import PAPER
from experiments.shamanskii.printed import figures, saving
from experiments.shamanskii.readings import add_readings, reading, reading_note

READERS = {"building": building, "heart": graded_heart}
STARTS = "abcde"
GRAD_TOL, LIMIT = 1e-5, 6000

_PAPER = paper(no.Shamanskii, min_decrease=0.001)
METHODS = {
    "paper": {
        "period 1": _PAPER.but(period=1),
        "period 3": _PAPER.but(period=3, adaptive=False),
        "adaptive 10": _PAPER.but(period=10),
        "adaptive 10, Armijo": _PAPER.but(period=10, line_search="armijo", decrease=1e-3),
    },
    "default": {
        "period 1": Method(no.Shamanskii, {"period": 1}),
        "period 3": Method(no.Shamanskii, {"period": 3, "adaptive": False}),
        "Shamanskii": Method(no.Shamanskii, {}),
        "TruncatedNewton": Method(no.TruncatedNewton, {}),
        "RegularizedNewton": Method(no.RegularizedNewton, {}),
    },
}
# The paper's runs are slow, so a quick run and a larger network have only its main comparison.
MAIN = ("period 1", "adaptive 10")
VARIANTS = list(METHODS["paper"] | METHODS["default"])
_MEASURES = ("n_grad", "n_hessian", "seconds")
Rows = list[dict[str, Any]]


def train(data: Examples, nodes: int, seed: int, method: Method, limit: int) -> no.Result:
    loss, start = RBFNetwork(data.inputs, nodes, seed).as_function(data)
    kind, options = method.but(grad_tol=GRAD_TOL, max_iter=limit)
    return no.minimize(loss, start, kind, **options)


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
        "--max-iter", type=integer(1), default=LIMIT, help="of each run (default: %(default)s)"
    )
    parser.add_argument("--nodes", type=integer(1), help="of each network (default: the paper's)")
    add_readings(parser)
    add_download(parser)


def run(args: argparse.Namespace, report: Report) -> None:
    path = proben1_path(args)
    data = {name: read(path) for name, read in READERS.items() if args.network in (None, name)}
    starts = STARTS[: args.starts or (1 if args.quick else len(STARTS))]
    for settings in METHODS if args.settings == "both" else [args.settings]:
        names = list(data)[-1:] if args.quick and settings == "paper" else list(data)
        variants = MAIN if settings == "paper" and (args.quick or args.nodes) else METHODS[settings]
        printed = settings == "paper" and not args.nodes
        rows = []
        for name, start, variant in progress(list(product(names, starts, variants)), settings):
            seed, began = len(STARTS) * args.seed + STARTS.index(start), time.process_time()
            nodes, method = args.nodes or NODES[name], METHODS[settings][variant]
            method = method.but(**reading(args)) if settings == "paper" else method
            result = train(data[name], nodes, seed, method, args.max_iter)
            seconds = round(time.process_time() - began, 2)
            announce(f"{name} {start}, {variant}", result)
            counts = ("n_loss", "n_grad", "n_hessian", *(() if settings == "paper" else ("n_hvp",)))
            row: dict[str, object] = {"network": name, "start": start, "variant": variant}
            row |= {**fields(result, *counts, "loss", "grad_norm"), "seconds": seconds}
            rows.append(beside(row, figures(name, start, variant) if printed else None))
        task = "RBF networks" + (f" of {args.nodes} nodes" if args.nodes else "")
        target = f"a gradient norm of {GRAD_TOL:g}"
        subject = Subject(PAPER, task, target, "; ".join(origin(name, path) for name in names))
        _tabulate(report, settings, subject, rows, args)
        if settings == "paper":
            title = "Adaptive 10 against period 1, in the means over the starts"
            report.table("saving", title, subject, _savings(rows, printed))
        _plot(report, settings, subject, rows)


def _tabulate(
    report: Report, settings: str, subject: Subject, rows: Rows, args: argparse.Namespace
) -> None:
    note = f"Iteration limit: {args.max_iter}. Seconds are processor time."
    if settings != "paper":
        report.table(settings, "The library's default settings", subject, rows, note)
        return
    note += f" {reading_note(args)}"
    note += "\nThe paper does not print its starts, so its runs a to e are other runs."
    report.table(settings, "Tables 3 to 5: the paper's settings", subject, rows, note)


def _savings(rows: Rows, printed: bool) -> Rows:
    savings = []
    for name in dict.fromkeys(row["network"] for row in rows):
        runs = ([r for r in rows if (r["network"], r["variant"]) == (name, v)] for v in MAIN)
        newton, reuse = ({k: mean(r[k] for r in own) for k in _MEASURES} for own in runs)
        row = {"network": name, "period 1, s": newton["seconds"]}
        row |= {f"{k} ratio": round(reuse[k] / newton[k], 2) for k in _MEASURES if newton[k]}
        savings.append(beside(row, saving(name) if printed else None))
    return savings


def _plot(report: Report, settings: str, subject: Subject, rows: Rows) -> None:
    names = list(dict.fromkeys(row["network"] for row in rows))
    with report.figure(settings, subject, (9, 1.6 + 3 * len(names))) as figure:
        for axes, name in zip(figure.subplots(len(names), squeeze=False)[:, 0], names, strict=True):
            for variant in dict.fromkeys(row["variant"] for row in rows):
                own = [r for r in rows if (r["network"], r["variant"]) == (name, variant)]
                colour = f"C{VARIANTS.index(variant)}"
                points = [r["seconds"] for r in own], [r["loss"] for r in own]
                axes.plot(*points, "o", color=colour, alpha=0.7, label=variant)
            axes.set(title=f"{name}, {settings} settings", xlabel="seconds", ylabel="final loss")
            axes.set_xlim(left=0)
            low, high = axes.get_ylim()
            axes.set_ylim(min(low, 0.995 * high), max(high, 1.005 * low))
            axes.ticklabel_format(useOffset=False)
            axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), fontsize="small")


if __name__ == "__main__":
    sys.exit(launch("rbf", run, add_arguments))
