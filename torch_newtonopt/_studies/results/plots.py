"""Plots a study's costs and final losses as empirical distribution functions.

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
    if ax is None:
        ax = pyplot().subplots(layout="constrained")[1]
    least, end = (span.min(), span.max()) if len(span) else (np.nan, np.nan)
    x = np.sort(values)
    if falling:
        x, least, end = x[::-1], end, least
    x = np.concatenate((x[:1] if len(x) else [least], x, [end]))
    y = np.minimum(np.arange(len(x)), len(values)) / total
    style = ("-", "--", ":")[len(ax.lines) // 10 % 3]  # the colours repeat after ten lines
    ax.step(x, y, style, where="post", label=label.replace("$", r"\$"))
    drawn = np.concatenate([line.get_xdata() for line in ax.lines])
    drawn = drawn[np.isfinite(drawn)]
    wide = len(drawn) and 0 < _LOG_SCALE_RATIO * drawn.min() < drawn.max()
    ax.set_xscale("log" if wide else "linear")
    ax.set_ylim(-0.02, 1.02)
    ax.legend(ax.lines, [str(line.get_label()) for line in ax.lines], fontsize="small")
    return ax
