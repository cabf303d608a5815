"""What differs between a CPU, a GPU and Apple's MPS."""

from collections.abc import Sequence

import torch
from torch import Tensor

# A CPU is fastest on what fits its cache. A GPU has to be filled, and pays for each launch.
_LARGER_OFF_THE_CPU = 64


def widest(like: Tensor) -> torch.dtype:
    """The most precise dtype that its device has."""
    return torch.float32 if like.is_mps else torch.float64


def chunk_for(for_a_cache: int, like: Tensor) -> int:
    """How much to work on at once on its device, given the amount that suits a CPU."""
    return for_a_cache if like.is_cpu else for_a_cache * _LARGER_OFF_THE_CPU


def truths(values: Sequence[bool | Tensor]) -> list[bool]:
    """Python's truth values, with one read of each device in place of one for each tensor."""
    tensors = [value for value in values if isinstance(value, Tensor)]
    found = {
        device: iter(torch.stack([t for t in tensors if t.device == device]).tolist())
        for device in {tensor.device for tensor in tensors}
    }
    return [next(found[value.device]) if isinstance(value, Tensor) else value for value in values]
