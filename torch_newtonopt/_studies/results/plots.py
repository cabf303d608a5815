"""The plots of a study. Calls that share axes give a comparison."""

from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def success(ax: "Axes | None", label: str, costs: Tensor, won: Tensor, counter: str) -> "Axes":
    ax = _shares(ax, label, costs[won].numpy(), len(costs), costs.numpy())
    ax.set(xlabel=f"budget ({counter})", ylabel="share of starts that succeed")
    return ax


def losses(ax: "Axes | None", label: str, values: Tensor, maximize: bool) -> "Axes":
    finite = values[values.isfinite()].numpy()
    ax = _shares(ax, label, finite, len(values), finite, falling=maximize)
    ax.set(
        xlabel="final loss", ylabel=f"share of starts at or {'above' if maximize else 'below'} it"
    )
    return ax


def _shares(
    ax: "Axes | None",
    label: str,
    values: np.ndarray,
    total: int,
    span: np.ndarray,
    falling: bool = False,
) -> "Axes":
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("plots need matplotlib: pip install matplotlib") from error
        ax = pyplot.subplots(layout="constrained")[1]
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
    ax.set_xscale("log" if len(drawn) and 0 < 30 * drawn.min() < drawn.max() else "linear")
    ax.set_ylim(-0.02, 1.02)
    ax.legend(ax.lines, [str(line.get_label()) for line in ax.lines], fontsize="small")
    return ax
