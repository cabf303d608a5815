"""Loads a ``Study`` from a file that ``Study.save`` wrote, or from a checkpoint.

Both hold a table of results, and under ``about`` the other arguments of ``Study``.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import torch

from ..._warn import warn
from . import files
from .table import part_digest

T = TypeVar("T")
Fields = dict[str, Any]


def load_study(path: Any, study_class: Callable[..., T]) -> T:
    """Return the study in a saved file or a checkpoint. The caller passes ``Study`` itself."""

    def refusal(reason: str) -> ValueError:
        return ValueError(f"the file {path} {reason}")

    saved = files.read(files.file_path(path, "path"), refusal)
    if not saved["table"]:
        raise refusal("is a checkpoint in which no start has finished yet")
    unpack = _from_saved_study if saved["kind"] == files.SAVED_STUDY else _from_checkpoint
    try:
        with torch.device("cpu"):
            arguments, attributes = unpack(saved)
            study = study_class(table=saved["table"], seconds=saved["seconds"], **arguments)
    except (KeyError, TypeError) as error:
        raise refusal("is damaged") from error
    vars(study).update(attributes)
    return study


def _from_saved_study(saved: Fields) -> tuple[Fields, Fields]:
    """Return the arguments of ``Study``, and the attributes to set on it afterwards."""
    table = saved["table"]
    arguments = {"starts": table["starts"], "by_target": True, **saved["about"]}
    private = {"_buffers": saved["buffers"], "_fingerprint": saved["fingerprint"]}
    private["_run_as"] = saved.get("run as", "unknown")
    return arguments, {"success": table["success"], **private}


def _from_checkpoint(saved: Fields) -> tuple[Fields, Fields]:
    """Return the arguments of ``Study`` for the finished starts, and the attributes to set."""
    x, numbers = saved["table"]["x"], saved["table"]["start"].sort().values
    about = saved.get("about") or _from_settings(saved["settings"])
    starts = about.get("starts")
    if starts is None:  # an early file lacks the starts, and even their shape
        starts = x.new_full((int(numbers[-1]) + 1, x.shape[1]), math.nan)
    arguments = {**about, "starts": starts[numbers]}
    if len(numbers) == len(starts):
        return arguments, {"_fingerprint": saved["settings"]["starts"]}
    warn(
        f"the checkpoint is unfinished, and the study has only its {len(numbers)} finished "
        "starts. The quick ones finish first, so its rate and costs are biased"
    )
    return {**arguments, "each": part_digest(about.get("each"), numbers)}, {}


def _from_settings(settings: dict[str, str]) -> Fields:
    """Rebuild ``about`` from the settings, for an early checkpoint that does not store it."""
    method = settings["method"].rpartition(".")[2]
    by_target = any(settings.get(name, "None") != "None" for name in ("target_loss", "success"))
    flags = {"by_target": by_target, "maximize": settings.get("maximize") == "1.0"}
    return {"label": method, "method": method, "criterion": None, **flags}
