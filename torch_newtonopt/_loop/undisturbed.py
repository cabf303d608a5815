"""Calls a validation function or a callback in the middle of a run, and undoes its side effects."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from .._closures.parameters import Parameters
from .._closures.replay import Replay
from .._torch_internals import is_compiled, own_buffers, set_versions, version


@contextmanager
def side_effects_undone(
    modules: Sequence[nn.Module], device: torch.device, compiled: bool = False
) -> Iterator[None]:
    """Put back the random generators, training modules' buffers, and the modes of ``modules``.

    ``compiled`` says that the block may call a compiled module besides these.
    """
    parts = [part for module in modules for part in module.modules()]
    modes = [part.training for part in parts]
    buffers: list[Tensor] = []
    versions: list[int] = []

    def note_versions(module: nn.Module) -> None:
        for buffer in own_buffers(module).values() if module.training else ():
            if buffer is not None and not (is_lazy(buffer) or buffer.is_inference()):
                buffers.append(buffer)
                versions.append(version(buffer))

    replay = Replay(device)
    try:
        with ExitStack() as stack:
            if compiled or any(map(is_compiled, parts)):
                stack.enter_context(warnings.catch_warnings())
                warnings.filterwarnings("ignore", "Using `torch.compile.*global hooks")
            stack.enter_context(replay.first_call(note_versions, modules))
            yield
    finally:
        replay.rewind()
        set_versions(buffers, versions)
        for part, mode in zip(parts, modes, strict=True):
            part.training = mode


@contextmanager
def weights_at(params: Parameters, x: Tensor) -> Iterator[None]:
    """Set the weights to ``x`` for the block, and then put back the weights and their gradients.

    Their version counters go back too, or autograd would refuse a graph that the run has retained.
    """
    tensors, before = params.tensors, params.read()
    grads, versions = [p.grad for p in tensors], [version(p) for p in tensors]
    try:
        params.write(x)
        for p in tensors:
            p.grad = None
        yield
    finally:
        params.write(before)
        set_versions(tensors, versions)
        for p, grad in zip(tensors, grads, strict=True):
            p.grad = grad
