"""The caller's autocast and gradient modes, which apply to the user's code and not to ours."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import ParamSpec, TypeVar

import torch
from typing_extensions import Self

P = ParamSpec("P")
T = TypeVar("T")


@dataclass(frozen=True)
class CallerModes:
    """The device type and the autocast dtype, if any, that were in force when we were called.

    This is a plain record, so that it can follow the user's code into another thread or process.
    """

    device: str
    autocast: torch.dtype | None

    @classmethod
    def of(cls, device: torch.device, caller: str) -> Self:
        """Return the modes now in force. ``caller`` is named in the error under inference mode."""
        if torch.is_inference_mode_enabled():
            raise RuntimeError(
                f"{caller} needs gradients, which torch.inference_mode() forbids: use "
                "torch.no_grad() in its place, or in Lightning Trainer(inference_mode=False)"
            )
        kind = device.type
        on = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
        return cls(kind, torch.get_autocast_dtype(kind) if on else None)

    @contextmanager
    def set_aside(self) -> Iterator[None]:
        """Turn gradients on and autocast off in the block, for the optimizer's own arithmetic."""
        plain = torch.autocast(self.device, enabled=False) if self.autocast else nullcontext()
        with torch.enable_grad(), plain:
            yield

    def cast(self) -> AbstractContextManager[object]:
        """Return a context that restores the caller's autocast."""
        return torch.autocast(self.device, self.autocast) if self.autocast else nullcontext()

    def around(self, fn: Callable[P, T]) -> Callable[P, T]:
        """Wrap ``fn`` so that it runs under the caller's autocast."""
        if self.autocast is None:
            return fn

        def under_autocast(*args: P.args, **kwargs: P.kwargs) -> T:
            with self.cast():
                return fn(*args, **kwargs)

        return under_autocast
