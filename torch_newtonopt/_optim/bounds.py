"""Turns the option ``bounds=(low, high)`` into box constraints on the flat vector of variables.

Each side is a number, None, or a tensor that broadcasts to what it bounds. SciPy's ``Bounds`` is
accepted too, and forms that could be misread are refused. Throughout, ``owner`` is how an error
message names what has the bounds.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .._arrays import from_array
from .._closures.parameters import trainable
from .._objectives.domains import Box

Side = float | Tensor | None
Bounds = tuple[Any, Any] | None

_FORM = "bounds=(low, high), where each side is a number, None or a tensor"
_PAIRS = (
    "For SciPy's pair per variable, pass bounds=(torch.tensor(lows), torch.tensor(highs)), with "
    "an infinity in place of None"
)


def is_scipys(bounds: Any) -> bool:
    """Return whether ``bounds`` has the two attributes of a ``scipy.optimize.Bounds``."""
    return hasattr(bounds, "lb") and hasattr(bounds, "ub")


def _from_scipy(side: Any, likes: Sequence[Tensor]) -> Any:
    """Return one side of SciPy's ``Bounds`` in a shape that broadcasts to the tensors ``likes``.

    SciPy gives a single number an axis, and its users give flat bounds for an ``x`` of any shape.
    """
    side = np.asanyarray(side)
    if side.size == 1:
        return side.reshape(())
    shapes = {p.shape for p in likes if not is_lazy(p)}
    if len(shapes) != 1:
        return side
    (shape,) = shapes
    if side.ndim == 1 and side.size == shape.numel():
        return side.reshape(shape)
    return side.squeeze() if side.ndim > len(shape) else side


def checked_bounds(
    bounds: Any, owner: str, likes: Sequence[Tensor] = ()
) -> tuple[Side, Side] | None:
    """Return ``(low, high)`` as floats, tensors or None, which a checkpoint can hold.

    A tensor is not copied. ``likes`` are the bounded tensors, whose shape SciPy's flat bounds take.
    """
    if bounds is None:
        return None
    if is_scipys(bounds):
        low, high = _from_scipy(bounds.lb, likes), _from_scipy(bounds.ub, likes)
        return _checked_side(low, owner), _checked_side(high, owner)
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(f"{owner} has bounds={bounds!r:.200}, but it must be {_FORM}. {_PAIRS}")
    in_python = isinstance(bounds, list) or any(isinstance(side, Sequence) for side in bounds)
    if in_python and all(_is_pair(side) for side in bounds):
        raise ValueError(
            f"{owner} has bounds={bounds!r:.200}, which may be (low, high) or a pair for each of "
            f"two variables: give a tuple of two tensors. {_PAIRS}"
        )
    return _checked_side(bounds[0], owner), _checked_side(bounds[1], owner)


def _is_pair(side: Any) -> bool:
    return len(side) == 2 if isinstance(side, Sequence) else getattr(side, "shape", ()) == (2,)


def _checked_side(side: Any, owner: str) -> Side:
    if side is None or (isinstance(side, Real) and not isinstance(side, bool)):
        return None if side is None else float(side)
    try:
        values = side if isinstance(side, Tensor) else from_array(side, f"a bound of {owner}")
    except TypeError:
        values = None
    if values is None or values.is_complex() or values.dtype == torch.bool:
        raise ValueError(f"{owner} has the bound {side!r:.200}, but it must be {_FORM}. {_PAIRS}")
    return values


def limits_of(like: Tensor, bounds: Any, owner: str, count: int = 1) -> tuple[Tensor, Tensor]:
    """Return the lower and upper bounds of the entries of ``like``, as ``[rows, numel]`` tensors.

    ``rows`` is 1, or ``count`` if a side has a leading axis with a row for each start. A missing
    bound is infinite. Raise ``ValueError`` if the bounds leave an entry no finite value.
    """
    by_row = is_scipys(bounds) and count > 1 and np.shape(bounds.lb)[: -like.ndim] == (count,)
    bounds = checked_bounds(bounds, owner, [] if by_row else [like])
    if like.is_complex():
        if bounds is not None:
            raise ValueError(
                f"{owner} has bounds and a complex parameter, which has no order: put that in a "
                "group with bounds=None"
            )
        like = torch.view_as_real(like)
    sides = []
    for side, default in zip(bounds or (None, None), (-math.inf, math.inf), strict=True):
        value = default if side is None else side
        values = torch.as_tensor(value, dtype=like.dtype, device=like.device).detach()
        rows = count if values.ndim > like.ndim and len(values) > 1 else 1
        try:
            sides.append(values.expand(rows, *like.shape).reshape(rows, -1))
        except RuntimeError:
            each = f", nor has it a row for each of the {count} starts" if count > 1 else ""
            raise ValueError(
                f"{owner} has a bound of shape {tuple(values.shape)}, which does not broadcast to "
                f"the shape {tuple(like.shape)} that it bounds{each}"
            ) from None
    low, high = torch.broadcast_tensors(*sides)
    fits = (low <= high) & (low < math.inf) & (high > -math.inf)
    if bounds is not None and not fits.all():
        row, place = (~fits).nonzero()[0].tolist()
        of_start = f" of start {row}" if len(low) > 1 else ""
        raise ValueError(
            f"{owner} has low={low[row, place]:g} and high={high[row, place]:g} at entry {place}"
            f"{of_start}, but bounds must hold a finite value: low ≤ high, and no NaN"
        )
    return low, high


def inside(starts: Tensor, bounds: Any) -> tuple[Tensor, Box | None]:
    """Return the ``[count, ...]`` starts projected into the bounds, and the box if there is one."""
    box = None if bounds is None else _box([limits_of(starts[0], bounds, "the start", len(starts))])
    flat = starts.reshape(len(starts), -1)
    return starts if box is None else box.project(flat).view(starts.shape), box


def box_of_groups(groups: Sequence[Mapping[str, Any]]) -> Box | None:
    """Return the box of the trainable parameters' flat vector, or None if no bound is finite."""
    if all(group["bounds"] is None for group in groups):
        return None
    _refuse_trained_bounds(groups)
    limits = {
        p: limits_of(p, group["bounds"], group_name(number, group))
        for number, group in enumerate(groups)
        for p in group["params"]
        if p.requires_grad and not is_lazy(p)
    }
    return _box(limits.values())


