"""Turn a ``--data`` value into the path to read."""

from pathlib import Path

from .base import DataError, DataPath

SHIPPED = Path(__file__).resolve().parents[2] / "datasets"


def existing(path: DataPath, table: str) -> Path:
    """Return ``path`` if it exists, or the shipped ``table`` if ``path`` is None."""
    found = SHIPPED / table if path is None else Path(path).expanduser()
    if not found.exists():
        raise DataError(f"{found}: no such file or folder")
    return found


def find_file(path: DataPath, table: str, original: str) -> Path:
    """Return the file that ``path`` names or holds.

    A folder is searched for ``original`` (given as ``sub-folder/name``) without and with its
    sub-folder, and then for ``table``, the name of the shipped file.
    """
    found = existing(path, table)
    if not found.is_dir():
        return found
    names = (Path(original).name, original, table)
    for name in names:
        if (found / name).is_file():
            return found / name
    raise DataError(f"{found}: the folder holds none of {', '.join(names)}; name the file itself")
