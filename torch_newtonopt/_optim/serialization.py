"""A nested dict of tensors and plain values, as one JSON text and one flat tensor.

Checkpoint tools match a stored state key by key against a new optimizer's, and drop what that
lacks. A run's keys and shapes change as it goes, but this pair is the same for every run.
"""

import json
from typing import Any

import torch
from torch import Tensor


def serialize(content: dict[str, Any]) -> tuple[str, Tensor]:
    parts: list[Tensor] = []

    def describe(value: Any) -> Any:
        if not isinstance(value, Tensor):
            return float(value)
        parts.append(value.reshape(-1))
        strides = torch.empty_like(value, device="meta").stride()  # they affect the rounding
        return {"tensor": [str(value.dtype).removeprefix("torch."), value.shape, strides]}

    text = json.dumps(content, default=describe)
    return text, torch.cat(parts) if parts else torch.zeros(0, device="cpu")


def deserialize(text: str, values: Tensor) -> dict[str, Any]:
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
