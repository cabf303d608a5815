"""Between the user's parameters, of any shape and dtype, and the real matrices of the method."""

from typing import Any

import torch
from torch import Tensor

from .._subclasses import as_plain
from .._torch_internals import is_sharded


def refuse_unsupported(param: Tensor) -> None:
    """Raise ``ValueError`` for a parameter that is not a whole, dense tensor."""
    if is_sharded(param):
        raise ValueError(
            "KroneckerAdam rotates whole weight matrices, and so cannot take sharded parameters "
            "(FSDP, DTensor): use DistributedDataParallel"
        )
    if param.layout != torch.strided:
        raise ValueError("KroneckerAdam takes sparse gradients, but not sparse parameters")


def working_dtype(param: Tensor) -> torch.dtype:
    """Return the dtype of a parameter's state, which is real and at least float32."""
    return torch.float64 if param.dtype in (torch.float64, torch.complex128) else torch.float32


def is_half_precision(param: Tensor) -> bool:
    """Return whether a parameter has fewer digits than its state."""
    return _real(param).element_size() < 4


def _real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def matrix_shape(param: Tensor) -> tuple[int, ...]:
    """Return the shape of a parameter as a real matrix, or as a vector if it has under two axes.

    The first axis gives the rows, so a convolution has one for each output channel.
    """
    count = param.numel() * (2 if param.is_complex() else 1)
    return (param.shape[0], count // param.shape[0]) if param.ndim > 1 else (count,)


def gradient_of(param: Tensor) -> Tensor:
    """Return the dense, real gradient in ``matrix_shape``. It may share the memory of ``.grad``."""
    grad = as_plain(param.grad)
    if grad.layout != torch.strided:
        grad = grad.to_dense()
    if grad.dtype != (dtype := working_dtype(param)):
        grad = _real(grad.resolve_conj()).to(dtype)
    return grad if grad.ndim == param.ndim in (1, 2) else grad.reshape(matrix_shape(param))


def move(
    param: Tensor, state: dict[str, Any], direction: Tensor, rate: float, shrink: float | Tensor
) -> None:
    """Replace the weights ``W`` by ``(1 − shrink) W − rate · direction``.

    Half precision would round a small step away. So what rounding loses is kept in float32, as
    ``state["remainder"]``, and joins the next step.
    """
    weights = exact = _real(param)
    if "remainder" in state:
        exact = state["remainder"].view(weights.shape).add_(weights)
    if isinstance(shrink, Tensor) or shrink:
        exact.mul_(1 - shrink)
    exact.sub_(direction if direction.ndim == exact.ndim else direction.view_as(exact), alpha=rate)
    if exact is not weights:
        exact.sub_(weights.copy_(exact))


class WorkSpace:
    """Two arrays as large as the largest parameter, which all parameters use in turn.

    Allocating them anew for each layer would add a third to the time of a large step on a CPU.
    """

    def __init__(self) -> None:
        self._memory: dict[Any, Tensor] = {}  # by device and dtype
        self._views: dict[Any, tuple[Tensor, ...]] = {}  # by device, dtype and shape

    def like(self, gradient: Tensor) -> tuple[Tensor, ...]:
        """Return two contiguous tensors like ``gradient``, which hold until the next call."""
        kind, size = (gradient.device, gradient.dtype), 2 * gradient.numel()
        if (key := (kind, gradient.shape)) not in self._views:
            if len(self._memory.get(kind, ())) < size:
                self._memory[kind] = gradient.new_empty(size)
                self._views.clear()
            self._views[key] = self._memory[kind][:size].view(2, *gradient.shape).unbind()
        return self._views[key]
