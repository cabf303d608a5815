"""Plots a study's costs, final losses and curves of convergence.

Several studies that are drawn on the same axes give a comparison.
"""

from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from ..._plots import pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LOG_SCALE_RATIO = 30  # of the largest value to the least, above which the axis is logarithmic


def success(
    ax: "Axes | None", label: str, costs: Tensor, succeeded: Tensor, counter: str
) -> "Axes":
    """Draw the share of starts that succeed within each budget of ``counter``."""
    ax = _draw_distribution(ax, label, costs[succeeded].numpy(), len(costs), costs.numpy())
    ax.set(xlabel=f"budget ({counter})", ylabel="share of starts that succeed")
    return ax


def losses(ax: "Axes | None", label: str, values: Tensor, maximize: bool) -> "Axes":
    """Draw the share of starts that end at each loss or a better one."""
    finite = values[values.isfinite()].numpy()
    ax = _draw_distribution(ax, label, finite, len(values), finite, falling=maximize)
    side = "above" if maximize else "below"
    ax.set(xlabel="final loss", ylabel=f"share of starts at or {side} it")
    return ax


def solved_pairs(
    ax: "Axes | None", label: str, needed: np.ndarray, spent: np.ndarray, targets: list[float]
) -> "Axes":
    """Draw the share of (start, target) pairs solved, given the evaluations that each needed."""
    ax = _draw_distribution(ax, label, needed[np.isfinite(needed)], len(needed), spent)
    span = f"{len(targets)} targets from {targets[0]:.3g} to {targets[-1]:.3g}"
    ax.set(xlabel="budget (n_eval)", ylabel=f"share of (start, target) pairs solved\n{span}")
    _scale_budgets(ax)
    return ax


def waterfall(ax: "Axes | None", label: str, ranked: np.ndarray) -> "Axes":
    """Draw the final losses, which are given from the best to the worst, against their rank."""
    ax = _axes(ax)
    ranks = np.arange(1, len(ranked) + 1)
    ax.plot(ranks, _gaps_for_infinity(ranked), _style(ax), marker=".", markersize=3, label=label)
    ax.update_datalim([(len(ranked), 0)], updatey=False)  # non-finite ends leave their room empty
    ax.set(xlabel="starts, from the best to the worst", ylabel="final loss")
    ax.locator_params(axis="x", integer=True)
    _scale_losses(ax)
    return _with_legend(ax)


def convergence(
    ax: "Axes | None", label: str, budgets: np.ndarray, quartiles: np.ndarray
) -> "Axes":
    """Draw the median of the best loss within each budget, in a band between its quartiles."""
    ax = _axes(ax)
    better, median, worse = _gaps_for_infinity(quartiles)
    (line,) = ax.step(budgets, median, _style(ax), where="post", label=label)
    ax.fill_between(budgets, better, worse, step="post", color=line.get_color(), alpha=0.2, lw=0)
    ax.set(xlabel="budget (n_eval)", ylabel="best loss so far: median and quartiles")
    _scale_budgets(ax)
    _scale_losses(ax)
    return _with_legend(ax)


def _gaps_for_infinity(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan)


def _scale_budgets(ax: "Axes") -> None:
    """Make the horizontal axis logarithmic, unless no start has a finite loss to draw on it."""
    if any(np.isfinite(xy).all(1).any() for xy in _vertices(ax)):
        ax.set_xscale("log")


def _scale_losses(ax: "Axes") -> None:
    """Make the vertical axis logarithmic if all that is drawn has one sign and a wide range."""
    bands = [path.vertices for band in ax.collections for path in band.get_paths()]
    drawn = np.concatenate([np.asarray(xy)[:, 1] for xy in (*bands, *_vertices(ax))])
    drawn = drawn[np.isfinite(drawn)]
    sizes = np.abs(drawn[drawn != 0])
    wide = len(sizes) and _LOG_SCALE_RATIO * sizes.min() < sizes.max()
    if not wide or drawn.min() < 0 < drawn.max():
        ax.set_yscale("linear")
    elif drawn.min() > 0:
        ax.set_yscale("log")
    else:  # a logarithmic axis has no place for zero or for negative losses
        lowest, highest = np.floor(np.log10([sizes.min(), sizes.max()]))
        room_for_zero = max(1, (highest - lowest) / 8)  # decades, so that its tick stands clear
        ax.set_yscale("symlog", linthresh=10**lowest, linscale=room_for_zero)
    ax.autoscale_view()


def _vertices(ax: "Axes") -> list[np.ndarray]:
    return [np.asarray(line.get_xydata()) for line in ax.lines]


def _axes(ax: "Axes | None") -> "Axes":
    if ax is None:
        ax = pyplot().subplots(layout="constrained")[1]
    return ax


def _style(ax: "Axes") -> str:
    return ("-", "--", ":")[len(ax.lines) // 10 % 3]  # the colours repeat after ten lines


def _with_legend(ax: "Axes") -> "Axes":
    """Name every line, the last of which is new, and whose label must not be read as a formula."""
    ax.lines[-1].set_label(str(ax.lines[-1].get_label()).replace("$", r"\$"))
    ax.legend(ax.lines, [str(line.get_label()) for line in ax.lines], fontsize="small")
    return ax


def _draw_distribution(
    ax: "Axes | None",
    label: str,
    values: np.ndarray,
    total: int,
    span: np.ndarray,
    falling: bool = False,
) -> "Axes":
    """Draw a staircase that rises by ``1 / total`` at each of ``values``, and return the axes.

    It runs on to the far end of the values in ``span``, and from right to left if ``falling``.
    """
    ax = _axes(ax)
    least, end = (span.min(), span.max()) if len(span) else (np.nan, np.nan)
    x = np.sort(values)
    if falling:
        x, least, end = x[::-1], end, least
    x = np.concatenate((x[:1] if len(x) else [least], x, [end]))
    y = np.minimum(np.arange(len(x)), len(values)) / total
    ax.step(x, y, _style(ax), where="post", label=label)
    drawn = np.concatenate([line.get_xdata() for line in ax.lines])
    drawn = drawn[np.isfinite(drawn)]
    wide = len(drawn) and 0 < _LOG_SCALE_RATIO * drawn.min() < drawn.max()
    ax.set_xscale("log" if wide else "linear")
    ax.set_ylim(-0.02, 1.02)
    return _with_legend(ax)
