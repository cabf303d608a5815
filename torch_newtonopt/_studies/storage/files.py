"""Reads and writes the files of studies: tensors and plain values, replaced atomically."""

import os
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch

from .table import digest

CHECKPOINT, WHOLE = "torch-newtonopt study", "torch-newtonopt finished study"
VERSIONS = {CHECKPOINT: 1, WHOLE: 1}


def file_path(path: Any, argument: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{argument}={path!r} is not allowed: pass the path of a file")
    if (found := Path(path).expanduser()).is_dir():
        raise ValueError(
            f"{argument}={str(path)!r} is a folder, but a study is kept in one file: name one, "
            f"such as {str(found / 'study.pt')!r}"
        )
    return found


def write(path: Path, kind: str, content: Mapping[str, Any]) -> None:
    """``content`` has a ``table``, whose checksum goes with it."""
    marks = {"kind": kind, "version": VERSIONS[kind], "digest": digest(content["table"])}
    try:
        target = path.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".saving-") as folder:
            with open(draft := Path(folder, "draft"), "wb") as file:
                torch.save({**marks, **content}, file)
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, target)
    except OSError as error:
        error.add_note(
            f"The {'checkpoint' if kind == CHECKPOINT else 'file'} {path} cannot be written."
        )
        raise


def read(path: Path, refusal: Callable[[str], Exception]) -> dict[str, Any]:
    """The content of either kind of file. ``refusal`` makes an error of what is wrong with it."""
    try:
        saved = torch.load(path, "cpu", weights_only=True)
    except FileNotFoundError:
        raise
    except Exception as error:  # a damaged archive fails in many ways
        raise refusal("is truncated, damaged or unreadable") from error
    if not isinstance(saved, dict) or saved.get("kind") not in list(VERSIONS):
        raise refusal("is not a study checkpoint, nor a saved study")
    if saved.get("version") != (version := VERSIONS[saved["kind"]]):
        raise refusal(
            f"has format version {saved.get('version')}, and this release reads {version}"
        )
    try:
        intact = saved["digest"] == digest(saved["table"])
    except (AttributeError, KeyError) as error:
        raise refusal("is damaged") from error
    if not intact:
        raise refusal("is damaged: its results do not match their checksum")
    return saved
