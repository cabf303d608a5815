"""CSV files whose text stays text in a spreadsheet."""

import csv
import os
from collections.abc import Iterable, Sequence

_FORMULA = ("=", "+", "-", "@")


def _cell(value: object) -> object:
    if isinstance(value, str) and (
        value.lstrip().startswith(_FORMULA) or value.startswith(("\t", "\r", "\n"))
    ):
        return "'" + value
    return value


def write_csv(
    path: str | os.PathLike[str], header: Sequence[str], rows: Iterable[Sequence[object]]
) -> None:
    """Write UTF-8 with a byte-order mark. Text that looks like a formula gets a leading ``'``."""
    with open(path, "w", newline="", encoding="utf-8-sig") as file:
        writer = csv.writer(file)
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)
