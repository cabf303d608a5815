"""Every private name of torch that the package uses. Each has a test of what we rely on."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import get_gradient_edge
from torch.nn.parallel import DistributedDataParallel
from torch.overrides import handle_torch_function
from torch.utils import checkpoint
from torch.utils._python_dispatch import TorchDispatchMode

from ._subclasses import as_plain

F = TypeVar("F", bound=Callable[..., Any])

_EXAMPLE_LENGTH = 251  # of a free axis: a prime, which no fixed size is likely to equal

# In torch 2.6 the setter takes one tensor and one count, and modes do not see autograd.backward.
# Both are read off the functions themselves, so a build between two releases is judged rightly.
_set_counters: Any = torch._C._autograd._unsafe_set_version_counter
_SETS_ONE_COUNTER = "arg1: int)" in _set_counters.__doc__
_MODES_SEE_BACKWARD = "handle_torch_function" in torch.autograd.backward.__code__.co_names

# The operators behind ``.item()``, behind the error of a failed factorisation, and behind some
# assignments to an index. The last is named without the underscore that marks it as in place.
ITEM_OPERATOR = "_local_scalar_dense"
LINALG_CHECK_OPERATOR = "_linalg_check_errors"
INDEX_PUT_OPERATOR = "_index_put_impl"
# The namespaces of the operators that communicate between processes.
COLLECTIVE_NAMESPACES = ("c10d", "_c10d_functional")

# The function that a ``TorchFunctionMode`` is given when code reads ``tensor.grad``.
GRAD_GETTER = torch._C.TensorBase.grad.__get__  # type: ignore[union-attr]

# A subclass sees each operation below autograd, those of the backward pass included.
DispatchMode = TorchDispatchMode

# Within this context, operations pass by the ``__torch_function__`` of every subclass.
subclasses_disabled = torch._C.DisableTorchFunctionSubclass

# One dispatch copies a list of tensors into another.
copy_all = torch._foreach_copy_
# One dispatch joins them into a vector.
flatten_all: Callable[[list[Tensor]], Tensor] = torch._C._nn.flatten_dense_tensors


def untraced(fn: F) -> F:
    """Apply ``torch.compiler.disable``, without importing the compiler along with this package."""
    return torch._disable_dynamo(fn)  # type: ignore[attr-defined, return-value]


def version(tensor: Tensor) -> int:
    """Return how often the tensor has been changed in place."""
    return tensor._version


def output_shapes(node: Any) -> list[list[int]]:
    """Return the shapes of the tensors that an autograd node's operation returned."""
    return [m.shape for m in node._input_metadata if not m.is_nested_tensor]


@contextmanager
def wrapping_recurrent_kernels(wrap: Callable[[Any], Any]) -> Iterator[None]:
    """Within the block, make ``nn.LSTM``, ``nn.GRU`` and ``nn.RNN`` call ``wrap(kernel)``."""
    table, names = vars(torch._VF), ("lstm", "gru", "rnn_tanh", "rnn_relu")
    before = {name: table[name] for name in names if name in table}
    table.update({name: wrap(getattr(torch._VF, name)) for name in names})
    try:
        yield
    finally:
        for name in names:
            del table[name]
        table.update(before)


@contextmanager
def wrapping_recomputations(wrap: Callable[[Any], Any]) -> Iterator[None]:
    """Make each non-reentrant checkpoint made in the block recompute by ``wrap(recompute)``."""
    frame: Any = checkpoint._CheckpointFrame
    original = frame.__init__

    def initialize(self: Any, recompute: Any, *args: Any, **kwargs: Any) -> None:
        original(self, wrap(recompute), *args, **kwargs)

    frame.__init__ = initialize
    try:
        yield
    finally:
        frame.__init__ = original


@contextmanager
def before_every_module(hook: Callable[[nn.Module, Any], None]) -> Iterator[None]:
    """Within the block, call ``hook(module, args)`` before the forward pass of every module.

    torch's own function gives each hook a new key, for which 2.6 compiles a module anew. Here the
    key is the first negative number that is free.
    """
    hooks, key = nn.modules.module._global_forward_pre_hooks, -1
    while hooks.setdefault(key, hook) is not hook:
        key -= 1
    try:
        yield
    finally:
        del hooks[key]


def output_dtypes(node: Any) -> list[torch.dtype]:
    """Return the dtypes of the differentiable tensors that a node's operation returned."""
    outputs = node._input_metadata
    if len(outputs) > 1 and is_custom_node(node):  # its other outputs show as float32 scalars
        outputs = [m for m in outputs if m.shape or m.dtype is not torch.float32] or outputs
    return [m.dtype for m in outputs]


def is_custom_node(node: Any) -> bool:
    """Return whether an autograd node's backward is a user's, in Python or C++, and not torch's."""
    return isinstance(node, BackwardCFunction) or "CppNode" in node.name()


def is_leaf_node(node: Any) -> bool:
    """Return whether an autograd node stands for a leaf, which is then its ``variable``."""
    return isinstance(node, torch._C._functions.AccumulateGrad)


def under_vmap(tensor: Tensor) -> Tensor:
    """Return the tensor that autograd sees: within ``vmap``, that of the whole batch."""
    while torch._C._functorch.is_batchedtensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor


def wraps_tensors(tensor: Tensor) -> bool:
    """Return whether a tensor is of a subclass that keeps its values in inner tensors."""
    return hasattr(tensor, "__tensor_flatten__")


def initializer(module: nn.Module) -> Callable[[], None] | None:
    """Return the method that redraws a module's own parameters. Attention keeps it private."""
    return getattr(module, "reset_parameters", getattr(module, "_reset_parameters", None))


