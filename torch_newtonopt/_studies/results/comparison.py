"""``compare``: several studies on the same starts, side by side in a table, a test or a plot."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..._csv import write_csv
from ..._optim.options import one_of
from ..._warn import warn
from . import markup, plots
from .curves import checked_target, choose_targets
from .names import distinct_names
from .statistics import AtTarget, PairedTest, clearly_lower, cost_of, sign_test
from .study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each column's heading and format, in the order of Comparison._rows and of the CSV file.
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
    "at best loss": "{:.1%}",
    "run as": "{}",
}
_WHOLE_RUN = ("seconds", "mean n_hessian", "mean n_hvp")  # the curves cannot cut these at a target


@dataclass(frozen=True, repr=False)
class Comparison:
    """What ``compare`` returns. It prints as one table, with means over the successes.

    Studies with the same label are named by the options in which they differ.
    """

    studies: tuple[Study, ...]
    _target: float | None = None  # takes the place of the studies' own tests of success

    def at_target(self, target_loss: float) -> "Comparison":
        """Return the comparison in which success means reaching ``target_loss``, with no rerun.

        Its rates and evaluations are those of ``Study.at_target``. It has no ``mean n_iter``, and
        its seconds, Hessians and products are still those of the whole runs.
        """
        comparison = replace(self, _target=checked_target(target_loss))
        comparison._results()  # a study that cannot tell is refused now, and not when printed
        return comparison

    def _names(self) -> list[str]:
        labels = [str(study.label) for study in self.studies]
        return distinct_names(labels, [study._options for study in self.studies])

    def _results(self) -> list[AtTarget]:
        if self._target is None:
            return [AtTarget.of(study.success, study.n_eval) for study in self.studies]
        return [study.at_target(self._target) for study in self.studies]

    def _shares_at_best(self) -> list[float]:
        """Return each study's share of starts that ended at the best loss that any study found.

        Starts with their own data have each their own best loss.
        """
        losses = torch.stack([study._ranked_losses() for study in self.studies])
        best = losses.amin(0) if any(study._each for study in self.studies) else losses.min()
        worse = clearly_lower(best, losses, min(study._atol for study in self.studies))
        return (losses.isfinite() & ~worse).double().mean(1).tolist()

    def _rows(self) -> list[tuple[object, ...]]:
        columns = self.studies, self._names(), self._results(), self._shares_at_best()
        return [
            (
                name,
                int(result.success.sum()),
                result.success_rate,
                *result.interval,
                study.cost("n_iter").mean if self._target is None else math.nan,
                *result.cost,
                study.best.loss,
                study.seconds,
                cost_of(study.n_hessian, result.success).mean,
                cost_of(study.n_hvp, result.success).mean,
                at_best,
                study._run_as,
            )
            for study, name, result, at_best in zip(*columns, strict=True)
        ]

    def _cells(self, columns: Sequence[str] | None = None) -> list[list[str]]:
        """Return the header and the rows as text, by default in the columns that say something."""
        by_convergence = [self._target is None and s._by_convergence for s in self.studies]
        header = {name: name for name in _COLUMNS}
        if all(by_convergence):
            header["successes"] = "converged"
        if self._target is not None:
            header.update({name: f"whole-run {name.removeprefix('mean ')}" for name in _WHOLE_RUN})
        shown = self._telling_columns(any(by_convergence)) if columns is None else columns
        by_heading = {text: name for name in header for text in (name, header[name])}
        if isinstance(shown, str) or not shown or any(name not in by_heading for name in shown):
            raise ValueError(
                f"columns={columns!r} is not allowed: pass a list of some of {list(_COLUMNS)}"
            )
        shown = [by_heading[name] for name in shown]
        rows = [dict(zip(_COLUMNS, row, strict=True)) for row in self._rows()]
        cells = [[_COLUMNS[name].format(row[name]) for name in shown] for row in rows]
        return [[header[name] for name in shown], *cells]

    def _telling_columns(self, by_convergence: bool) -> list[str]:
        names = ["method", "successes", "rate", "95% low", "95% high"]
        if by_convergence:
            names.append("at best loss")
        if self._target is None:
            names.append("mean n_iter")
        names += ["mean n_eval", "median n_eval", "n_eval per success", "best loss", "seconds"]
        if len({study._run_as for study in self.studies}) > 1:
            names.append("run as")
        if any(study.n_hessian.any() or study.n_hvp.any() for study in self.studies):
            names += ["mean n_hessian", "mean n_hvp"]
        return names

    def __repr__(self) -> str:
        return markup.plain(self._cells())

    def to_markdown(self, columns: Sequence[str] | None = None) -> str:
        """Return the table as Markdown, with the printed columns or with those named."""
        return markup.markdown(self._cells(columns))

    def to_latex(self, columns: Sequence[str] | None = None) -> str:
        """Return the table as a LaTeX ``tabular``, with the printed columns or with those named."""
        return markup.latex(self._cells(columns))

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the table, unrounded and with all its columns."""
        write_csv(path, list(_COLUMNS), self._rows())

    def paired_test(
        self, first: int | str = 0, second: int | str = 1, by: str = "success"
    ) -> PairedTest:
        """Return the exact sign test of whether one study beats another on the same starts.

        Args:
            first: A study's place in the comparison, or its name in the table.
            second: The other study.
            by: What wins a start. ``"success"``: succeeding where the other fails, which makes this
                McNemar's exact test. ``"n_eval"``: that, or succeeding in fewer evaluations.
                ``"loss"``: a better final loss, beyond the tolerances of "at best loss".
        """
        by = one_of("success", "n_eval", "loss")("by", by)
        names = self._names()
        i, j = _place(first, names), _place(second, names)
        if i == j:
            raise ValueError(f"a paired test needs two studies, but both are {names[i]!r}")
        pair = self.studies[i], self.studies[j]
        _require_pairs(*pair, f"{names[i]!r} and {names[j]!r}")
        if by == "loss":
            a, b = (study._ranked_losses() for study in pair)
            atol = min(study._atol for study in pair)
            won, lost = clearly_lower(a, b, atol), clearly_lower(b, a, atol)
        else:
            if self._target is None and (difference := _different_criteria(pair)):
                raise ValueError(f"{difference}, or test at one target with at_target")
            a, b = (_price(result, by) for result in replace(self, studies=pair)._results())
            won, lost = a < b, b < a
        wins, losses = int(won.sum()), int(lost.sum())
        ties = len(won) - wins - losses
        return PairedTest(names[i], names[j], wins, losses, ties, sign_test(wins, losses))

    def plot_success(self, counter: str = "n_eval", ax: "Axes | None" = None) -> "Axes":
        """Draw every study's success against its budget."""
        if self._target is not None and counter != "n_eval":
            raise ValueError(f"counter={counter!r} is not known at another target: use 'n_eval'")

        def draw(study: Study, legend: str, ax: "Axes | None") -> "Axes":
            if self._target is None:
                return plots.success(ax, legend, study._counts(counter), study.success, counter)
            result = study.at_target(self._target)
            return plots.success(ax, legend, result.n_eval, result.success, counter)

        return self._plot(draw, ax)

    def plot_losses(self, ax: "Axes | None" = None) -> "Axes":
        """Draw every study's final losses, as the share of starts at each loss or a better one."""
        return self._plot(Study._draw_losses, ax)

    def plot_waterfall(self, ax: "Axes | None" = None) -> "Axes":
        """Draw every study's final losses against their rank."""
        return self._plot(Study._draw_waterfall, ax)

    def plot_convergence(self, ax: "Axes | None" = None) -> "Axes":
        """Draw every study's median and quartiles of the best loss so far."""
        self._require_curves()
        return self._plot(Study._draw_convergence, ax)

    def plot_targets(self, targets: Any = None, ax: "Axes | None" = None) -> "Axes":
        """Draw every study's share of solved (start, target) pairs, for the same ``targets``."""
        self._require_curves()
        curves = [study._curves() for study in self.studies]
        chosen = choose_targets(targets, curves, torch.finfo(self.studies[0].x.dtype).eps)
        return self._plot(lambda study, legend, ax: study._draw_targets(legend, ax, chosen), ax)

    def _require_curves(self) -> None:
        """Refuse before anything is drawn, if some study has no curves."""
        for study in self.studies:
            study._require_curves()

    def _plot(self, draw: Callable[[Study, str, Any], "Axes"], ax: "Axes | None") -> "Axes":
        for study, name in zip(self.studies, self._names(), strict=True):
            ax = draw(study, study._legend(name), ax)
        assert ax is not None
        return ax


