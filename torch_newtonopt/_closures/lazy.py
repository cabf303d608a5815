"""Lazy modules, whose parameters get their shapes in the first forward pass."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import nn
from torch.nn.parameter import is_lazy

from .replay import Replay


def materialize(closure: Callable[[], Any], device: torch.device) -> None:
    """Call the closure once so that lazy parameters get their shapes, and undo its statistics."""
    replay, fresh = Replay(device), []

    def on_module(module: nn.Module) -> None:
        if any(map(is_lazy, module.buffers(recurse=False))):
            fresh.append(module)

    try:
        with replay.first_call(on_module):
            closure()
    finally:
        replay.discard()
        for module in fresh:
            with suppress(AttributeError):
                module.reset_running_stats()  # type: ignore[operator]