def own_buffers(module: nn.Module) -> dict[str, Tensor | None]:
    """Return the module's own dictionary of buffers. Writing to it replaces a buffer."""
    return module._buffers


def is_compiled(module: nn.Module) -> bool:
    """Return whether the module is the wrapper that ``torch.compile`` returns."""
    return "_orig_mod" in module._modules


def is_sharded(param: Tensor) -> bool:
    """Return whether a parameter is a DTensor, or has been flattened by the first FSDP."""
    return hasattr(param, "placements") or getattr(param, "_fsdp_flattened", False)


def running_wrapper() -> DistributedDataParallel | None:
    """Return the ``DistributedDataParallel`` whose forward pass is under way, if there is one."""
    return DistributedDataParallel._get_active_ddp_module()


def mark_graph_learned(wrapper: DistributedDataParallel, learned: bool) -> bool:
    """Set whether the wrapper takes its static graph as learned, and return the old setting.

    Until it does, ``static_graph=True`` exchanges gradients even under ``no_sync``.
    """
    before = getattr(wrapper, "_static_graph_delay_allreduce_enqueued", False)
    wrapper._static_graph_delay_allreduce_enqueued = learned
    return before


def saved(node: Any, name: str) -> Any:
    """Return the argument or result ``name`` that an autograd node has saved, or None.

    Under saved-tensor hooks, torch gives a copy of a leaf. The leaf itself is returned instead.
    """
    value = getattr(node, f"_saved_{name}", None)
    if isinstance(value, Tensor) and value.requires_grad and value.is_leaf:
        below = (child.variable for child, _ in node.next_functions if is_leaf_node(child))
        if not any(leaf is value for leaf in below):
            value = getattr(get_gradient_edge(value).node, "variable", value)
    return as_plain(value)


def all_saved(node: Any) -> list[Any]:
    """Return all that an autograd node has saved for its backward pass."""
    if isinstance(node, BackwardCFunction):
        return [*node.saved_tensors, *vars(node).values()]
    return [saved(node, name) for name in _saved_names(type(node))]  # type: ignore[arg-type]


@cache
def _saved_names(node_type: type) -> list[str]:
    return [name.removeprefix("_saved_") for name in dir(node_type) if name.startswith("_saved_")]


def set_versions(tensors: Sequence[Tensor], versions: Sequence[int]) -> None:
    """Set the counters by which autograd detects that a saved tensor was changed in place."""
    if _SETS_ONE_COUNTER:
        for tensor, count in zip(tensors, versions, strict=True):
            _set_counters(tensor, count)
    else:
        _set_counters(tuple(tensors), tuple(versions))


class _BackwardForModes:
    """Within this context, ``torch.autograd.backward`` goes to the active ``TorchFunctionMode``.

    In older releases only ``Tensor.backward`` does. There the function that starts autograd's
    engine is wrapped, which also catches a ``backward`` that was imported by name. The wrapper is
    in place while any thread is within the context.
    """

    def __init__(self) -> None:
        self._lock, self._entries = threading.Lock(), 0
        self._run_engine: Any = None

    def __enter__(self) -> None:
        if _MODES_SEE_BACKWARD:
            return
        with self._lock:
            if not self._entries:
                self._run_engine = vars(torch.autograd)["_engine_run_backward"]
                vars(torch.autograd)["_engine_run_backward"] = self._offer_to_modes
            self._entries += 1

    def __exit__(self, *_: object) -> None:
        if _MODES_SEE_BACKWARD:
            return
        with self._lock:
            self._entries -= 1
            if not self._entries:
                vars(torch.autograd)["_engine_run_backward"] = self._run_engine

    def _offer_to_modes(self, *args: Any, **kwargs: Any) -> Any:
        # autograd.grad starts the engine too, without accumulating, and modes have seen that call.
        if not (kwargs.get("accumulate_grad") and torch._C._is_torch_function_mode_enabled()):
            return self._run_engine(*args, **kwargs)
        roots, seeds, retain_graph, create_graph, inputs = args
        return handle_torch_function(
            torch.autograd.backward,
            (),
            roots,
            grad_tensors=seeds,
            retain_graph=retain_graph,
            create_graph=create_graph,
            inputs=inputs or None,
        )


backward_for_modes = _BackwardForModes()


def quiet_vmap(fn: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """Vectorise ``fn`` as ``is_grads_batched`` does, with no warning where it has to loop."""
    return torch._vmap_internals._vmap(fn)


def schema(operator: Any) -> Any:
    """Return an operator's signature, or None for one that takes functions, as ``cond`` does."""
    return getattr(operator, "_schema", None)


def inductor_compile(
    fn: Callable[..., list[Tensor]],
    inputs: Sequence[Tensor],
    free: int,
    rewrites: dict[Any, Callable[..., Any]],
    options: dict[str, Any],
) -> Callable[..., Sequence[Tensor]]:
    """Compile ``fn`` with Inductor, for tensors that are laid out as ``inputs``.

    The first ``free`` inputs share a first axis of any length above 1. ``rewrites`` maps operators
    to their decompositions, and ``options`` are Inductor's own.
    """
    from torch._dynamo.utils import get_metrics_context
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
    # torch 2.6 counts a hit in its cache, and fails if no context collects that count.
    with get_metrics_context() if torch.__version__ < "2.7" else nullcontext():
        code = compile_graph(graph, fakes, options)  # type: ignore[arg-type]
    if free and fakes[0].shape[0].node.maybe_as_int() is not None:  # type: ignore[attr-defined]
        raise ValueError("an operation fixes the number of starts")
    return code
