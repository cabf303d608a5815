"""Reads and writes the files of studies: tensors and plain values, replaced atomically.

A file's ``checksum`` covers every other entry, whatever it is. Its ``digest`` covers only the table
of results, and is the one that earlier releases wrote and read.
"""

import hashlib
import os
import tempfile
import time
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import torch

from ..._python_versions import add_note
from .table import digest

# The two kinds of file, as they are named inside it, and the format version of each.
CHECKPOINT, SAVED_STUDY = "torch-newtonopt study", "torch-newtonopt finished study"
VERSIONS = {CHECKPOINT: 1, SAVED_STUDY: 1}
# The seconds to wait between attempts to replace a file that is in use: about five in all.
_PAUSES = tuple(0.01 * 2**attempt for attempt in range(9))


def file_path(path: Any, argument: str) -> Path:
    """Return ``path`` as a ``Path``, or refuse it under the name of the user's ``argument``."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{argument}={path!r} is not allowed: pass the path of a file")
    if (found := Path(path).expanduser()).is_dir():
        raise ValueError(
            f"{argument}={str(path)!r} is a folder, but a study is kept in one file: name one, "
            f"such as {str(found / 'study.pt')!r}"
        )
    return found


def write(path: Path, kind: str, content: Mapping[str, Any]) -> None:
    """Replace the file atomically by ``content``, with its kind, version and checksums."""
    header = {"kind": kind, "version": VERSIONS[kind], "digest": digest(content["table"])}
    entries = {**header, **content}
    entries["checksum"] = _checksum(entries)
    try:
        target = path.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".saving-") as folder:
            with open(draft := Path(folder, "draft"), "wb") as file:
                _save(entries, file)
                file.flush()
                os.fsync(file.fileno())
            _replace(draft, target)
    except OSError as error:
        noun = "checkpoint" if kind == CHECKPOINT else "file"
        add_note(error, f"The {noun} {path} cannot be written.")
        raise


def _replace(draft: Path, target: Path) -> None:
    """Call ``os.replace``, and retry: Windows refuses it while any reader has ``target`` open."""
    for pause in _PAUSES:
        try:
            return os.replace(draft, target)
        except PermissionError:
            time.sleep(pause)
    os.replace(draft, target)


def _save(entries: Mapping[str, Any], file: BinaryIO) -> None:
    """Call ``torch.save``, and raise the ``OSError`` of a failed write, which torch hides."""
    try:
        torch.save(entries, file)
    except RuntimeError as error:
        if isinstance(error.__context__, OSError):
            raise error.__context__ from None
        raise


def _checksum(entries: Mapping[str, Any]) -> str:
    """Return the SHA-256 hash of all the entries but the checksum itself."""
    covered = {name: value for name, value in entries.items() if name != "checksum"}
    return hashlib.sha256("\n".join(_lines(covered)).encode()).hexdigest()


def _lines(value: Any) -> Iterator[str]:
    """Yield a text that identifies a tensor, a plain value, or any nesting of them."""
    if isinstance(value, torch.Tensor):
        yield digest({"tensor": value.detach()})
    elif isinstance(value, Mapping):
        yield f"mapping of {len(value)}"
        for item in value.items():
            yield from _lines(item)
    elif isinstance(value, list | tuple):
        yield f"sequence of {len(value)}"
        for item in value:
            yield from _lines(item)
    else:
        yield ascii(value)


def _archive_is_intact(path: Path) -> bool:
    """Return whether each member of torch's zip archive matches its CRC, which torch ignores."""
    with zipfile.ZipFile(path) as archive:
        recorded = any(member.CRC for member in archive.infolist())  # torch can be told not to
        return not recorded or archive.testzip() is None


def read(path: Path, refusal: Callable[[str], Exception]) -> dict[str, Any]:
    """Return the content of either kind of file, once its version and checksum are verified.

    ``refusal`` makes the error to raise from a phrase such as "is damaged".
    """
    try:
        saved = torch.load(path, "cpu", weights_only=True)
    except FileNotFoundError:
        raise
    except Exception as error:  # a damaged archive fails in many ways
        raise refusal("is truncated, damaged or unreadable") from error
    if not isinstance(saved, dict) or saved.get("kind") not in list(VERSIONS):
        raise refusal("is not a study checkpoint, nor a saved study")
    found, version = saved.get("version"), VERSIONS[saved["kind"]]
    if found != version:
        raise refusal(f"has format version {found}, and this release reads {version}")
    try:
        intact = saved["digest"] == digest(saved["table"])
        if "checksum" in saved:
            intact = intact and saved["checksum"] == _checksum(saved)
        else:
            intact = intact and _archive_is_intact(path)
    except Exception as error:  # a damaged entry may be of any type
        raise refusal("is damaged") from error
    if not intact:
        raise refusal("is damaged: its content does not match its checksum")
    return saved
