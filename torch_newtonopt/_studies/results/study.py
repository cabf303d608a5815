"""The results of a multi-start study, and their statistics."""

import copy
import math
import operator
import os
from collections import Counter
from collections.abc import Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import torch
from torch import Tensor, nn

from ..._csv import write_csv
from ..._optim.options import FRACTION, NON_NEGATIVE, one_of
from ..._result import CODES, COUNTERS, STATUSES, Result, ShortOfTarget, Status, explained
from ..._subclasses import as_plain
from ..problems.buffers import Buffers, load_buffers
from ..problems.on_module import module_parameters
from ..storage import files
from ..storage.curves import curves_of
from ..storage.loading import load_study
from ..storage.table import (
    BATCHED,
    MULTIPLIERS,
    NAN_GRADIENT,
    VIOLATION,
    Table,
    digest,
    part_digest,
)
from . import plots
from .curves import Curves, checked_target, choose_targets
from .statistics import ATOL, RTOL, AtTarget, Cost, clearly_lower, cost_of, wilson

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Study:
    """What ``multistart`` returns: the fields of ``Result``, with one row per start.

    ``status`` and ``message`` are tuples, and the other fields are tensors on the CPU.
    ``success`` follows the study's criterion: with a target, converging above it is a failure.
    ``study[i]`` is one start's ``Result``; a slice, a mask or a list gives a study of those starts.
    ``seconds`` is the time that the whole study took, and ``method`` names the optimizer's class.
    Without constraints, ``multipliers`` is empty and ``violation`` is None.
    """

    # A study that was pickled without one of these takes the value here.
    method = ""
    multipliers: tuple[Tensor, ...] = ()
    violation: Tensor | None = None
    _maximize = False
    _criterion: str | None = None
    _nan_gradient: tuple[bool, ...] = ()
    _buffers: Buffers | None = None  # the module's buffers at the best start, if they are known
    _curve_columns: Table | None = None
    _options: Mapping[str, str] = MappingProxyType({})
    _each: str | None = None  # a hash of the starts' own data, or empty if they have none
    _run_as = "unknown"  # how most starts ran: "batch" or "loop"

    def __init__(
        self,
        table: Table,
        starts: Tensor,
        by_target: bool,
        label: str,
        seconds: float,
        criterion: str | None,
        maximize: bool,
        method: str = "",
        options: Mapping[str, str] | None = None,
        each: str | None = None,
    ) -> None:
        order = table["start"].argsort()
        self.label, self.method, self.seconds = label, method, seconds
        self.starts, self._fingerprint = starts.cpu(), digest({"starts": starts})
        self._criterion, self._maximize = criterion, maximize
        self.x = table["x"][order].view(starts.shape)
        self.loss, self.grad_norm = table["loss"][order], table["grad_norm"][order]
        self.n_iter, self.n_eval = table["n_iter"][order], table["n_eval"][order]
        self.n_loss, self.n_grad = table["n_loss"][order], table["n_grad"][order]
        self.n_hessian, self.n_hvp = table["n_hessian"][order], table["n_hvp"][order]
        if VIOLATION in table:
            self.violation = table[VIOLATION][order]
            self.multipliers = tuple(table[k][order] for k in table if k.startswith(MULTIPLIERS))
        codes = table["status"][order]
        self.status = tuple(STATUSES[code] for code in codes.tolist())
        self._nan_gradient = tuple(table.get(NAN_GRADIENT, 0 * order)[order].bool().tolist())
        self.message = tuple(map(explained, self.status, self.loss.tolist(), self._nan_gradient))
        self.success = codes == CODES[Status.TARGET_REACHED if by_target else Status.CONVERGED]
        self._curve_columns = curves_of(table, order)
        self._options, self._each = dict(options or {}), each
        if BATCHED in table:
            self._run_as = "batch" if 2 * table[BATCHED].sum() > len(order) else "loop"

    def __len__(self) -> int:
        return len(self.status)

    @overload
    def __getitem__(self, start: int) -> Result: ...
    @overload
    def __getitem__(self, start: slice | list[int] | Tensor) -> "Study": ...
    def __getitem__(self, start: Any) -> "Result | Study":
        if _selects_rows(start):
            return self._subset(start)
        try:
            start = operator.index(start)
        except TypeError:
            raise TypeError(
                f"study[{start!r}] is not allowed: index with a start's number, a slice or a mask, "
                "and read a field as in study.loss"
            ) from None
        if not -len(self) <= start < len(self):
            raise IndexError(f"there is no start {start} in a study of {len(self)} starts")
        status = self.status[start]
        counts: dict[str, Any] = {name: int(getattr(self, name)[start]) for name in COUNTERS}
        loss, grad_norm = float(self.loss[start]), float(self.grad_norm[start])
        kind = ShortOfTarget if status == Status.CONVERGED and not self.success[start] else Result
        counts.update(method=self.method, _nan_gradient=self._had_nan_gradient(start))
        if self.violation is not None:
            counts["violation"] = float(self.violation[start])
            counts["multipliers"] = tuple(part[start] for part in self.multipliers)
        return kind(self.x[start], loss, grad_norm, status, **counts)

    def _had_nan_gradient(self, start: int) -> bool:
        return bool(self._nan_gradient) and self._nan_gradient[start]

    def _subset(self, index: Any) -> "Study":
        """Return the study of the starts that a slice, a mask or a list selects."""
        with torch.device("cpu"):
            if isinstance(index, slice):  # a tensor's slice cannot go backwards
                index = list(range(len(self))[index])
            rows = torch.arange(len(self))[index].view(-1).tolist()
            if not rows:
                raise IndexError("the index selects no start, and a study needs at least one")
            part = copy.copy(self)
            for name in ("starts", "x", "loss", "grad_norm", "success", *COUNTERS):
                setattr(part, name, getattr(self, name)[rows])
            part._curve_columns = curves_of(self._curve_columns or {}, torch.tensor(rows))
            part._each = part_digest(self._each, torch.tensor(rows))
            if self.violation is not None:
                part.violation = self.violation[rows]
                part.multipliers = tuple(each[rows] for each in self.multipliers)
        part.status = tuple(self.status[row] for row in rows)
        part.message = tuple(self.message[row] for row in rows)
        part._nan_gradient = tuple(map(self._had_nan_gradient, rows))
        part._fingerprint = digest({"starts": part.starts})
        if self._buffers and rows[part._best_row()] != self._best_row():
            part._buffers = None
        return part

    def __repr__(self) -> str:
        return f"<Study {self.label!r}: {int(self.success.sum())} of {len(self)} starts succeeded>"

    @property
    def success_rate(self) -> float:
        """The share of the starts that succeeded."""
        return int(self.success.sum()) / len(self)

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """Return Wilson's score interval for the success rate."""
        return wilson(self.success_rate, len(self), FRACTION("confidence", confidence))

    def cost(self, counter: str = "n_eval") -> Cost:
        """Return the cost in one of the counters. Without a success it is NaN, NaN and infinity."""
        return cost_of(self._counts(counter), self.success)

    def at_target(self, target_loss: float) -> AtTarget:
        """Return the rate and the evaluations that ``target_loss`` would have given, with no rerun.

        The result has ``success_rate``, its 95% ``interval``, the ``cost``, and each start's
        ``success`` and ``n_eval``. The successes are exact. A count of evaluations is exact up to
        20, and beyond that is less than 5% too high, and never too low.
        """
        needed = torch.from_numpy(self._curves().evaluations_to(checked_target(target_loss)))
        success = needed.isfinite()
        return AtTarget.of(success, needed.where(success, self.n_eval).long())

    def _require_curves(self) -> Table:
        if self.violation is not None:
            raise ValueError(
                f"the study {self.label!r} has no curves of loss against evaluations, because it "
                "has constraints, and the points on the way to its ends need not be feasible"
            )
        if not self._curve_columns:
            raise ValueError(
                f"the study {self.label!r} has no curves of loss against evaluations, because some "
                "or all of its starts were run by an earlier release: run it again, without the "
                "old checkpoint"
            )
        return self._curve_columns

    def _curves(self) -> Curves:
        final_loss = self.loss.where(self._ranked_losses().isfinite(), math.nan)
        cut_short = np.array([status == Status.TARGET_REACHED for status in self.status])
        columns = self._require_curves()
        return Curves(self.label, columns, final_loss, self.n_eval, cut_short, self._maximize)

    def _ranked_losses(self) -> Tensor:
        """Return the final losses with the best lowest, and infinity for a non-finite end.

        With constraints only the successes are ranked, as another end may not be feasible.
        """
        usable = torch.tensor([status != Status.NON_FINITE for status in self.status], device="cpu")
        if self.violation is not None:
            usable = self.success
        return (-self.loss if self._maximize else self.loss).where(usable, math.inf)

    @property
    def _atol(self) -> float:
        """The gap within which losses near zero are equal. It shrinks with the first losses."""
        first = self._curves().first_losses if self._curve_columns else np.empty(0)
        sizes = np.abs(first[np.isfinite(first)])
        return ATOL * min(1.0, float(np.median(sizes))) if len(sizes) else ATOL

    @property
    def _by_convergence(self) -> bool:
        """Whether the study has no target, so that any minimum counts as a success."""
        if self._criterion is not None:
            return self._criterion.startswith("convergence")
        return bool(self.success.any()) and Status.TARGET_REACHED not in self.status

    def stop_reasons(self) -> dict[Status, int]:
        """Return how many starts ended with each status, the commonest first."""
        return dict(Counter(self.status).most_common())

    def minima(self, rtol: float = RTOL, atol: float = ATOL) -> list[tuple[float, int]]:
        """Return ``(loss, count)`` for the starts that converged or stalled, the best first.

        A loss within ``atol + rtol |best|`` of a group's best belongs to that group.
        """
        rtol, atol = NON_NEGATIVE("rtol", rtol), NON_NEGATIVE("atol", atol)
        ends = zip(self.loss.tolist(), self.status, strict=True)
        groups: Counter[float] = Counter()
        best = math.nan
        # With constraints, a start may stall where it is not feasible.
        ended = [Status.CONVERGED, *[Status.STALLED] * (self.violation is None)]
        stationary = (loss for loss, status in ends if status in ended)
        for loss in sorted(stationary, reverse=self._maximize):
            if not abs(loss - best) <= atol + rtol * abs(best):
                best = loss
            groups[best] += 1
        return list(groups.items())

    @property
    def best(self) -> Result:
        """The start with the lowest loss, or the highest under ``maximize``.

        If any start reached the target, it is one of those. With constraints it is one that
        converged, or else the best of those that violate them least.
        """
        return self[self._best_row()]

    def _best_row(self) -> int:
        if self.violation is not None and not self.success.any():
            violation = self.violation.nan_to_num(math.inf)
            worse = clearly_lower(violation.min(), violation, ATOL) | self.loss.isnan()
            return int(
                (-self.loss if self._maximize else self.loss).where(~worse, math.inf).argmin()
            )
        losses = self._ranked_losses()
        if Status.TARGET_REACHED in self.status:
            losses = losses.where(self.success, math.inf)
        return int(losses.argmin())

    def load_best(self, module: nn.Module) -> None:
        """Copy the best start into the trainable parameters of ``module``, with its buffers."""
        params, best = module_parameters(module), self.best
        size = params.read().numel()
        if size != best.x.numel():
            raise ValueError(
                f"the module has {size} trainable values and the study has {best.x.numel()}: pass "
                "a module like the one that was studied"
            )
        if best.status == Status.NON_FINITE:
            raise ValueError("no start has a finite loss, so the module is left as it is")
        params.write(as_plain(best.x.detach()).view(1, -1))
        load_buffers(module, self._buffers)

    def summary(self) -> str:
        """Return the success rate, the costs, the stop reasons and the best minima, as text."""
        low, high = self.interval()
        lines = [
            f"{self.label}: {int(self.success.sum())} of {len(self)} starts succeeded "
            f"({self.success_rate:.1%}; 95% interval {low:.1%} to {high:.1%}) "
            f"in {self.seconds:.3g} s",
            f"best loss: {self.best.loss:.6g}, at a start whose status is '{self.best.status}'",
            "stops: " + ", ".join(f"{n} {status}" for status, n in self.stop_reasons().items()),
        ]
        kind, end = ("maxima", "highest") if self._maximize else ("minima", "lowest")
        if self._by_convergence and not self._each:
            losses = self._ranked_losses()
            worse = clearly_lower(losses.min(), losses, self._atol)
            at_best = int((losses.isfinite() & ~worse).sum())
            lines.insert(
                1,
                f"without a target, all local {kind} count as successes: {at_best} starts "
                f"({at_best / len(self):.1%}) ended at the best loss",
            )
        for counter in ("n_iter", "n_eval", "n_hessian", "n_hvp"):
            if self.success.any() and self._counts(counter).any():
                line = "{}: mean {:.1f} and median {:.1f} in a success; {:.1f} spent per success"
                lines.append(line.format(counter, *self.cost(counter)))
        if minima := self.minima(atol=self._atol):
            first = ", ".join(f"{loss:.6g} (×{count})" for loss, count in minima[:5])
            lines.append(
                f"distinct {kind} among the {sum(count for _, count in minima)} starts that "
                f"converged or stalled: {len(minima)}; {end}: {first}"
            )
        return "\n".join(lines)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole study, weights included, as tensors and plain values."""
        names = ("loss", "grad_norm", *COUNTERS, "starts", "success")
        with torch.device("cpu"):
            table = {name: getattr(self, name).clone() for name in names}
            table["status"] = torch.tensor([int(CODES[status]) for status in self.status])
            table[NAN_GRADIENT] = torch.tensor([*map(self._had_nan_gradient, range(len(self)))])
            table.update(start=torch.arange(len(self)), x=self.x.flatten(1).clone())
            table["x"] = as_plain(table["x"].detach())
            if self.violation is not None:
                table[VIOLATION] = self.violation.clone()
                table |= {f"{MULTIPLIERS} {i}": m.clone() for i, m in enumerate(self.multipliers)}
        table.update(self._curve_columns or {})
        about: dict[str, Any] = {"label": str(self.label), "method": self.method}
        about.update(criterion=self._criterion, maximize=self._maximize)
        about.update(options=dict(self._options), each=self._each)
        content = {"table": table, "about": about, "seconds": self.seconds}
        private = {
            "buffers": self._buffers,
            "fingerprint": self._fingerprint,
            "run as": self._run_as,
        }
        files.write(files.file_path(path, "path"), files.SAVED_STUDY, {**content, **private})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Study":
        """Read what ``save`` wrote, or the finished starts of a checkpoint. It needs no model."""
        return load_study(path, cls)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write one row per start, without the points."""
        names = ["success", "loss", "grad_norm", *COUNTERS]
        if self.violation is not None:
            names.append(VIOLATION)
        rows = zip(self.status, *(getattr(self, name).tolist() for name in names), strict=True)
        header = ("label", "start", "status", *names)
        write_csv(path, header, ((self.label, i, *row) for i, row in enumerate(rows)))

    def plot_success(self, counter: str = "n_eval", ax: "Axes | None" = None) -> "Axes":
        """Draw the share of starts that succeed within each budget."""
        return plots.success(ax, self._legend(), self._counts(counter), self.success, counter)

    def plot_losses(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the share of starts that end at each loss or a better one."""
        return self._draw_losses(self._legend(), ax)

    def plot_waterfall(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the final losses against their rank, the best first. A plateau is one minimum."""
        return self._draw_waterfall(self._legend(), ax)

    def plot_convergence(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the median and the quartiles of the best loss so far, against the evaluations."""
        return self._draw_convergence(self._legend(), ax)

    def plot_targets(self, targets: Any = None, ax: "Axes | None" = None) -> "Axes":
        """Draw the share of (start, target) pairs that are solved within each budget, as in COCO.

        ``targets`` is a list of losses. The default is 51 of them, from the median first loss
        toward the best loss, evenly spaced in the logarithm of their distance from it.
        """
        chosen = choose_targets(targets, [self._curves()], torch.finfo(self.x.dtype).eps)
        return self._draw_targets(self._legend(), ax, chosen)

    def _draw_losses(self, legend: str, ax: "Axes | None") -> "Axes":
        losses = self.loss if self.violation is None else self.loss.where(self.success, math.nan)
        return plots.losses(ax, legend, losses, self._maximize)

    def _draw_waterfall(self, legend: str, ax: "Axes | None") -> "Axes":
        ranked = self._ranked_losses().sort().values
        return plots.waterfall(ax, legend, (-ranked if self._maximize else ranked).numpy())

    def _draw_convergence(self, legend: str, ax: "Axes | None") -> "Axes":
        return plots.convergence(ax, legend, *self._curves().quartiles())

    def _draw_targets(self, legend: str, ax: "Axes | None", targets: list[float]) -> "Axes":
        curves = self._curves()
        needed = np.concatenate([curves.evaluations_to(target) for target in targets])
        return plots.solved_pairs(ax, legend, needed, curves.spent, targets)

    def _legend(self, name: str | None = None) -> str:
        """Return the name or label, with the work on Hessians, which no ``n_eval`` includes."""
        name = self.label if name is None else name
        work = {"Hessians": self.n_hessian, "Hessian products": self.n_hvp}
        means = [f"{n.double().mean():.1f} {kind}" for kind, n in work.items() if n.any()]
        return f"{name} ({' and '.join(means)} per start)" if means else name

    def _counts(self, counter: str) -> Tensor:
        return getattr(self, one_of(*COUNTERS)("counter", counter))


def _selects_rows(index: Any) -> bool:
    """Return whether ``index`` is a slice, a mask or several rows, and not one start's number.

    An integer array of length one, as from ``nonzero``, counts as a number.
    """
    if isinstance(index, slice | list | range):
        return True
    return getattr(index, "ndim", 0) > 0 and (len(index) != 1 or "bool" in str(index.dtype))