def _refuse_trained_bounds(groups: Sequence[Mapping[str, Any]]) -> None:
    """Raise ``ValueError`` if a bound shares memory with a trainable parameter.

    A step reads its bounds once, so one that moves with the parameters would not hold.
    """
    trained = [_address_range(p) for p in trainable(groups)]
    for number, group in enumerate(groups):
        for side in checked_bounds(group["bounds"], group_name(number, group)) or ():
            if isinstance(side, Tensor):
                first, last = _address_range(side)
                if any(max(first, start) < min(last, end) for start, end in trained):
                    raise ValueError(
                        f"{group_name(number, group)} has a bound that is itself trained by this "
                        "optimizer: for a ≤ b, train a and d = b − a with d ≥ 0, and for the "
                        "present values, pass a .detach().clone()"
                    )


def _address_range(tensor: Tensor) -> tuple[int, int]:
    """Return the address of the tensor's first byte, and that of the byte after its last."""
    axes = zip(tensor.shape, tensor.stride(), strict=True)
    last = sum((size - 1) * stride for size, stride in axes)
    return tensor.data_ptr(), tensor.data_ptr() + (last + 1) * tensor.element_size()


def named_limits(
    bounds: Any, tensors: Mapping[Any, Tensor], count: int = 1
) -> tuple[Tensor, Tensor]:
    """Return the lower and upper bounds of the named tensors, flattened and joined in order.

    ``bounds`` is one pair for all tensors, or a dict of pairs by name. Each result has the shape
    ``[n]``, or ``[count, n]`` if a bound has a row for each start.
    """
    given = bounds if isinstance(bounds, Mapping) else dict.fromkeys(tensors, bounds)
    if unknown := [name for name in given if name not in tensors]:
        raise ValueError(f"bounds names {unknown[0]!r}, but there are only {list(tensors)}")
    low, high = _concatenated(
        limits_of(p, given.get(name), repr(name), count) for name, p in tensors.items()
    )
    return (low, high) if len(low) > 1 else (low[0], high[0])


def _concatenated(limits: Iterable[tuple[Tensor, Tensor]]) -> list[Tensor]:
    """Join the results of ``limits_of`` for several tensors into ``[low, high]``."""
    sides = [*zip(*limits, strict=True)]
    rows = max((len(part) for side in sides for part in side), default=1)
    return [torch.cat([part.expand(rows, -1) for part in side], dim=1) for side in sides]


def group_name(number: int, group: Mapping[str, Any]) -> str:
    """Return the words by which an error message names a parameter group."""
    return f"parameter group {number}" + (f" ({group['name']!r})" if "name" in group else "")


def _box(limits: Iterable[tuple[Tensor, Tensor]]) -> Box | None:
    """Return the box of the joined limits, or None if none of them is finite."""
    sides = _concatenated(limits)
    return Box(*sides) if any(side.isfinite().any() for side in sides) else None
