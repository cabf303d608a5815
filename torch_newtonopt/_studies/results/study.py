"""The results of a multi-start study, and their statistics."""

import copy
import math
import operator
import os
from collections import Counter
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple, overload

import torch
from torch import Tensor, nn

from ..._csv import write_csv
from ..._optim.options import FRACTION, NON_NEGATIVE, one_of
from ..._result import CODES, COUNTERS, STATUSES, Result, ShortOfTarget, Status, explained
from ..problems.buffers import Buffers, load_buffers
from ..problems.on_module import module_parameters
from ..storage import files
from ..storage.loading import load_study
from ..storage.table import NAN_GRADIENT, Table, digest
from . import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Cost(NamedTuple):
    """The mean and median over the successes, and the total over all starts per success."""

    mean: float
    median: float
    per_success: float


class Study:
    """What ``multistart`` returns: the fields of ``Result``, with one row per start.

    ``status`` and ``message`` are tuples, and the other fields are tensors on the CPU.
    ``success`` follows the study's criterion: with a target, converging above it is a failure.
    ``study[i]`` is one start's ``Result``; a slice, a mask or a list gives a study of those starts.
    ``seconds`` is the time that the whole study took, and ``method`` names the optimizer's class.
    """

    # A study that was pickled without one of these takes the value here.
    method = ""
    _maximize = False
    _criterion: str | None = None
    _nan_gradient: tuple[bool, ...] = ()
    _buffers: Buffers | None = None  # the module's buffers at the best start, if they are known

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
        codes = table["status"][order]
        self.status = tuple(STATUSES[code] for code in codes.tolist())
        self._nan_gradient = tuple(table.get(NAN_GRADIENT, 0 * order)[order].bool().tolist())
        self.message = tuple(map(explained, self.status, self.loss.tolist(), self._nan_gradient))
        self.success = codes == CODES[Status.TARGET_REACHED if by_target else Status.CONVERGED]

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
        z = NormalDist().inv_cdf((1 + FRACTION("confidence", confidence)) / 2)
        rate, weight = self.success_rate, z * z / len(self)
        half = math.sqrt(weight * rate * (1 - rate) + weight * weight / 4)
        low, high = ((rate + weight / 2 + side) / (1 + weight) for side in (-half, half))
        return (low if rate > 0 else 0.0), (high if rate < 1 else 1.0)

    def cost(self, counter: str = "n_eval") -> Cost:
        """Return the cost in one of the counters. Without a success it is NaN, NaN and infinity."""
        counts = self._counts(counter).double()
        successes = counts[self.success]
        if not len(successes):
            return Cost(math.nan, math.nan, math.inf)
        return Cost(
            float(successes.mean()),
            float(successes.quantile(0.5)),
            float(counts.sum()) / len(successes),
        )

    def stop_reasons(self) -> dict[Status, int]:
        """Return how many starts ended with each status, the commonest first."""
        return dict(Counter(self.status).most_common())

    def minima(self, rtol: float = 1e-4, atol: float = 1e-8) -> list[tuple[float, int]]:
        """Return ``(loss, count)`` for the starts that converged or stalled, the best first.

        A loss within ``atol + rtol |best|`` of a group's best belongs to that group.
        """
        rtol, atol = NON_NEGATIVE("rtol", rtol), NON_NEGATIVE("atol", atol)
        ends = zip(self.loss.tolist(), self.status, strict=True)
        groups: Counter[float] = Counter()
        best = math.nan
        stationary = (loss for loss, status in ends if status in (Status.CONVERGED, Status.STALLED))
        for loss in sorted(stationary, reverse=self._maximize):
            if not abs(loss - best) <= atol + rtol * abs(best):
                best = loss
            groups[best] += 1
        return list(groups.items())

    @property
    def best(self) -> Result:
        """The start with the lowest loss, or the highest under ``maximize``.

        If any start reached the target, it is one of those.
        """
        return self[self._best_row()]

    def _best_row(self) -> int:
        usable = torch.tensor([status != Status.NON_FINITE for status in self.status], device="cpu")
        if Status.TARGET_REACHED in self.status:
            usable = self.success
        loss = -self.loss if self._maximize else self.loss
        return int(loss.where(usable, math.inf).argmin())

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
        params.write(best.x.view(1, -1))
        load_buffers(module, self._buffers)

    def summary(self) -> str:
        """Return the success rate, the costs, the stop reasons and the best minima, as text."""
        low, high = self.interval()
        lines = [
            f"{self.label}: {int(self.success.sum())} of {len(self)} starts succeeded "
            f"({self.success_rate:.1%}; 95% interval {low:.1%} to {high:.1%}) "
            f"in {self.seconds:.3g} s",
            f"best loss: {self.best.loss:.6g}",
            "stops: " + ", ".join(f"{n} {status}" for status, n in self.stop_reasons().items()),
        ]
        for counter in ("n_iter", "n_eval", "n_hessian", "n_hvp"):
            if self.success.any() and self._counts(counter).any():
                line = "{}: mean {:.1f} and median {:.1f} in a success; {:.1f} spent per success"
                lines.append(line.format(counter, *self.cost(counter)))
        if minima := self.minima():
            kind, end = ("maxima", "highest") if self._maximize else ("minima", "lowest")
            first = ", ".join(f"{loss:.6g} (×{count})" for loss, count in minima[:5])
            lines.append(f"distinct {kind}: {len(minima)}; {end}: {first}")
        return "\n".join(lines)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole study, weights included, as tensors and plain values."""
        names = ("loss", "grad_norm", *COUNTERS, "starts", "success")
        with torch.device("cpu"):
            table = {name: getattr(self, name).clone() for name in names}
            table["status"] = torch.tensor([int(CODES[status]) for status in self.status])
            table[NAN_GRADIENT] = torch.tensor([*map(self._had_nan_gradient, range(len(self)))])
            table.update(start=torch.arange(len(self)), x=self.x.flatten(1).clone())
        about: dict[str, Any] = {"label": str(self.label), "method": self.method}
        about.update(criterion=self._criterion, maximize=self._maximize)
        content = {"table": table, "about": about, "seconds": self.seconds}
        private = {"buffers": self._buffers, "fingerprint": self._fingerprint}
        files.write(files.file_path(path, "path"), files.SAVED_STUDY, {**content, **private})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Study":
        """Read what ``save`` wrote, or the finished starts of a checkpoint. It needs no model."""
        return load_study(path, cls)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write one row per start, without the points."""
        names = ("success", "loss", "grad_norm", *COUNTERS)
        rows = zip(self.status, *(getattr(self, name).tolist() for name in names), strict=True)
        header = ("label", "start", "status", *names)
        write_csv(path, header, ((self.label, i, *row) for i, row in enumerate(rows)))

    def plot_success(self, counter: str = "n_eval", ax: "Axes | None" = None) -> "Axes":
        """Draw the share of starts that succeed within each budget."""
        return plots.success(ax, self._legend(), self._counts(counter), self.success, counter)

    def plot_losses(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the share of starts that end at each loss or a better one."""
        return plots.losses(ax, self._legend(), self.loss, self._maximize)

    def _legend(self) -> str:
        """Return the label, with the work on Hessians, which no count of evaluations includes."""
        work = {"Hessians": self.n_hessian, "Hessian products": self.n_hvp}
        means = [f"{n.double().mean():.1f} {name}" for name, n in work.items() if n.any()]
        return f"{self.label} ({' and '.join(means)} per start)" if means else self.label

    def _counts(self, counter: str) -> Tensor:
        return getattr(self, one_of(*COUNTERS)("counter", counter))


def _selects_rows(index: Any) -> bool:
    """Return whether ``index`` is a slice, a mask or several rows, and not one start's number.

    An integer array of length one, as from ``nonzero``, counts as a number.
    """
    if isinstance(index, slice | list | range):
        return True
    return getattr(index, "ndim", 0) > 0 and (len(index) != 1 or "bool" in str(index.dtype))
