"""An optimizer's parameters as one flat real vector."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .._devices import truths
from .._torch_internals import copy_all, flatten_all, is_sharded
from .._tracing.recorder import unrecorded


def trainable(groups: Iterable[Mapping[str, Any]]) -> dict[Tensor, float]:
    """Map each parameter that is neither frozen nor still lazy to its weight decay."""
    decays = {p: group["weight_decay"] for group in groups for p in group["params"]}
    return {p: decay for p, decay in decays.items() if p.requires_grad and not is_lazy(p)}


def real_size(params: Iterable[Tensor]) -> int:
    """Return the number of real values in the parameters. A complex value counts as two."""
    return sum(p.numel() * (2 if p.is_complex() else 1) for p in params)


def check_parameters(params: Collection[Tensor]) -> None:
    """Refuse tensors that cannot share one vector."""
    if any(is_sharded(p) or p.layout != torch.strided for p in params):
        raise ValueError(
            "sharded (FSDP, DTensor) and sparse parameters cannot share one vector: use dense "
            "parameters, and DistributedDataParallel for several processes"
        )
    dtypes = {p.dtype.to_real() for p in params}
    devices = {p.device for p in params}
    if len(dtypes) > 1 or not dtypes <= {torch.float32, torch.float64}:
        raise ValueError(
            f"the parameters have dtype {' and '.join(sorted(map(str, dtypes)))}, but they must "
            "be all float32 or all float64: convert them with .float() or .double(), and use "
            "torch.autocast for lower precision"
        )
    if len(devices) > 1:
        raise ValueError(
            f"the parameters are on {' and '.join(sorted(map(str, devices)))}, but they must be "
            "on one device: move them with .to(device)"
        )


def _real(tensor: Tensor) -> Tensor:
    """Return a real view of the tensor, with a last axis of two if it is complex."""
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def _dense_real(grad: Tensor) -> Tensor:
    # The backward of view_as_real would need an even offset in the flat vector.
    grad = grad.to_dense() if grad.is_sparse else grad
    return torch.stack((grad.real, grad.imag), dim=-1) if grad.is_complex() else grad


class Parameters:
    """Copies between a ``[1, n]`` vector and the parameters, which keep their storage and strides.

    ``decay`` is the weight decay: a float, or a ``[1, n]`` tensor if the groups differ in it.
    """

    def __init__(self, groups: Iterable[dict[str, Any]]) -> None:
        decays = trainable(groups)
        if not real_size(decays):
            raise ValueError("no parameter requires a gradient: unfreeze at least one")
        check_parameters(decays)
        self.tensors = list(decays)
        self._complex = any(p.is_complex() for p in self.tensors)
        self._views: list[Tensor] = []
        self._places: list[Any] = []
        values = self._values()
        self.shapes = [value.shape for value in values]
        self._sizes = [value.numel() for value in values]
        self._buffer = values[0].new_empty(1, sum(self._sizes))
        self._slots = self._split(self._buffer)  # views of the weights last read or written
        self._bits = torch.int64 if self._buffer.dtype is torch.float64 else torch.int32
        self._written = self._buffer[0].view(self._bits)
        self.decay: float | Tensor = decays[self.tensors[0]]
        if len(set(decays.values())) > 1:
            for slot, decay in zip(self._slots, decays.values(), strict=True):
                slot.fill_(decay)
            self.decay = self._buffer.clone()

    def _split(self, x: Tensor) -> list[Tensor]:
        parts = x[0].split(self._sizes)
        return [part.view(shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def _values(self) -> list[Tensor]:
        """Return real views of the parameters, made anew if their storage has been replaced."""
        places = [(p.data_ptr(), p.stride()) for p in self.tensors]
        if places != self._places:
            self._places, self._views = places, [_real(p.detach()) for p in self.tensors]
        return self._views

    @unrecorded
    def read(self) -> Tensor:
        """Return a copy of the weights as a ``[1, n]`` vector."""
        copy_all(self._slots, self._values())
        return self._buffer.clone()

    @unrecorded
    def changes(self) -> Tensor:
        """Return whether any bit of the weights differs from the last write, as ``[1, 1]``."""
        flat = flatten_all(self._values()).view(self._bits)
        return torch.ne(flat, self._written).any().view(1, 1)

    @unrecorded
    def write(self, x: Tensor) -> None:
        self._buffer.copy_(x)
        copy_all(self._values(), self._slots)
        torch.clear_autocast_cache()  # it holds casts of the old values

    def gather(self, grads: list[Any]) -> Tensor:
        """Join the parameters' gradients into a detached ``[1, n]`` vector, with zeros for None."""
        for grad in grads:
            if grad is None or grad.is_sparse or grad.requires_grad or self._complex:
                return self.flatten(grads).detach()
        flat = flatten_all(grads).unsqueeze(0)
        return flat if len(grads) > 1 else flat.clone()  # one tensor gives a view

    def flatten(self, grads: Sequence[Tensor | None]) -> Tensor:
        """Join gradients as ``gather`` does, but in a way that autograd and ``vmap`` can follow."""
        parts = [
            self._buffer.new_zeros(1, size) if grad is None else _dense_real(grad).reshape(1, size)
            for grad, size in zip(grads, self._sizes, strict=True)
        ]
        return torch.cat(parts, dim=1)

    def write_grads(self, flat: Tensor, sparse_dims: Sequence[int | None]) -> None:
        """Set each parameter's ``.grad`` from the ``[1, n]`` gradient ``flat``.

        ``sparse_dims`` gives the form in which the closure left each gradient: its number of sparse
        dimensions, or None if it was absent. An absent one stays absent while it is zero.
        """
        parts, used = self._split(flat), [True] * len(self.tensors)
        if None in sparse_dims:
            used = truths([part.any() for part in parts])
        for p, part, dims, nonzero in zip(self.tensors, parts, sparse_dims, used, strict=True):
            p.grad = None
            if dims is not None or nonzero:
                grad = torch.empty_like(p, requires_grad=False)
                _real(grad).copy_(part)
                p.grad = grad.to_sparse(dims) if dims else grad
