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
    """Each parameter that is neither frozen nor still lazy, once, with its weight decay."""
    return {
        p: g["weight_decay"]
        for g in groups
        for p in g["params"]
        if p.requires_grad and not is_lazy(p)
    }


def real_size(params: Iterable[Tensor]) -> int:
    return sum(p.numel() * (2 if p.is_complex() else 1) for p in params)


def check_parameters(params: Collection[Tensor]) -> None:
    """Refuse tensors that cannot share one vector."""
    if any(is_sharded(p) or p.layout != torch.strided for p in params):
        raise ValueError(
            "sharded (FSDP, DTensor) and sparse parameters cannot share one vector: use dense "
            "parameters, and DistributedDataParallel for several processes"
        )
    kinds = {(p.dtype.to_real(), p.device) for p in params}
    dtypes, devices = ({kind[i] for kind in kinds} for i in (0, 1))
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
    """A view of the same storage."""
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def _dense_real(grad: Tensor) -> Tensor:
    # The backward of view_as_real would need an even offset in the flat vector.
    grad = grad.to_dense() if grad.is_sparse else grad
    return torch.stack((grad.real, grad.imag), dim=-1) if grad.is_complex() else grad


class Parameters:
    """Copies between a ``[1, n]`` vector and the parameters, which keep storage and strides."""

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
        self._slots = self._split(self._buffer)  # they hold what was last read or written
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
        """Real views of the parameters, made anew if a closure has replaced their storage."""
        places = [(p.data_ptr(), p.stride()) for p in self.tensors]
        if places != self._places:
            self._places, self._views = places, [_real(p.detach()) for p in self.tensors]
        return self._views

    @unrecorded
    def read(self) -> Tensor:
        copy_all(self._slots, self._values())
        return self._buffer.clone()

    @unrecorded
    def changes(self) -> Tensor:
        """Whether any bit of the weights differs from what was written, as a ``[1, 1]`` tensor."""
        flat = flatten_all(self._values()).view(self._bits)
        return torch.ne(flat, self._written).any().view(1, 1)

    @unrecorded
    def write(self, x: Tensor) -> None:
        self._buffer.copy_(x)
        copy_all(self._values(), self._slots)
        torch.clear_autocast_cache()  # it holds casts of the old values

    def gather(self, grads: list[Any]) -> Tensor:
        """One flat vector from a gradient, or None, for each parameter."""
        for grad in grads:
            if grad is None or grad.is_sparse or grad.requires_grad or self._complex:
                return self.flatten(grads).detach()
        flat = flatten_all(grads).unsqueeze(0)
        return flat if len(grads) > 1 else flat.clone()  # one tensor gives a view

    def flatten(self, grads: Sequence[Tensor | None]) -> Tensor:
        """As ``gather``, in a form that autograd and ``vmap`` can follow."""
        parts = [
            self._buffer.new_zeros(1, size) if grad is None else _dense_real(grad).reshape(1, size)
            for grad, size in zip(grads, self._sizes, strict=True)
        ]
        return torch.cat(parts, dim=1)

    def write_grads(self, flat: Tensor, sparse_dims: Sequence[int | None]) -> None:
        """Set each ``.grad`` from ``flat``. A zero one stays absent where its entry is None."""
        parts, used = self._split(flat), [True] * len(self.tensors)
        if None in sparse_dims:
            used = truths([part.any() for part in parts])
        for p, part, dims, nonzero in zip(self.tensors, parts, sparse_dims, used, strict=True):
            p.grad = None
            if dims is not None or nonzero:
                grad = torch.empty_like(p, requires_grad=False)
                _real(grad).copy_(part)
                p.grad = grad.to_sparse(dims) if dims else grad
