"""Show an experiment's progress, print its tables, and write them and its plots to files."""

import os
import sys
import tempfile
import textwrap
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from tabulate import tabulate
from tqdm import tqdm

from torch_newtonopt import Result
from torch_newtonopt._csv import write_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")
Row = Mapping[str, object]
QUICK = "Quick run: only a part of the experiment; leave out --quick for all of it."
SHORT = "Short run: only a part of the benchmark; leave out --short for all of it."


class OutputError(Exception):
    """The results cannot be written. The message names the place."""


@dataclass(frozen=True)
class Subject:
    """What a table or a plot is about. Each one states it."""

    paper: str
    task: str
    target: str  # when a run ends or succeeds
    data: str = "none"  # the original or a stand-in, if the task has data

    def caption(self) -> str:
        return f"Paper: {self.paper}. Task: {self.task}. Target: {self.target}. Data: {self.data}."


def beside(ours: Row, paper: Row | None) -> dict[str, object]:
    """Our columns, each followed by ``paper NAME`` where the paper has a figure of that name."""
    row: dict[str, object] = {}
    for name, value in ours.items():
        row[name] = value
        if paper is not None and name in paper:
            row[f"paper {name}"] = paper[name]
    return row


def fields(result: Result, *names: str) -> dict[str, object]:
    """The named fields of a result and then its status, as columns."""
    return {**{name: getattr(result, name) for name in names}, "status": str(result.status)}


def progress(items: Collection[T], description: str) -> Iterator[T]:
    """Iterate under a progress bar on standard error, if that is a terminal."""
    yield from tqdm(items, desc=description, leave=False, mininterval=1.0, disable=None)


def announce(label: str, result: Result) -> None:
    """Show a long run's outcome above the progress bar, so that an interruption keeps it."""
    outcome = f"{result.status} at iteration {result.n_iter}, loss {result.loss:.6g}"
    tqdm.write(f"{label}: {outcome}", file=sys.stderr)


class Report:
    """The output of one experiment: files named ``OUT/EXPERIMENT-NAME.csv`` and ``.png``.

    Raises:
        OutputError: At once, if the folder or the experiment's earlier files cannot be written.
    """

    def __init__(
        self, out: Path, experiment: str, quick: bool = False, short: bool = False
    ) -> None:
        self.quick, self.short = quick, short
        self._folder, self._experiment = Path(os.path.expanduser(out)), experiment
        with _writing(self._folder):
            self._folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self._folder).close()
        for suffix in ("csv", "png"):
            for earlier in self._folder.glob(f"{experiment}-*.{suffix}"):
                with _writing(earlier):
                    earlier.open("ab").close()

    def table(
        self, name: str, title: str, subject: Subject, rows: Sequence[Row], note: str = ""
    ) -> None:
        """Print rounded figures and write full ones. A row may leave columns out.

        The file repeats the subject in its last columns.
        """
        header = _columns(rows)
        cells = [[row.get(column) for column in header] for row in rows]
        shown = tabulate(
            [[_text(cell) for cell in line] for line in cells],
            [column.replace("paper ", "paper\n") for column in header],
            disable_numparse=True,
            colalign=[_alignment(column) for column in zip(*cells, strict=True)],
        )
        print(
            "\n".join(filter(None, (f"\n{title}", self._caption(subject, 100), shown, note))),
            flush=True,
        )
        about = {f"about: {key}": text for key, text in asdict(subject).items()}
        about["about: run"] = "quick" if self.quick else "short" if self.short else "full"
        with self._file(name, "csv") as path:
            write_csv(path, [*header, *about], [[*line, *about.values()] for line in cells])

    def _caption(self, subject: Subject, width: int) -> str:
        parts = [subject.caption(), *[QUICK] * self.quick, *[SHORT] * self.short]
        return "\n".join(textwrap.fill(part, width) for part in parts)

    @contextmanager
    def figure(
        self, name: str, subject: Subject, size: tuple[float, float] = (6.4, 4.8)
    ) -> Iterator["Figure"]:
        """Give a figure with its caption, ``size`` in inches, and save it when the block ends."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=size, layout="constrained")
        caption = self._caption(subject, int(14 * size[0])).replace("$", r"\$")
        figure.suptitle(caption, x=0.01, ha="left", fontsize="small")
        yield figure
        with self._file(name, "png") as path:
            figure.savefig(path, dpi=130)

    @contextmanager
    def _file(self, name: str, suffix: str) -> Iterator[Path]:
        path = self._folder / f"{self._experiment}-{name}.{suffix}"
        with _writing(path):
            yield path
        print(f"wrote {path}", flush=True)


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        reason = "not a folder" if isinstance(error, FileExistsError) else error.strerror or error
        raise OutputError(f"{path}: cannot be written ({reason}); choose another --out") from error


def _columns(rows: Sequence[Row]) -> list[str]:
    """Every row's columns. One that earlier rows lack goes after its neighbour on the left."""
    header: list[str] = []
    for row in rows:
        place = 0
        for column in row:
            if column not in header:
                header.insert(place, column)
            place = header.index(column) + 1
    return header


def _text(cell: object) -> str:
    if cell is None:
        return ""
    return f"{cell:.6g}" if isinstance(cell, float) else str(cell)


def _alignment(column: Sequence[object]) -> str:
    return "right" if any(isinstance(cell, int | float) for cell in column) else "left"
