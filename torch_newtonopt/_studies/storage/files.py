"""Reads and writes the files of studies: tensors and plain values, replaced atomically."""

import os
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch

from .table import digest

# The two kinds of file, as they are named inside it, and the format version of each.
CHECKPOINT, SAVED_STUDY = "torch-newtonopt study", "torch-newtonopt finished study"
VERSIONS = {CHECKPOINT: 1, SAVED_STUDY: 1}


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
    """Replace the file atomically by ``content``, with its kind, version and table's checksum."""
    header = {"kind": kind, "version": VERSIONS[kind], "digest": digest(content["table"])}
    try:
        target = path.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".saving-") as folder:
            with open(draft := Path(folder, "draft"), "wb") as file:
                torch.save({**header, **content}, file)
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, target)
    except OSError as error:
        noun = "checkpoint" if kind == CHECKPOINT else "file"
        error.add_note(f"The {noun} {path} cannot be written.")
        raise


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
    except (AttributeError, KeyError) as error:
        raise refusal("is damaged") from error
    if not intact:
        raise refusal("is damaged: its results do not match their checksum")
    return saved
