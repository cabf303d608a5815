"""Keeps gradients that are not finite out of a step, without making a GPU wait in every step.

On a CPU, and in steps that read from the device anyway, the test is read and the step is skipped.
In the other steps its outcome stays on the device, as a factor of 1 or 0 on all that the step
changes, and the warning comes with the next read.
"""

import math

import torch
from torch import Tensor

from .._warn import warn


def squared_norm(gradient: Tensor) -> Tensor:
    """Return ``‖G‖²``, which is finite only if every entry and its square are."""
    flat = gradient if gradient.ndim == 1 else gradient.reshape(-1)
    return flat.dot(flat)


class FiniteCheck:
    """Tests the gradients of each step, and remembers skipped steps until it can report them."""

    def __init__(self) -> None:
        self._none_skipped: Tensor | None = None  # since the device was last read

    def all_finite(self, squared_norms: list[Tensor], may_read: bool) -> bool | Tensor:
        """Return whether all the norms are finite, as a tensor if the device may not be read."""
        if all(norm.is_cpu for norm in squared_norms):
            finite = none_skipped = all(math.isfinite(norm.item()) for norm in squared_norms)
        else:
            device = squared_norms[0].device
            flag = torch.stack([norm.to(device) for norm in squared_norms]).isfinite().all()
            so_far = flag if self._none_skipped is None else flag & self._none_skipped.to(device)
            self._none_skipped = None if may_read else so_far
            if not may_read:
                return flag
            finite, none_skipped = torch.stack((flag, so_far)).tolist()
        if not none_skipped:
            warn(
                "KroneckerAdam skipped a step, as a gradient was not finite or too large to "
                "square: check the data and the loss for NaN and overflow, or lower lr"
            )
        return finite


def cleared_unless(finite: bool | Tensor, *tensors: Tensor) -> float | Tensor:
    """Set the tensors to zero if ``finite`` is false on the device. Return it as a factor."""
    if not isinstance(finite, Tensor):
        return float(finite)
    finite = finite.to(tensors[0].device)
    for tensor in tensors:
        tensor.masked_fill_(~finite, 0)
    return finite.to(tensors[0].dtype)
