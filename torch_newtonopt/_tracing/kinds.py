"""What a trace has to know about each of torch's operators."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from .._torch_internals import schema

aten = torch.ops.aten

_ARITHMETIC = {"add", "div", "mul", "rsub", "sub"}
_INDEXING = {"index", "index_put", "_index_put_impl"}
_READING = {"_local_scalar_dense", "equal", "allclose", "_linalg_check_errors"}
_BATCH_NORMS = {"native_batch_norm", "cudnn_batch_norm", "miopen_batch_norm"}
_NUMBERS = ("Tensor", "Scalar")


class Untraceable(Exception):
    """The text says why, as a clause about the user's code."""


@dataclass(frozen=True)
class Kind:
    name: str  # without the underscore of a form that works in place
    function: Any  # what the trace calls
    with_tensor: Any  # the form that takes a tensor for its last operand, if that may be a number
    changes: tuple[tuple[int, str], ...]  # the arguments that it writes to
    reads: bool  # it hands a value to Python
    draws: bool
    sized_by_values: bool

    def written(self, args: Sequence[Any], kwargs: dict[str, Any]) -> Iterator[Tensor]:
        for place, name in self.changes:
            item = args[place] if place < len(args) else kwargs.get(name)
            yield from [item] if isinstance(item, Tensor) else item or ()

    def freezes(self, args: Sequence[Any], varies: bool) -> bool:
        """Whether its result becomes an input, as a draw does that all calls of a step share."""
        if self.draws:
            tensors = sum(isinstance(item, Tensor) for item in args)
            shape_only = tensors == 1 and (self.changes or self.name.endswith("_like"))
            if varies and not shape_only:
                raise Untraceable(f"what {self.name} draws depends on the parameters")
        elif self.sized_by_values and varies:
            raise Untraceable(f"the shape that {self.name} gives depends on the parameters")
        return self.draws or self.sized_by_values


@cache
def kind_of(function: Any) -> Kind:
    if (found := schema(function)) is None or function.namespace in ("c10d", "_c10d_functional"):
        raise Untraceable(f"it calls {function}")
    full, tags = found.name.partition("::")[2], function.tags
    name, overload = full.removesuffix("_"), found.overload_name or "default"
    changes = tuple(
        (place, argument.name)
        for place, argument in enumerate(found.arguments)
        if argument.alias_info is not None and argument.alias_info.is_write
    )
    if torch.Tag.inplace_view in tags:  # it changes the shape of a tensor, and not its values
        if name in ("resize", "resize_as", "set"):
            raise Untraceable(f"it calls {full}")
        function, changes = getattr(getattr(aten, name), overload), ()
    with_tensor = (
        getattr(aten, full).Tensor if name in _ARITHMETIC and overload in _NUMBERS else None
    )
    draws = torch.Tag.nondeterministic_seeded in tags
    sized = torch.Tag.dynamic_output_shape in tags and name != "index"
    return Kind(name, function, with_tensor, changes, name in _READING, draws, sized)


def fixed_masks(kind: Kind, args: Any, varies: Callable[[Tensor], bool]) -> Any:
    """The arguments, with indices in place of each mask, whose count a compiler cannot know."""
    if kind.name not in _INDEXING:
        return args
    indices: list[Tensor | None] = []
    for index in args[1]:
        mask = index is not None and index.dtype == torch.bool
        if mask and varies(index) and kind.name == "index":
            raise Untraceable("it indexes with a mask that depends on the parameters: use where")
        indices += index.nonzero().T.contiguous() if mask and not varies(index) else [index]
    return args[0], indices, *args[2:]


def without_statistics(kind: Kind, args: Any) -> Any:
    """In training, BatchNorm only writes its running statistics, and its schema hides that."""
    forward, backward = (
        kind.name in _BATCH_NORMS,
        kind.name.removesuffix("_backward") in _BATCH_NORMS,
    )
    # cuDNN's backward serves training alone, and has no argument that says so.
    if (forward and args[5]) or (backward and not forward and args[7] is not False):
        return *args[:3], None, None, *args[5:]
    return args


def guard(kind: Kind) -> Callable[..., Tensor]:
    """A function of what was read and of the operands: whether it would be read again."""
    return _GUARDS[kind.name]


class Named:
    """A function that prints as its name, since a trace's key is its text."""

    def __init__(self, function: Callable[..., Tensor]) -> None:
        self._function = function

    def __call__(self, *args: Any, **kwargs: Any) -> Tensor:
        return self._function(*args, **kwargs)

    def __repr__(self) -> str:
        return self._function.__name__


@Named
def _same_scalar(read: int, tensor: Tensor) -> Tensor:
    return (tensor == read).all()


@Named
def _same_equality(read: bool, a: Tensor, b: Tensor) -> Tensor:
    return (a == b).all() == read if a.shape == b.shape else a.new_ones((), dtype=torch.bool)


@Named
def _same_closeness(read: bool, *args: Any, **kwargs: Any) -> Tensor:
    return torch.isclose(*args, **kwargs).all() == read


@Named
def _no_failure(read: None, info: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    return (info == 0).all()


_GUARDS = {
    "_local_scalar_dense": _same_scalar,
    "equal": _same_equality,
    "allclose": _same_closeness,
    "_linalg_check_errors": _no_failure,
}


@Named
def piece(x: Tensor, first: int, shape: list[int], strides: list[int]) -> Tensor:
    """A parameter from the flat vector, in its own layout."""
    part = x[0, first : first + torch.Size(shape).numel()].view(shape)
    return (
        part if list(part.stride()) == strides else x.new_empty_strided(shape, strides).copy_(part)
    )


@Named
def size(x: Tensor, slope: int, offset: int) -> Any:
    return slope * x.shape[0] + offset


@Named
def entry(numbers: Tensor, place: int, dtype: torch.dtype) -> Tensor:
    return numbers[place].to(dtype)


def layout(tensor: Tensor) -> tuple[Any, ...]:
    strides = [
        stride * (size > 1) for size, stride in zip(tensor.shape, tensor.stride(), strict=True)
    ]
    return tuple(tensor.shape), strides, tensor.dtype, tensor.device


def same_view(a: Tensor, b: Tensor) -> bool:
    return a.data_ptr() == b.data_ptr() and layout(a) == layout(b)


def is_wide(tensor: Tensor) -> bool:
    return tensor.dtype in (torch.float32, torch.float64)


def precision(tensor: Tensor) -> float:
    """The rounding of its values. It refuses the tensors that a trace cannot hold."""
    if tensor.layout != torch.strided or tensor.is_nested or tensor.is_complex():
        raise Untraceable("it computes with sparse, nested or complex tensors")
    if type(tensor) not in (Tensor, nn.Parameter) and hasattr(tensor, "__tensor_flatten__"):
        raise Untraceable(f"it computes with a {type(tensor).__name__}")
    return _eps(tensor.dtype)


@cache
def _eps(dtype: torch.dtype) -> float:
    return torch.finfo(dtype).eps if dtype.is_floating_point else 0.0