def compare(*studies: Study) -> Comparison:
    """Set studies side by side. They must have the same starts."""
    if not studies or not all(isinstance(study, Study) for study in studies):
        raise TypeError("compare takes one or more studies, as in compare(first, second)")
    for study in studies:
        if study._fingerprint != studies[0]._fingerprint:
            raise ValueError(
                f"{study.label!r} and {studies[0].label!r} have different starts: give both the "
                "same tensor, or the same count, init, sampling and seed"
            )
    if difference := _different_criteria(studies):
        warn(difference)
    return Comparison(studies)


def _different_criteria(studies: Sequence[Study]) -> str | None:
    """Return a message if the studies are known to judge success differently."""
    labels = {study._criterion: study.label for study in studies if study._criterion is not None}
    if len(labels) < 2:
        return None
    tests = "; ".join(f"{label!r} by {criterion}" for criterion, label in labels.items())
    return (
        f"the studies judge success differently, so their rates and costs do not rank the "
        f"methods ({tests}): give all the same target_loss or success"
    )


def _place(study: Any, names: list[str]) -> int:
    """Return the place in the comparison of a study that is given by its place or its name."""
    if isinstance(study, str) and study in names:
        return names.index(study)
    if isinstance(study, int) and -len(names) <= study < len(names):
        return study % len(names)
    raise ValueError(
        f"the comparison has no study {study!r}: give a place below {len(names)}, or one of {names}"
    )


def _require_pairs(a: Study, b: Study, both: str) -> None:
    """Refuse two studies unless their rows are the same problems, and none is there twice."""
    if a.starts.isnan().all() or b.starts.isnan().all():
        reason = "a checkpoint from release 0.1 does not hold its starts"
    elif a._fingerprint != b._fingerprint:
        reason = "they have different starts"
    elif None not in (a._each, b._each) and a._each != b._each:
        reason = "their starts have different data in each="
    elif a._maximize != b._maximize:
        reason = "only one of them has maximize=True"
    elif not (a._each and b._each) and _has_repeats(a.starts):
        reason = "some starts are repeated, and one result would count several times"
    else:
        return
    raise ValueError(f"{both} allow no paired test: {reason}")


def _has_repeats(starts: Tensor) -> bool:
    rows = starts.flatten(1)
    rows = rows[~rows.isnan().any(1)]
    return len(rows.unique(dim=0)) < len(rows)


def _price(result: AtTarget, by: str) -> Tensor:
    """Return what each start paid for its success: its evaluations or nothing, or else infinity."""
    paid = result.n_eval if by == "n_eval" else torch.zeros_like(result.n_eval)
    return paid.double().where(result.success, math.inf)
