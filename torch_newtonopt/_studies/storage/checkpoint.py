"""The checkpoint of a study: its finished starts, in one file that is replaced atomically."""

import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._optim.options import LATER_OPTIONS
from . import files
from .table import NAN_GRADIENT, Table, join

# The relative difference that another machine's rounding may make to a loss, by its dtype.
_LOSS_RTOL = {"torch.float32": 1e-5, "torch.float64": 1e-11}
_SAVE_PERIOD = 20  # times the length of a save, so that saving takes at most 5% of the time
_HASHED_SETTINGS = ("starts", "each", "bounds")  # an error does not show their values


class Checkpoint:
    """The file at ``path``, which is read if it exists. ``begin`` ties it to the present study.

    ``tables`` holds the results so far, and ``seconds`` the time that they took.
    ``later_options`` names the options that the library gained after the file was begun.
    """

    def __init__(self, path: Any) -> None:
        self.path = files.file_path(path, "checkpoint")
        self.tables: list[Table] = []
        self.seconds = 0.0
        self.later_options: set[str] = set()
        self._header: dict[str, Any] = {}  # what identifies the study
        self._next_save = 0.0
        if self.path.exists():
            self._read()

    def _read(self) -> None:
        saved = files.read(self.path, self.refusal)
        if saved["kind"] != files.CHECKPOINT:
            raise self.refusal("is a saved study, which Study.load opens, and not a checkpoint")
        if not saved.keys() >= {"settings", "losses", "seconds"}:
            raise self.refusal("is damaged")
        self._header = {"settings": saved["settings"], "losses": saved["losses"]}
        self.seconds = saved["seconds"]
        self.later_options = set(LATER_OPTIONS) - set(saved["settings"])
        if table := saved["table"]:
            self.tables = [{NAN_GRADIENT: torch.zeros_like(table["start"]), **table}]

    def begin(
        self, settings: dict[str, str], defaults: dict[str, str], losses: Tensor, about: Any
    ) -> None:
        """Refuse a file that belongs to another study, or create the file if there is none.

        A study is known by its ``settings``, and by its ``losses`` at the first few starts, which
        stand for the function and the data. A setting that the file does not name had its value in
        ``defaults``. ``about`` is stored for ``Study.load``.
        """
        stored = self._header
        # An old file is known by the options that it does not name. Those stay out when it is saved
        # again, so that the next resumption also runs without them.
        named = {name: value for name, value in settings.items() if name not in self.later_options}
        self._header = {"settings": named, "losses": losses, "about": about}
        if not stored:
            self.save(list, 0.0)  # an unwritable place fails now, not after the work
            return
        for name in {**stored["settings"], **settings}:
            then, now = stored["settings"].get(name, defaults.get(name)), settings.get(name)
            if now != then:
                values = f": it has {then!r}, and this call {now!r}"
                detail = "" if name in _HASHED_SETTINGS else values
                raise self.refusal(f"belongs to a study that differs in {name}{detail}")
        rtol = _LOSS_RTOL[settings["dtype"]]
        if not torch.allclose(stored["losses"], losses, rtol=rtol, atol=0, equal_nan=True):
            raise self.refusal("belongs to another loss, model or data")

    def refusal(self, reason: str) -> ValueError:
        """Return the error to raise for a file that cannot be resumed."""
        return ValueError(
            f"the checkpoint {self.path} {reason}. It is left as it is: choose another path, or "
            "delete it to begin again"
        )

    def due(self) -> bool:
        """Return whether a save now keeps the time spent on saving below 5% of the run."""
        return time.monotonic() >= self._next_save

    def save(self, results: Callable[[], list[Table]], seconds: float) -> None:
        """Write ``results()`` to the file. The time of that call counts as part of the save."""
        began = time.monotonic()
        tables = results()
        content = {**self._header, "table": join(tables) if tables else {}, "seconds": seconds}
        files.write(self.path, files.CHECKPOINT, content)
        if tables:
            self._next_save = began + _SAVE_PERIOD * (time.monotonic() - began)
