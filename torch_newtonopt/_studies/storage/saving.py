"""A whole study in a file, and a study from such a file or from a checkpoint.

Both hold a table of results, and under ``about`` the other arguments of ``Study``.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch

from ..._warn import warn
from . import files

T = TypeVar("T")


class Loaded(NamedTuple):
    arguments: dict[str, Any]  # of Study
    attributes: dict[str, Any]  # those that the file knows better than the arguments show


def save_study(path: Any, content: dict[str, Any]) -> None:
    files.write(files.file_path(path, "path"), files.WHOLE, content)


def load_study(path: Any, make: Callable[[Loaded], T]) -> T:
    def refusal(reason: str) -> ValueError:
        return ValueError(f"the file {path} {reason}")

    saved = files.read(files.file_path(path, "path"), refusal)
    if not saved["table"]:
        raise refusal("is a checkpoint in which no start has finished yet")
    try:
        with torch.device("cpu"):
            return make(_whole(saved) if saved["kind"] == files.WHOLE else _so_far(saved))
    except (KeyError, TypeError) as error:
        raise refusal("is damaged") from error


def _whole(saved: dict[str, Any]) -> Loaded:
    table = saved["table"]
    arguments = {"table": table, "starts": table["starts"], "seconds": saved["seconds"]}
    private = {"_buffers": saved["buffers"], "_fingerprint": saved["fingerprint"]}
    return Loaded(
        {**arguments, "by_target": True, **saved["about"]}, {"success": table["success"], **private}
    )


def _so_far(saved: dict[str, Any]) -> Loaded:
    table, numbers = saved["table"], saved["table"]["start"].sort().values
    about = dict(saved.get("about") or _from_settings(saved["settings"]))
    if (starts := about.pop("starts", None)) is None:  # an early file lacks even their shape
        starts = table["x"].new_full((int(numbers[-1]) + 1, table["x"].shape[1]), math.nan)
    arguments = {"table": table, "starts": starts[numbers], "seconds": saved["seconds"], **about}
    if len(numbers) == len(starts):
        return Loaded(arguments, {"_fingerprint": saved["settings"]["starts"]})
    warn(
        f"the checkpoint is unfinished, and the study has only its {len(numbers)} finished "
        "starts. The quick ones finish first, so its rate and costs are biased"
    )
    return Loaded(arguments, {})


def _from_settings(settings: dict[str, str]) -> dict[str, Any]:
    method = settings["method"].rpartition(".")[2]
    return {
        "label": method,
        "method": method,
        "by_target": any(
            settings.get(name, "None") != "None" for name in ("target_loss", "success")
        ),
        "criterion": None,
        "maximize": settings.get("maximize") == "1.0",
    }
