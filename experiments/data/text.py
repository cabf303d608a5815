"""Decode a text file and split it into cells. Every text reader starts here."""

import csv
import json
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from .base import DataError

# The comma comes last because it may be a decimal mark beside any of the others.
_SEPARATORS = ";\t|,"
SPREADSHEET_ERRORS = ("#n/a", "#div/0!", "#name?", "#null!", "#num!", "#ref!", "#value!")
_REPLACEMENTS = str.maketrans({"\N{MINUS SIGN}": "-", "\ufeff": "", "\u200b": "", "\x1a": ""})


class Row(NamedTuple):
    """The trimmed cells of one line, and its number in the file, counted from 1."""

    line: int
    cells: list[str]


def read_rows(path: Path) -> list[Row]:
    """Return the rows of a file, without blank lines, comments and empty outer columns."""
    lines = [
        (number, line)
        for number, line in enumerate(re.split(r"\r*\n|\r", _decode(path)), start=1)
        if line.strip() and not _is_comment(line)
    ]
    separator = _separator([line for _, line in lines])
    rows = []
    for number, line in lines:
        try:
            cells = _split(line, separator)
        except csv.Error as error:
            raise DataError(f"{path}, line {number}: {error}") from error
        if any(cells):
            rows.append(Row(number, cells))
    if not rows:
        raise DataError(f"{path}: the file holds no data")
    filled = [i for row in rows for i, cell in enumerate(row.cells) if cell]
    used = slice(min(filled), max(filled) + 1)
    return [Row(row.line, row.cells[used]) for row in rows]


def _decode(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise DataError(f"{path}: cannot be read ({error.strerror})") from error
    # This tells UTF-8, UTF-16 and UTF-32 apart, with or without a byte-order mark.
    encoding = json.detect_encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if not encoding.startswith("utf-8"):
            raise DataError(f"{path}, byte {error.start}: not valid {encoding} text") from error
        # Values are ASCII in every code page, so a wrong guess can only garble names.
        text = raw.decode("latin-1")
    if "\0" in text:
        raise DataError(f"{path}: not a text file; save the table as CSV")
    return unicodedata.normalize("NFKC", text).translate(_REPLACEMENTS)


def _is_comment(line: str) -> bool:
    start = line.lstrip().lower()
    return start.startswith(("#", "%", "```")) and not start.startswith(SPREADSHEET_ERRORS)


def _separator(lines: list[str]) -> str:
    """Return the first separator that most lines hold, or a space."""
    for separator in _SEPARATORS:
        if 2 * sum(separator in line.strip() for line in lines) > len(lines):
            return separator
    return " "


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.replace("\t", " ").strip()
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]
