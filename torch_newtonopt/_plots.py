"""Plots the history of a run. matplotlib is optional, so it is imported only for a plot."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Curves = dict[str, list[float]]

_AXIS_LABELS = {"n_iter": "iteration", "n_eval": "evaluations", "time": "seconds"}
_LOG_SCALE_RATIO = 10  # of the largest value to the least, above which the axis is logarithmic
_MOST_MARKERS = 30  # up to this many records each has a dot, as a lone point draws no line


def pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plots need matplotlib: pip install matplotlib") from error
    return pyplot


def plot_history(records: Sequence[Any], against: str) -> "Figure":
    """Return a figure with one panel for each quantity that the ``Result`` records have."""
    if against not in _AXIS_LABELS:
        choices = ", ".join(map(repr, _AXIS_LABELS))
        raise ValueError(f"against={against!r} is not allowed: against must be one of {choices}")
    if not records:
        raise ValueError("this result has no history to plot: run with history=True")

    def curves(*names: str) -> Curves:
        return _known({name: [getattr(record, name) for record in records] for name in names})

    panels = {
        "loss": curves("loss", "validation"),
        "loss of each term": _term_losses(records),
        "violation": curves("violation") if records[-1].multipliers else {},
        "step length": curves("step_length"),
        "damping": curves("damping"),
        "gain ratio": curves("gain_ratio"),
    }
    panels = {label: lines for label, lines in panels.items() if lines or label == "loss"}
    heights = [2.4 if label.startswith("loss") else 1.2 for label in panels]
    figure: Figure = pyplot().figure(figsize=(6.4, sum(heights) + 0.8), layout="constrained")
    axes = figure.subplots(len(panels), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    x = [getattr(record, against) for record in records]
    for ax, (label, lines) in zip(axes, panels.items(), strict=True):
        _draw(ax, label, x, lines)
    axes[0].set_title(f"{records[-1].method}: {records[-1].status}")
    axes[-1].set_xlabel(_AXIS_LABELS[against])
    axes[-1].locator_params("x", integer=against != "time")
    return figure


def _known(curves: Curves) -> Curves:
    return {name: values for name, values in curves.items() if np.isfinite(values).any()}


def _term_losses(records: Sequence[Any]) -> Curves:
    """Return a curve for each term, with gaps where a record lacks it. A lone term has none."""
    curves: Curves = {}
    for row, record in enumerate(records):
        for place, term in enumerate(record.terms):
            curves.setdefault(f"{place}: {term.kind}", [np.nan] * len(records))[row] = term.loss
    return _known(curves) if len(curves) > 1 else {}


def _draw(ax: "Axes", label: str, x: list[float], curves: Curves) -> None:
    for name, values in curves.items():
        ax.plot(x, values, label=name, marker="." if len(x) <= _MOST_MARKERS else "")
    drawn = np.array([*curves.values()], dtype=float)
    drawn = drawn[np.isfinite(drawn) & (drawn != 0)]
    if label != "gain ratio" and len(drawn) and 0 < _LOG_SCALE_RATIO * drawn.min() < drawn.max():
        ax.set_yscale("log", nonpositive="mask")
    ax.set_ylabel(label)
    ax.grid(alpha=0.3)
    if len(curves) > 1:
        ax.legend(fontsize="small")
