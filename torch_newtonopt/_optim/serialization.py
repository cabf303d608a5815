"""Converts a nested dict of tensors and plain values to one JSON text and one flat tensor.

Checkpoint tools match a stored state key by key against a new optimizer's, and drop the keys that
the new one lacks. A run's keys and shapes change as it goes, but every run has this one pair.
"""

import json
from typing import Any

import torch
from torch import Tensor


def serialize(content: dict[str, Any]) -> tuple[str, Tensor]:
    """Return ``content`` as JSON, and the values of all its tensors in one flat tensor.

    In the text, a tensor is replaced by ``{"tensor": [dtype, shape, strides]}``.
    """
    parts: list[Tensor] = []

    def describe(value: Any) -> Any:
        if not isinstance(value, Tensor):
            return float(value)
        parts.append(value.reshape(-1))
        strides = torch.empty_like(value, device="meta").stride()  # layout affects rounding
        return {"tensor": [str(value.dtype).removeprefix("torch."), value.shape, strides]}

    text = json.dumps(content, default=describe)
    return text, torch.cat(parts) if parts else torch.zeros(0, device="cpu")


def deserialize(text: str, values: Tensor) -> dict[str, Any]:
    """Return the dict that ``serialize`` turned into ``text`` and ``values``."""
    used = 0

    def rebuild(entry: dict[str, Any]) -> Any:
        nonlocal used
        if list(entry) != ["tensor"]:
            return entry
        dtype, shape, strides = entry["tensor"]
        tensor = values.new_empty_strided(shape, strides, dtype=getattr(torch, dtype))
        used += tensor.numel()
        return tensor.copy_(values[used - tensor.numel() : used].view(shape))

    return json.loads(text, object_hook=rebuild)
