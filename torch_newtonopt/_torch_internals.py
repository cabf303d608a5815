"""Every private name of torch that the package uses. Each has a test of what we rely on."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils._python_dispatch import TorchDispatchMode

from ._subclasses import as_plain

F = TypeVar("F", bound=Callable[..., Any])

_EXAMPLE_LENGTH = 251

# A subclass sees each operation below autograd, those of the backward pass included.
DispatchMode = TorchDispatchMode

# One dispatch copies a list of tensors into another.
copy_all = torch._foreach_copy_
# One dispatch joins them into a vector.
flatten_all: Callable[[list[Tensor]], Tensor] = torch._C._nn.flatten_dense_tensors


def untraced(fn: F) -> F:
    """``torch.compiler.disable``, which would import the compiler along with this package."""
    return torch._disable_dynamo(fn)  # type: ignore[attr-defined, return-value]


def version(tensor: Tensor) -> int:
    """How often the tensor has been changed in place."""
    return tensor._version


def output_shapes(node: Any) -> list[list[int]]:
    """The shapes of the tensors that an autograd node's operation returned."""
    return [m.shape for m in node._input_metadata if not m.is_nested_tensor]


@contextmanager
def wrapping_recurrent_kernels(wrap: Callable[[Any], Any]) -> Iterator[None]:
    """In the block, ``nn.LSTM``, ``nn.GRU`` and ``nn.RNN`` call ``wrap`` of their function."""
    table, names = vars(torch._VF), ("lstm", "gru", "rnn_tanh", "rnn_relu")
    before = {name: table[name] for name in names if name in table}
    table.update({name: wrap(getattr(torch._VF, name)) for name in names})
    try:
        yield
    finally:
        for name in names:
            del table[name]
        table.update(before)


def output_dtypes(node: Any) -> list[torch.dtype]:
    return [m.dtype for m in node._input_metadata]


def own_buffers(module: nn.Module) -> dict[str, Tensor | None]:
    """The module's own table, to read and to write."""
    return module._buffers


def is_compiled(module: nn.Module) -> bool:
    return "_orig_mod" in module._modules


def is_sharded(param: Tensor) -> bool:
    """Return whether a parameter is a DTensor, or has been flattened by the first FSDP."""
    return hasattr(param, "placements") or getattr(param, "_fsdp_flattened", False)


def running_wrapper() -> DistributedDataParallel | None:
    """The wrapper whose forward pass is under way."""
    return DistributedDataParallel._get_active_ddp_module()


def mark_graph_learned(wrapper: DistributedDataParallel, learned: bool) -> bool:
    """Until this is set, ``static_graph=True`` exchanges gradients even under ``no_sync``.

    Returns the value that it had.
    """
    before = getattr(wrapper, "_static_graph_delay_allreduce_enqueued", False)
    wrapper._static_graph_delay_allreduce_enqueued = learned
    return before


def saved(node: Any, name: str) -> Any:
    """What an autograd node keeps of the argument or the result of that name, or None."""
    return as_plain(getattr(node, f"_saved_{name}", None))


def set_versions(tensors: Sequence[Tensor], versions: Sequence[int]) -> None:
    torch._C._autograd._unsafe_set_version_counter(tuple(tensors), tuple(versions))


def quiet_vmap(fn: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """The ``vmap`` of ``is_grads_batched``, which is quiet about operations that it loops over."""
    return torch._vmap_internals._vmap(fn)


def schema(operator: Any) -> Any:
    """The signature of an operator, or None for one that takes functions, as ``cond`` does."""
    return getattr(operator, "_schema", None)


def inductor_compile(
    fn: Callable[..., list[Tensor]],
    inputs: Sequence[Tensor],
    free: int,
    rewrites: dict[Any, Callable[..., Any]],
    options: dict[str, Any],
) -> Callable[..., Sequence[Tensor]]:
    """Machine code for ``fn``, whose first ``free`` inputs may have any one length above 1."""
    from torch._inductor import compile as compile_graph
    from torch._subclasses import FakeTensorMode
    from torch.fx.experimental.proxy_tensor import make_fx
    from torch.fx.experimental.symbolic_shapes import DimDynamic, ShapeEnv, StatelessSymbolicContext

    shapes = ShapeEnv()
    mode = FakeTensorMode(shape_env=shapes, allow_non_fake_inputs=True)

    def stand_in(tensor: Tensor, is_free: bool) -> Tensor:
        sizes = [DimDynamic.STATIC] * tensor.ndim
        if is_free:  # the same example of a length, whatever the batch, so that it is cached
            tensor, sizes[0] = tensor.new_empty(_EXAMPLE_LENGTH, *tensor.shape[1:]), DimDynamic.DUCK
        context: Any = StatelessSymbolicContext(dynamic_sizes=sizes)
        return mode.from_tensor(tensor.detach(), symbolic_context=context)

    fakes = [stand_in(tensor, place < free) for place, tensor in enumerate(inputs)]
    graph = make_fx(fn, rewrites, tracing_mode="symbolic")(*fakes)
    code = compile_graph(graph, fakes, options)  # type: ignore[arg-type]
    if free and fakes[0].shape[0].node.maybe_as_int() is not None:  # type: ignore[attr-defined]
        raise ValueError("an operation fixes the number of starts")
    return code
