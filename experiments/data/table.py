"""Find the header and the body of a table, and convert its cells."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import torch
from torch import Tensor

from .base import DataError
from .text import SPREADSHEET_ERRORS, Row, read_rows

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_MISSING = frozenset({"", "?", "-", "na", "n/a", "nan", "null", "none", *SPREADSHEET_ERRORS})
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_PROBEN1_WIDTH = re.compile(r"(?:bool|real)_(?:in|out)\s*=\s*(\d+)", re.IGNORECASE)


@dataclass
class Table:
    """The body of a table: rows of equal width, and the file that they came from.

    ``named`` says that the columns were found by their names rather than by their order.
    """

    path: Path
    rows: list[Row]
    named: bool = False

    @property
    def width(self) -> int:
        return len(self.rows[0].cells)

    def error(self, row: Row, column: int, problem: str) -> DataError:
        """Return an error that points at one cell; ``column`` counts from 0."""
        return DataError(f"{self.path}, line {row.line}, column {column + 1}: {problem}")

    def require_rows(self, count: int, *, or_more: bool = False) -> None:
        """Raise unless the table has ``count`` rows."""
        found = len(self.rows)
        if found < count or (found > count and not or_more):
            raise DataError(
                f"{self.path}, lines {self.rows[0].line} to {self.rows[-1].line}: expected "
                f"{'at least ' if or_more else ''}{count} rows of data, found {found}"
            )

    def cell(self, row: Row, column: int) -> str:
        """Return a cell that must not be missing."""
        cell = row.cells[column]
        if cell.lower() in _MISSING:
            raise self.error(row, column, f"missing value {cell!r}")
        return cell

    def numbers(self, columns: Sequence[int]) -> Tensor:
        """Return the given columns as a float64 matrix of finite numbers."""
        values = [[self._number(row, column) for column in columns] for row in self.rows]
        return torch.tensor(values, dtype=torch.float64)

    def bits(self, columns: Sequence[int]) -> Tensor:
        """Return the given columns, which must hold only 0 and 1."""
        values = self.numbers(columns)
        wrong = ((values != 0) & (values != 1)).nonzero().tolist()
        if wrong:
            row, column = self.rows[wrong[0][0]], columns[wrong[0][1]]
            raise self.error(row, column, f"expected 0 or 1, found {row.cells[column]!r}")
        return values

    def labels(self, column: int, classes: Mapping[str, int]) -> Tensor:
        """Return the class of each row. The keys of ``classes`` are lower case."""
        indices = []
        for row in self.rows:
            label = self.cell(row, column)
            if label.lower() not in classes:
                known = ", ".join(classes)
                raise self.error(row, column, f"expected one of {known}; found {label!r}")
            indices.append(classes[label.lower()])
        return torch.tensor(indices)

    @cached_property
    def _has_decimal_points(self) -> bool:
        return any("." in c and _NUMBER.fullmatch(c) for row in self.rows for c in row.cells)

    def _number(self, row: Row, column: int) -> float:
        cell = self.cell(row, column)
        if _THOUSANDS.fullmatch(cell) and self._has_decimal_points:
            raise self.error(row, column, f"{cell!r} is ambiguous; use one decimal mark")
        value = float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else math.nan
        if not math.isfinite(value):
            raise self.error(row, column, f"expected a finite number, found {cell!r}")
        return value


def read_table(
    path: Path, names: Sequence[str], other_widths: Iterable[int] = ()
) -> tuple[Table, Sequence[int]]:
    """Read a file and return its body, with the position of each of the columns ``names``.

    Columns are found by name if the header has all of ``names``. Otherwise they are taken in
    order, and the table must be as wide as ``names`` or as one of ``other_widths``.
    """
    rows = read_rows(path)
    start = next((i for i, row in enumerate(rows) if not _is_heading(row)), None)
    if start is None:
        raise DataError(f"{path}, line {rows[0].line}: no row of numbers here or below")
    headings, body = rows[:start], rows[start:]

    keys = [_key(name) for name in names]
    # Titles may stand above the names, and units below them.
    best = max(headings, key=lambda row: sum(_key(c) in keys for c in row.cells), default=rows[0])
    header = [_key(cell) for cell in best.cells]
    columns: Sequence[int] = range(len(names))
    widths = [len(names), *other_widths]
    named = all(header.count(key) == 1 for key in keys)
    if named:
        columns, widths = [header.index(key) for key in keys], [len(header)]
    else:
        _check_order(path, best.line, header, keys)
        declared = sum(int(n) for row in headings for n in _PROBEN1_WIDTH.findall(_joined(row)))
        if declared in widths:
            widths = [declared]

    usual = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    if usual in widths:
        widths = [usual]
    for row in body:
        if len(row.cells) not in widths:
            expected = " or ".join(map(str, widths))
            raise DataError(
                f"{path}, line {row.line}: expected {expected} columns, found {len(row.cells)}"
            )
    return Table(path, body, named), columns


def _check_order(path: Path, line: int, header: list[str], keys: list[str]) -> None:
    """Refuse to read by position a header that is mostly ours but has a column elsewhere."""
    known = [(place, key) for place, key in enumerate(header) if key in keys]
    if 2 * len(known) > len(keys) and any(keys.index(key) != place for place, key in known):
        wrong = ", ".join(key for key in keys if header.count(key) != 1)
        raise DataError(f"{path}, line {line}: missing or repeated columns: {wrong}")


def _is_heading(row: Row) -> bool:
    """Tell a title, a header or a PROBEN1 setting from a row of data, even a damaged one."""
    cells = [cell for cell in row.cells if cell]
    if set(cells) == {"-"}:  # a row of units, where there are none
        return True
    if len(cells) > 2 and any(
        cells == [str(first + i) for i in range(len(cells))] for first in (0, 1)
    ):
        return True
    words = [
        word
        for cell in cells
        for word in re.split(r"[\s,;|]+", cell)
        if word.lower() not in _MISSING
    ]
    texts = sum(not _NUMBER.fullmatch(word) for word in words)
    lettered = sum(not _NUMBER.fullmatch(cell) and cell.lower() not in _MISSING for cell in cells)
    return 2 * lettered >= len(cells) and 4 * texts >= len(words) > 0


def _joined(row: Row) -> str:
    return " ".join(row.cells)


def _key(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", name.lower())
