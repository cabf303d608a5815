"""What differs between a CPU, a GPU and Apple's MPS."""

from collections.abc import Sequence

import torch
from torch import Tensor

# A CPU is fastest on what fits its cache. A GPU has to be filled, and pays for each launch.
_LARGER_OFF_THE_CPU = 64


def widest(like: Tensor) -> torch.dtype:
    """Return the most precise floating-point dtype that the device of ``like`` has."""
    return torch.float32 if like.is_mps else torch.float64


def chunk_for(for_a_cache: int, like: Tensor) -> int:
    """Return how much to work on at once on the device of ``like``, given what suits a CPU."""
    return for_a_cache if like.is_cpu else for_a_cache * _LARGER_OFF_THE_CPU


def put_rows(target: Tensor, rows: Tensor, values: Tensor) -> Tensor:
    """Write ``values`` to ``target[rows]``, and return ``target``."""
    if target.is_mps:  # it has no index_copy_ in torch 2.6
        return target.index_put_((rows,), values)
    return target.index_copy_(0, rows, values)


def truths(values: Sequence[bool | Tensor]) -> list[bool]:
    """Return the values as Python bools, with one transfer from each device for all its tensors."""
    tensors = [value for value in values if isinstance(value, Tensor)]
    found = {
        device: iter(torch.stack([t for t in tensors if t.device == device]).tolist())
        for device in {tensor.device for tensor in tensors}
    }
    return [next(found[value.device]) if isinstance(value, Tensor) else value for value in values]
