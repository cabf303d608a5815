"""Process-wide switches that second derivatives need, shared safely between threads."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

_lock = threading.Lock()
_switches = ExitStack()
_users = 0


@contextmanager
def twice_differentiable() -> Iterator[None]:
    """No fused attention and no compiled code, neither of which can be differentiated twice.

    The first thread to enter sets the switches, and the last to leave puts back what that found.
    """
    global _users
    with _lock:
        if not _users:
            _switches.enter_context(sdpa_kernel(SDPBackend.MATH))
            _switches.enter_context(torch.compiler.set_stance("force_eager"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _switches.close()
