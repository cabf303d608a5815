"""Starts as users give them, and as flat tensors."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._arrays import from_array, refuse_masked
from .._optim.bounds import named_limits


def as_points(values: Any, name: str) -> Tensor:
    """A private float32 or float64 copy of a tensor; lists and integers become float64."""
    refuse_masked(values, name)
    try:
        if hasattr(values, "__array__") and not isinstance(values, Tensor):
            values = from_array(values, name).to(torch.get_default_device())
        dtype = None if hasattr(values, "dtype") else torch.float64
        device = values.device if isinstance(values, Tensor) else None  # not the default device
        points = torch.as_tensor(values, dtype=dtype, device=device).detach()
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must be a tensor, or convertible to one ({error})") from None
    if points.is_complex():
        raise TypeError(f"{name} must be real: split it with torch.view_as_real")
    if points.numel() == 0:
        raise ValueError(f"{name} is empty (shape {tuple(points.shape)}): give at least one value")
    points = points if points.is_floating_point() else points.double()
    if points.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"{name} has dtype {points.dtype}: convert it with .float() or .double()")
    return points.clone(memory_format=torch.contiguous_format)


class Start:
    """The ``x0`` of ``minimize``: a tensor, or a dict of them, which becomes one vector."""

    def __init__(self, x0: Any) -> None:
        self._parts: dict[Any, Tensor] | None = None
        if not isinstance(x0, Mapping):
            self.values = as_points(x0, "x0")
            return
        parts = {key: as_points(value, f"x0[{key!r}]") for key, value in x0.items()}
        if not parts:
            raise ValueError("x0 is an empty dict: give at least one value")
        # Numbers and lists follow the tensors.
        given = [parts[key] for key, value in x0.items() if _is_floating(value)] or [
            *parts.values()
        ]
        if len(kinds := {f"{part.dtype} on {part.device}" for part in given}) > 1:
            raise TypeError(
                f"x0 mixes {' and '.join(sorted(kinds))}: give its tensors one dtype and device"
            )
        self._parts = {key: part.to(given[0]) for key, part in parts.items()}
        self.values = torch.cat([part.view(-1) for part in self._parts.values()])

    def restore(self, x: Tensor) -> Any:
        """Views of ``x`` in the form of ``x0``."""
        if self._parts is None:
            return x if x.shape == self.values.shape else x.view(self.values.shape)
        pieces = x.split([part.numel() for part in self._parts.values()])
        pairs = zip(self._parts.items(), pieces, strict=True)
        return {key: piece.view(part.shape) for (key, part), piece in pairs}

    def bounds(self, bounds: Any, count: int = 1) -> Any:
        """The bounds of ``values``."""
        return (
            bounds
            if self._parts is None or bounds is None
            else named_limits(bounds, self._parts, count)
        )


def _is_floating(value: Any) -> bool:
    return "float" in str(getattr(value, "dtype", "")) and not isinstance(value, float)
