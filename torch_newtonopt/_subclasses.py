"""Keeps a user's subclass of ``Tensor`` out of our arithmetic.

A subclass spreads to every result that it touches, gradients included, and its own methods may
then miss attributes that only the user's code sets, as PINA's ``LabelTensor`` does.
"""

from typing import Any

import torch
from torch import Tensor, nn


def as_plain(value: Any) -> Any:
    """Return a subclass's tensor as a ``Tensor`` with the same graph, and all else unchanged."""
    if not isinstance(value, Tensor) or type(value) in (Tensor, nn.Parameter):
        return value
    with torch.enable_grad():
        return Tensor.as_subclass(value, Tensor)
