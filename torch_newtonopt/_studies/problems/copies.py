"""Copies a user's module, also if it stores tensors that were computed from its parameters."""

import copy
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

M = TypeVar("M", bound=nn.Module)


def copy_of(module: M) -> M:
    """Return a deep copy of the module.

    ``torch.nn.utils.weight_norm`` and ``prune`` store the weight that they last computed, and
    ``copy.deepcopy`` alone refuses a tensor that has a graph.
    """
    with _CloningComputedTensors():
        return copy.deepcopy(module)


class _CloningComputedTensors(TorchFunctionMode):
    """Makes ``deepcopy`` clone each tensor that has a graph.

    The clone stays attached to the original parameters. So if the copy uses it without computing it
    again, ``OnModule.check_outer_model`` notices, where a detached clone would pass for a constant.
    """

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            with torch.enable_grad():
                return args[0].clone()
        return func(*args, **(kwargs or {}))
