"""Process-wide switches that second derivatives need, shared safely between threads."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

from .._torch_internals import wrapping_recurrent_kernels

_lock = threading.Lock()
_switches = ExitStack()
_users = 0


@contextmanager
def twice_differentiable() -> Iterator[None]:
    """No fused attention or recurrence, and no compiled code, which lack second derivatives.

    The first thread to enter sets the switches, and the last to leave puts back what that found.
    """
    global _users
    with _lock:
        if not _users:
            _switches.enter_context(sdpa_kernel(SDPBackend.MATH))
            _switches.enter_context(torch.compiler.set_stance("force_eager"))
            _switches.enter_context(wrapping_recurrent_kernels(_unfused))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _switches.close()


def _unfused(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """Without cuDNN and oneDNN for this call alone, so that convolutions keep them."""

    def call(*args: Any) -> Any:
        backends: list[Any] = [torch.backends.cudnn, torch.backends.mkldnn]
        with ExitStack() as stack:
            for backend in backends:
                stack.callback(setattr, backend, "enabled", backend.enabled)
                backend.enabled = False
            return kernel(*args)

    return call
