"""What tracing has to know about torch's ATen operators, and the few operations that it adds.

``kind_of`` classifies an operator: whether it writes, draws random numbers or hands a value to
Python. The functions marked ``Named`` appear in traces beside torch's own operators.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from torch import Tensor

from .. import _torch_internals as internals

aten = torch.ops.aten

_ARITHMETIC = {"add", "div", "mul", "rsub", "sub"}
INDEXING = {"index", "index_put", internals.INDEX_PUT_OPERATOR}  # they take a list of indices
_BATCH_NORMS = {"native_batch_norm", "cudnn_batch_norm", "miopen_batch_norm"}
_BATCH_NORM_BACKWARDS = {f"{name}_backward" for name in _BATCH_NORMS}
_NUMBERS = ("Tensor", "Scalar")


class Untraceable(Exception):
    """The user's code cannot be traced. The message is a clause that can follow "because"."""


@dataclass(frozen=True)
class Kind:
    """The properties of one operator that matter to a trace."""

    name: str  # without the underscore of a form that works in place
    function: Any  # what the trace calls
    with_tensor: Any  # the form that takes a tensor for its last operand, if that may be a number
    changes: tuple[tuple[int, str], ...]  # the arguments that it writes to
    reads: bool  # it hands a value to Python
    draws: bool  # it draws random numbers
    sized_by_values: bool  # the shape of its result depends on values, as with nonzero

    def written(self, args: Sequence[Any], kwargs: dict[str, Any]) -> Iterator[Tensor]:
        """Yield the tensors that a call with these arguments changes in place."""
        for place, name in self.changes:
            item = args[place] if place < len(args) else kwargs.get(name)
            yield from [item] if isinstance(item, Tensor) else item or ()

    def freezes(self, args: Sequence[Any], varies: bool) -> bool:
        """Return whether the result is stored as an input of the trace, and not computed again.

        That holds for random draws, which all calls of a step share, and for results whose shape
        depends on values. ``varies`` says whether an operand depends on the parameters.
        """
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
    found = internals.schema(function)
    if found is None or function.namespace in internals.COLLECTIVE_NAMESPACES:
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
    is_arithmetic = name in _ARITHMETIC and overload in _NUMBERS
    with_tensor = getattr(aten, full).Tensor if is_arithmetic else None
    draws = torch.Tag.nondeterministic_seeded in tags
    sized = torch.Tag.dynamic_output_shape in tags and name != "index"
    return Kind(name, function, with_tensor, changes, name in GUARDS, draws, sized)


def fixed_masks(kind: Kind, args: Any, varies: Callable[[Tensor], bool]) -> Any:
    """Return ``args`` with each constant mask turned into indices, whose count is then known."""
    if kind.name not in INDEXING:
        return args
    indices: list[Tensor | None] = []
    for index in args[1]:
        mask = index is not None and index.dtype == torch.bool
        if mask and varies(index) and kind.name == "index":
            raise Untraceable("it indexes with a mask that depends on the parameters: use where")
        indices += index.nonzero().T.contiguous() if mask and not varies(index) else [index]
    return args[0], indices, *args[2:]


def without_statistics(kind: Kind, args: Any) -> Any:
    """Return ``args`` without the running statistics of a BatchNorm in training mode.

    It only writes to them there, and its schema does not declare that write.
    """
    forward = kind.name in _BATCH_NORMS
    backward = kind.name in _BATCH_NORM_BACKWARDS
    # cuDNN's backward serves training alone, and has no argument that says so.
    if (forward and args[5]) or (backward and args[7] is not False):
        return *args[:3], None, None, *args[5:]
    return args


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


# For each operator that hands a value to Python, its guard: a function of the value that was read
# and of the operands, which tells whether the same value would be read again.
GUARDS = {
    internals.ITEM_OPERATOR: _same_scalar,
    "equal": _same_equality,
    "allclose": _same_closeness,
    internals.LINALG_CHECK_OPERATOR: _no_failure,
}


@Named
def piece(x: Tensor, first: int, shape: list[int], strides: list[int]) -> Tensor:
    """Return the parameter that starts at ``first`` in the flat ``x``, with its own strides."""
    part = x[0, first : first + torch.Size(shape).numel()].view(shape)
    if list(part.stride()) == strides:
        return part
    return x.new_empty_strided(shape, strides).copy_(part)


@Named
def size(x: Tensor, slope: int, offset: int) -> Any:
    """Return a size that grows linearly with the number of starts in ``x``."""
    return slope * x.shape[0] + offset


@Named
def entry(numbers: Tensor, place: int, dtype: torch.dtype) -> Tensor:
    """Return one of the Python numbers that a trace keeps in its input ``numbers``."""
    return numbers[place].to(dtype)


def layout(tensor: Tensor) -> tuple[Any, ...]:
    """Return the shape, strides, dtype and device, which compiled code is specialised to."""
    axes = zip(tensor.shape, tensor.stride(), strict=True)
    strides = [stride if length > 1 else 0 for length, stride in axes]
    return tuple(tensor.shape), strides, tensor.dtype, tensor.device


def same_view(a: Tensor, b: Tensor) -> bool:
    return a.data_ptr() == b.data_ptr() and layout(a) == layout(b)


def is_single_or_double(tensor: Tensor) -> bool:
    return tensor.dtype in (torch.float32, torch.float64)


def checked_eps(tensor: Tensor) -> float:
    """Return a tensor's machine epsilon, or 0 for integers. Refuse what a trace cannot hold."""
    if tensor.layout != torch.strided or tensor.is_nested or tensor.is_complex():
        raise Untraceable("it computes with sparse, nested or complex tensors")
    if internals.wraps_tensors(tensor):
        raise Untraceable(f"it computes with a {type(tensor).__name__}")
    return torch.finfo(tensor.dtype).eps if tensor.dtype.is_floating_point else 0.0
