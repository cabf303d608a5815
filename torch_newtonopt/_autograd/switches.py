"""Turns off the parts of torch that have no second derivatives, safely between threads."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

from .._torch_internals import wrapping_recomputations, wrapping_recurrent_kernels

_lock = threading.Lock()
_switches = ExitStack()
_users = 0


@contextmanager
def twice_differentiable() -> Iterator[None]:
    """Within the block, use no fused attention, no fused recurrence and no compiled code.

    The switches belong to the whole process. So the first thread to enter sets them, and the last
    to leave restores them. A checkpoint that is made in the block sets them again whenever it is
    recomputed, as it must then repeat the same operations.
    """
    global _users
    with _lock:
        if not _users:
            _switches.enter_context(sdpa_kernel(SDPBackend.MATH))
            _switches.enter_context(torch.compiler.set_stance("force_eager"))
            _switches.enter_context(wrapping_recurrent_kernels(_unfused))
            _switches.enter_context(wrapping_recomputations(twice_differentiable()))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _switches.close()


def _unfused(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a recurrent kernel so that it runs without cuDNN and oneDNN. Convolutions keep them."""

    def call(*args: Any) -> Any:
        backends: list[Any] = [torch.backends.cudnn, torch.backends.mkldnn]
        with ExitStack() as stack:
            for backend in backends:
                stack.callback(setattr, backend, "enabled", backend.enabled)
                backend.enabled = False
            return kernel(*args)

    return call
