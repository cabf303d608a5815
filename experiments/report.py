"""Show an experiment's progress, print its tables, and write them and its plots to files."""

import os
import sys
import tempfile
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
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


class OutputError(Exception):
    """The results cannot be written. The message names the place."""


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
    """Iterate under a progress bar on standard error."""
    yield from tqdm(items, desc=description, leave=False, mininterval=1.0)


def announce(label: str, result: Result) -> None:
    """Show a long run's outcome above the progress bar, so that an interruption keeps it."""
    outcome = f"{result.status} at iteration {result.n_iter}, loss {result.loss:.6g}"
    tqdm.write(f"{label}: {outcome}", file=sys.stderr)


class Report:
    """The output of one experiment: files named ``OUT/EXPERIMENT-NAME.csv`` and ``.png``.

    Raises:
        OutputError: At once, if the folder or the experiment's earlier files cannot be written.
    """

    def __init__(self, out: Path, experiment: str) -> None:
        self._folder, self._experiment = Path(os.path.expanduser(out)), experiment
        with _writing(self._folder):
            self._folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self._folder).close()
        for suffix in ("csv", "png"):
            for earlier in self._folder.glob(f"{experiment}-*.{suffix}"):
                with _writing(earlier):
                    earlier.open("ab").close()

    def table(self, name: str, title: str, rows: Sequence[Row], note: str = "") -> None:
        """Print rounded figures and write full ones. A row may leave columns out."""
        header = _columns(rows)
        cells = [[row.get(column) for column in header] for row in rows]
        shown = tabulate(
            [[_text(cell) for cell in line] for line in cells],
            [column.replace("paper ", "paper\n") for column in header],
            disable_numparse=True,
            colalign=[_alignment(column) for column in zip(*cells, strict=True)],
        )
        print("\n".join(filter(None, (f"\n{title}", shown, note))), flush=True)
        with self._file(name, "csv") as path:
            write_csv(path, header, cells)

    @contextmanager
    def figure(self, name: str, size: tuple[float, float] = (6.4, 4.4)) -> Iterator["Figure"]:
        """Give an empty figure, ``size`` in inches, and save it when the block ends."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=size, layout="constrained")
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
