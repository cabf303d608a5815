"""Makes every call of a closure within one step the same function of the weights."""

import random
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from .._devices import truths
from .._torch_internals import before_every_module, own_buffers
from .._tracing.recorder import unrecorded

Restore = Callable[[], object]


class Replay:
    """Finds what the first call changes besides gradients: random generators and module buffers.

    Each later call starts from the state that the first one found, so dropout keeps its mask. The
    step ends in the state that the first one left, so running statistics advance once.
    """

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._before: list[Restore] = []
        self._after: list[Restore] = []
        self._old_buffers: list[Restore] = []

    @contextmanager
    def first_call(
        self,
        on_module: Callable[[nn.Module], None],
        named: Iterable[nn.Module] = (),
        on_call: Callable[[nn.Module], None] | None = None,
    ) -> Iterator[None]:
        """Record what the block does to generators, and to the buffers of the modules that it uses.

        Those are the ``named`` modules and all that the block calls. ``on_module`` is given each of
        them and of their submodules once. ``on_call`` is given a module before each of its calls.
        """
        generators = [(get, put, same, get()) for get, put, same in _generators(self._device)]
        buffers: list[_Buffer] = []
        seen: set[int] = set()
        thread = threading.get_ident()

        def watch(module: nn.Module) -> None:
            for part in () if id(module) in seen else module.modules():
                if id(part) not in seen:
                    seen.add(id(part))
                    on_module(part)
                    if part.training:
                        buffers.extend(_Buffer.all_of(part))

        def hook(module: nn.Module, args: Any) -> None:
            if not torch.compiler.is_compiling() and threading.get_ident() == thread:
                watch(module)
                if on_call is not None:
                    on_call(module)

        for module in named:
            watch(module)
        try:
            with before_every_module(hook):
                yield
        finally:
            for get, put, same, old in generators:
                if not same(old, new := get()):
                    self._before.append(partial(put, old))
                    self._after.append(partial(put, new))
            for buffer in compress(buffers, truths([b.changed() for b in buffers])):
                self._old_buffers.append(buffer.restore)
                self._after.append(_Buffer(buffer.module, buffer.name).restore)

    @unrecorded
    def rewind(self) -> None:
        """Put the generators and the buffers back to where the first call found them."""
        for restore in self._before:
            restore()
        self.discard()

    def discard(self) -> None:
        """Put back only the buffers, so that a failed step stays out of running statistics."""
        for restore in self._old_buffers:
            restore()

    def advance(self) -> None:
        """Put the generators and the buffers to where the first call left them."""
        for restore in self._after:
            restore()


class _Buffer:
    """A module's buffer, which a forward pass may overwrite or replace, and a copy of it."""

    def __init__(self, module: nn.Module, name: str) -> None:
        self.module, self.name = module, name
        self._tensor: Tensor = getattr(module, name)
        self._copy = self._tensor.detach().clone()

    @classmethod
    def all_of(cls, module: nn.Module) -> list["_Buffer"]:
        return [
            cls(module, name)
            for name, tensor in own_buffers(module).items()
            if tensor is not None and not is_lazy(tensor) and tensor.layout == torch.strided
        ]

    def changed(self) -> bool | Tensor:
        now = getattr(self.module, self.name, None)
        if now is not self._tensor or now.shape != self._copy.shape:
            return now is not None
        return (now != self._copy).any()

    def restore(self) -> None:
        if self._tensor.shape == self._copy.shape:
            self._tensor.data.copy_(self._copy)
        else:
            self._tensor.data = self._copy.clone()
        own_buffers(self.module)[self.name] = self._tensor


def _generators(device: torch.device) -> list[tuple[Any, Any, Any]]:
    """Return the functions that get, set and compare the state of each global random generator."""
    found: list[tuple[Any, Any, Any]] = [
        (torch.get_rng_state, torch.set_rng_state, torch.equal),
        (random.getstate, random.setstate, tuple.__eq__),
        (np.random.get_state, np.random.set_state, _same_numpy_state),
    ]
    if device.type != "cpu":
        backend = torch.get_device_module(device)
        get, put = backend.get_rng_state, backend.set_rng_state
        found.append((partial(get, device), partial(put, device=device), torch.equal))
    return found


def _same_numpy_state(a: Any, b: Any) -> bool:
    return isinstance(a, tuple) and a[2:] == b[2:] and a[1].tobytes() == b[1].tobytes()
