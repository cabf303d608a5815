"""Checks a stored state of KroneckerAdam, and copies it to the parameters' devices.

The stored format is the keys of ``method.State``, ``basis.Basis`` and the parameter groups. A
change to them needs a new ``FORMAT``, and a migration here.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .gradients import matrix_shape, working_dtype

FORMAT = 1


def restored_state(saved: Mapping[str, Any], groups: list[dict[str, Any]]) -> dict[Any, Any]:
    """Return a copy of the saved state, by parameter. Raise ``ValueError`` if it does not fit."""
    for group in saved["param_groups"]:
        if "kronecker_format" not in group:
            raise ValueError(
                "this state is not KroneckerAdam's, and another optimizer's cannot be converted: "
                "load only the model's weights, and pass lr if they are already trained"
            )
        if group["kronecker_format"] > FORMAT:
            raise ValueError(
                f"this state of KroneckerAdam has format {group['kronecker_format']}, but this "
                f"release reads up to {FORMAT}: upgrade torch-newtonopt"
            )
    numbers = [number for group in saved["param_groups"] for number in group["params"]]
    params = [param for group in groups for param in group["params"]]
    if len(numbers) != len(params):
        raise ValueError(
            f"this state is for {len(numbers)} parameters, but the optimizer has {len(params)}"
        )
    restored = {}
    for number, param in zip(numbers, params, strict=True):
        if state := saved["state"].get(number):
            shape = tuple(state["momentum"].shape)
            if not is_lazy(param) and shape != matrix_shape(param):
                raise ValueError(
                    f"this state is another model's: its parameter {number} has the shape {shape} "
                    f"as a matrix, and the optimizer's has {matrix_shape(param)}"
                )
            restored[param] = _copied(state, param)
    return restored


def _copied(value: Any, param: Tensor) -> Any:
    if isinstance(value, Mapping):
        return {key: _copied(item, param) for key, item in value.items()}
    if not isinstance(value, Tensor):
        return value
    dtype = working_dtype(param) if value.is_floating_point() else torch.uint8
    return value.to(param.device, dtype, copy=True)
