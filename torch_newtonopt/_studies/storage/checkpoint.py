"""The finished starts of a study, in one file that is replaced atomically."""

import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._optim.options import LATER_OPTIONS
from . import files
from .table import NAN_GRADIENT, Table, join

_ROUNDING = {"torch.float32": 1e-5, "torch.float64": 1e-11}  # of a loss, on another machine
_PAUSE = 20  # times the length of a save, so that saving takes at most 5% of the time
_DIGESTS = ("starts", "each", "bounds")


def named_settings(path: Any) -> set[str] | None:
    """The settings that the checkpoint at ``path`` names. None if there is none to read."""
    try:
        return set(files.read(files.file_path(path, "checkpoint"), ValueError)["settings"])
    except (OSError, KeyError, ValueError):  # opening it as a Checkpoint says what is wrong
        return None


class Checkpoint:
    """Opens ``path`` if it belongs to this study, or creates it.

    A study is known by its ``settings``, and by its ``losses`` at the first few starts, which
    stand for the function and the data. A setting that the file does not name, as it is newer than
    the file, had its value in ``defaults``. ``about`` is for ``Study.load``.
    """

    def __init__(
        self,
        path: Any,
        settings: dict[str, str],
        defaults: dict[str, str],
        losses: Tensor,
        about: dict[str, Any],
    ) -> None:
        self._path, self._settings = files.file_path(path, "checkpoint"), settings
        self._losses, self._about = losses, about
        self._next_save = 0.0
        self.tables: list[Table] = []
        self.seconds = 0.0
        if self._path.exists():
            self._load(defaults)
        else:
            self.save(list, 0.0)  # an unwritable place fails now, not after the work

    def refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"the checkpoint {self._path} {reason}. It is left as it is: choose another path, or "
            "delete it to begin again"
        )

    def _load(self, defaults: dict[str, str]) -> None:
        saved = files.read(self._path, self.refusal)
        if saved["kind"] != files.CHECKPOINT:
            raise self.refusal("is a saved study, which Study.load opens, and not a checkpoint")
        try:
            table, settings, losses = saved["table"], saved["settings"], saved["losses"]
            self.seconds = saved["seconds"]
        except KeyError as error:
            raise self.refusal("is damaged") from error
        for name in {**settings, **self._settings}:
            then, now = settings.get(name, defaults.get(name)), self._settings.get(name)
            if now != then:
                detail = "" if name in _DIGESTS else f": it has {then!r}, and this call {now!r}"
                raise self.refusal(f"belongs to a study that differs in {name}{detail}")
        if not torch.allclose(losses, self._losses, rtol=self._rounding, atol=0, equal_nan=True):
            raise self.refusal("belongs to another loss, model or data")
        unnamed = LATER_OPTIONS.keys() - settings.keys()  # they stay so, to show the file's age
        self._settings = {k: value for k, value in self._settings.items() if k not in unnamed}
        self.tables = [{NAN_GRADIENT: torch.zeros_like(table["start"]), **table}] if table else []

    @property
    def _rounding(self) -> float:
        return _ROUNDING[self._settings["dtype"]]

    def due(self) -> bool:
        """Whether saving now keeps the time spent on saving below a twentieth of the run."""
        return time.monotonic() >= self._next_save

    def save(self, results: Callable[[], list[Table]], seconds: float) -> None:
        began, tables = time.monotonic(), results()
        content: dict[str, Any] = {
            "settings": self._settings,
            "losses": self._losses,
            "about": self._about,
        }
        content.update(table=join(tables) if tables else {}, seconds=seconds)
        files.write(self._path, files.CHECKPOINT, content)
        if tables:
            self._next_save = began + _PAUSE * (time.monotonic() - began)
