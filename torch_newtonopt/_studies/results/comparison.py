"""``compare``: several studies on the same starts, side by side in a table or a plot."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING

from tabulate import tabulate

from ..._csv import write_csv
from ..._warn import warn
from .study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each column's heading and format, in the order of Comparison._rows. The last two are printed
# only if some study has used second derivatives.
_COLUMNS = {
    "method": "{}",
    "successes": "{}",
    "rate": "{:.1%}",
    "95% low": "{:.1%}",
    "95% high": "{:.1%}",
    "mean n_iter": "{:.1f}",
    "mean n_eval": "{:.1f}",
    "median n_eval": "{:.1f}",
    "n_eval per success": "{:.1f}",
    "best loss": "{:.6g}",
    "seconds": "{:.3g}",
    "mean n_hessian": "{:.1f}",
    "mean n_hvp": "{:.1f}",
}


@dataclass(frozen=True, repr=False)
class Comparison:
    """What ``compare`` returns. It prints as one table, with means over the successes."""

    studies: tuple[Study, ...]

    def _rows(self) -> list[tuple[object, ...]]:
        return [
            (
                study.label,
                int(study.success.sum()),
                study.success_rate,
                *study.interval(),
                study.cost("n_iter").mean,
                *study.cost("n_eval"),
                study.best.loss,
                study.seconds,
                study.cost("n_hessian").mean,
                study.cost("n_hvp").mean,
            )
            for study in self.studies
        ]

    def __repr__(self) -> str:
        cells = [list(map(str.format, _COLUMNS.values(), row)) for row in self._rows()]
        header = [name.replace(" ", "\n", 1) for name in _COLUMNS]
        if not any(study.n_hessian.any() or study.n_hvp.any() for study in self.studies):
            cells, header = [row[:-2] for row in cells], header[:-2]
        align = ("left", *["right"] * (len(header) - 1))
        return tabulate(cells, header, disable_numparse=True, colalign=align)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the table, unrounded."""
        write_csv(path, list(_COLUMNS), self._rows())

    def plot_success(self, counter: str = "n_eval", ax: "Axes | None" = None) -> "Axes":
        """Draw every study's success against its budget."""
        ax = self.studies[0].plot_success(counter, ax)
        for study in self.studies[1:]:
            study.plot_success(counter, ax)
        return ax

    def plot_losses(self, ax: "Axes | None" = None) -> "Axes":
        """Draw every study's final losses."""
        ax = self.studies[0].plot_losses(ax)
        for study in self.studies[1:]:
            study.plot_losses(ax)
        return ax


def compare(*studies: Study) -> Comparison:
    """Set studies side by side. They must have the same starts."""
    if not studies or not all(isinstance(study, Study) for study in studies):
        raise TypeError("compare takes one or more studies, as in compare(first, second)")
    for study in studies:
        if study._fingerprint != studies[0]._fingerprint:
            raise ValueError(
                f"{study.label!r} and {studies[0].label!r} have different starts: give both the "
                "same tensor, or the same count, init and seed"
            )
    labels = {study._criterion: study.label for study in studies if study._criterion is not None}
    if len(labels) > 1:
        tests = "; ".join(f"{label!r} by {criterion}" for criterion, label in labels.items())
        warn(
            f"the studies judge success differently, so their rates and costs do not rank the "
            f"methods ({tests}): give all the same target_loss or success"
        )
    return Comparison(studies)
