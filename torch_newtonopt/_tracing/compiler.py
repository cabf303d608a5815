"""Compiles a trace with torch's Inductor, and caches the machine code by the trace's key."""

import threading
import warnings
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._torch_internals import inductor_compile
from .kinds import Untraceable, aten
from .trace import Trace

Code = Callable[..., Sequence[Tensor]]

_OPTIONS = {
    "cpp_wrapper": True,  # a wrapper in Python would cost as much as the kernels of a small model
    "size_asserts": False,  # the key holds the shapes and strides
    "emulate_precision_casts": True,  # round as autocast does
    "compile_threads": 1,  # no pool of processes is left behind
}
_NO_COMPILER = "no working C++ compiler was found: install one, or set CXX"
_KEPT = 64  # compiled functions in the cache; the one that was used least recently goes first
_TINY_PRODUCT = 64  # multiplications for each start, up to which a loop beats a call of BLAS

_codes: OrderedDict[tuple[str, int], Code] = OrderedDict()
_lock = threading.Lock()


def machine_code(trace: Trace, arguments: Sequence[Tensor]) -> Code:
    """Return compiled ``trace.replay``. A batch's code takes any number of starts above one."""
    key = trace.key, torch.get_num_threads()
    with _lock:
        if key not in _codes:
            _codes[key] = _build(trace, arguments)
            if len(_codes) > _KEPT:
                _codes.popitem(last=False)
        _codes.move_to_end(key)
        return _codes[key]


def has_code(trace: Trace) -> bool:
    return (trace.key, torch.get_num_threads()) in _codes


def _build(trace: Trace, arguments: Sequence[Tensor]) -> Code:
    def function(*inputs: Tensor) -> list[Tensor]:
        return trace.replay(*inputs)

    try:
        with warnings.catch_warnings(), torch.no_grad():
            warnings.simplefilter("ignore")  # they speak of the compiler's own code
            free = len(arguments) if trace.batched else 0
            inputs = [*arguments, *trace.captured]
            return inductor_compile(function, inputs, free, {aten.bmm.default: _bmm}, _OPTIONS)
    except Exception as error:  # the compiler fails in many ways
        first_line = next(iter(str(error).strip().splitlines()), "")
        if "InvalidCxxCompiler" in f"{type(error).__name__} {error}":
            raise Untraceable(_NO_COMPILER) from error
        cause = f"{type(error).__name__}: {first_line}"
        raise Untraceable(f"torch's compiler fails on it ({cause})") from error


def _bmm(a: Tensor, b: Tensor) -> Any:
    """Rewrite a batch of tiny matrix products as a sum, which Inductor can fuse."""
    work = a.shape[1] * a.shape[2] * b.shape[2]
    if isinstance(work, int) and work <= _TINY_PRODUCT:
        return (a.unsqueeze(3) * b.unsqueeze(1)).sum(2)
    return NotImplemented
