"""Keeps the argument of each ``relu``, of which autograd saves only the result.

A penalty ``relu(z)²`` is read as the smooth residual ``z``, and that needs ``z`` where it is
negative too. ``clamp`` and ``maximum`` save their arguments themselves.
"""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._torch_internals import under_vmap, version

_RELUS = frozenset((torch.relu, Tensor.relu, torch.nn.functional.relu, torch.ops.aten.relu.default))
_KEY = "torch_newtonopt.argument"  # in the metadata of the relu's node


class KeepingReluArguments(TorchFunctionMode):
    """Within this context, the node of each ``relu`` that is not in place keeps its argument."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        out = func(*args, **kwargs) if kwargs else func(*args)
        keep_relu_argument(func, args, out)
        return out


def keep_relu_argument(func: Any, args: Any, out: Any) -> None:
    """Attach ``args[0]`` to the node of ``out = func(*args)``, if that call is a ``relu``."""
    if func not in _RELUS or not args or out is args[0]:
        return
    argument = under_vmap(args[0])
    node: Any = under_vmap(out).grad_fn
    if node is not None:
        node.metadata[_KEY] = argument, version(argument)


def relu_argument(node: Any) -> Tensor | None:
    """Return the argument of a ``relu``'s node, or None if it was not kept or is overwritten."""
    argument, kept_version = node.metadata.get(_KEY, (None, 0))
    return None if argument is None or version(argument) != kept_version else argument
