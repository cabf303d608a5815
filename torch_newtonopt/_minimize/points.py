"""Converts starting points between the forms that users give and the tensors that methods take."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._arrays import from_array, refuse_masked
from .._optim.bounds import named_limits
from .._subclasses import as_plain


def as_points(values: Any, name: str) -> Tensor:
    """Return a contiguous float32 or float64 copy of ``values``, called ``name`` in errors.

    Lists and integers become float64.
    """
    refuse_masked(values, name)
    try:
        if hasattr(values, "__array__") and not isinstance(values, Tensor):
            values = from_array(values, name).to(torch.get_default_device())
        dtype = None if hasattr(values, "dtype") else torch.float64
        device = values.device if isinstance(values, Tensor) else None  # not the default device
        points = as_plain(torch.as_tensor(values, dtype=dtype, device=device).detach())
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
    """The ``x0`` of ``minimize``, held as the one tensor ``values``.

    The entries of a dict are flattened and joined into a vector, which ``restore`` splits again.
    """

    def __init__(self, x0: Any) -> None:
        self._parts: dict[Any, Tensor] | None = None
        if not isinstance(x0, Mapping):
            self.values = as_points(x0, "x0")
            return
        parts = {key: as_points(value, f"x0[{key!r}]") for key, value in x0.items()}
        if not parts:
            raise ValueError("x0 is an empty dict: give at least one value")
        # Numbers and lists take the dtype and the device of the floating-point tensors.
        floating = [parts[key] for key, value in x0.items() if _is_float_array(value)]
        given = floating or list(parts.values())
        kinds = sorted({f"{part.dtype} on {part.device}" for part in given})
        if len(kinds) > 1:
            mixed = " and ".join(kinds)
            raise TypeError(f"x0 mixes {mixed}: give its tensors one dtype and device")
        self._parts = {key: part.to(given[0]) for key, part in parts.items()}
        self.values = torch.cat([part.view(-1) for part in self._parts.values()])

    def restore(self, x: Tensor) -> Any:
        """Return views of the point ``x`` in the form of ``x0``: a tensor or a dict."""
        if self._parts is None:
            return x if x.shape == self.values.shape else x.view(self.values.shape)
        pieces = x.split([part.numel() for part in self._parts.values()])
        pairs = zip(self._parts.items(), pieces, strict=True)
        return {key: piece.view(part.shape) for (key, part), piece in pairs}

    def flatten(self, x: Any) -> Tensor:
        """Return a point in the form of ``x0`` as one ``[1, n]`` tensor."""
        parts = [x] if self._parts is None else x.values()
        return torch.cat([part.reshape(1, -1) for part in parts], dim=1)

    def bounds(self, bounds: Any, count: int = 1) -> Any:
        """Return ``bounds`` laid out as ``values`` is, for ``count`` starts."""
        if self._parts is None or bounds is None:
            return bounds
        return named_limits(bounds, self._parts, count)


def _is_float_array(value: Any) -> bool:
    return "float" in str(getattr(value, "dtype", "")) and not isinstance(value, float)
