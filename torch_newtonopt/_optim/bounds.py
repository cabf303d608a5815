"""Reads ``bounds=(low, high)``, and refuses what could be misread."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .._objectives.domains import Box

Side = float | Tensor | None
Bounds = tuple[Any, Any] | None

_FORM = "bounds=(low, high), where each side is a number, None or a tensor"
_PAIRS = (
    "For SciPy's pair per variable, pass bounds=(torch.tensor(lows), torch.tensor(highs)), with "
    "an infinity in place of None"
)


def checked_bounds(bounds: Any, owner: str) -> tuple[Side, Side] | None:
    """The two sides in a form that a checkpoint can hold. A tensor stays the user's own."""
    if bounds is None:
        return None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # scipy.optimize.Bounds
        bounds = np.squeeze(bounds.lb), np.squeeze(bounds.ub)
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(f"{owner} has bounds={bounds!r:.200}, but it must be {_FORM}. {_PAIRS}")
    in_python = isinstance(bounds, list) or any(isinstance(side, Sequence) for side in bounds)
    if in_python and all(_is_pair(side) for side in bounds):
        raise ValueError(
            f"{owner} has bounds={bounds!r:.200}, which may be (low, high) or a pair for each of "
            f"two variables: give a tuple of two tensors. {_PAIRS}"
        )
    return _side(bounds[0], owner), _side(bounds[1], owner)


def _is_pair(side: Any) -> bool:
    return len(side) == 2 if isinstance(side, Sequence) else getattr(side, "shape", ()) == (2,)


def _side(side: Any, owner: str) -> Side:
    if side is None or (isinstance(side, Real) and not isinstance(side, bool)):
        return None if side is None else float(side)
    try:
        values = side if isinstance(side, Tensor) else torch.from_numpy(np.array(side))
    except (TypeError, ValueError):
        values = None
    if values is None or values.is_complex() or values.dtype == torch.bool:
        raise ValueError(f"{owner} has the bound {side!r:.200}, but it must be {_FORM}. {_PAIRS}")
    return values


def limits_of(like: Tensor, bounds: Any, owner: str) -> tuple[Tensor, Tensor]:
    """The least and the greatest value of each entry of a tensor, flat."""
    sides, bounds = [], checked_bounds(bounds, owner)
    if like.is_complex():
        if bounds is not None:
            raise ValueError(
                f"{owner} has bounds and a complex parameter, which has no order: put that in a "
                "group with bounds=None"
            )
        like = torch.view_as_real(like)
    for side, default in zip(bounds or (None, None), (-math.inf, math.inf), strict=True):
        value = default if side is None else side
        values = torch.as_tensor(value, dtype=like.dtype, device=like.device).detach()
        try:
            sides.append(values.expand(like.shape).reshape(-1))
        except RuntimeError:
            raise ValueError(
                f"{owner} has a bound of shape {tuple(values.shape)}, which does not broadcast to "
                f"the shape {tuple(like.shape)} that it bounds"
            ) from None
    low, high = sides
    if (
        bounds is not None
        and not (fits := (low <= high) & (low < math.inf) & (high > -math.inf)).all()
    ):
        place = int((~fits).nonzero()[0])
        raise ValueError(
            f"{owner} has low={low[place]:g} and high={high[place]:g} at entry {place}, but bounds "
            "must hold a finite value: low ≤ high, and no NaN"
        )
    return low, high


def inside(starts: Tensor, bounds: Any, axes: int = 0) -> Tensor:
    """One start, or with ``axes=1`` a row for each, moved into the bounds."""
    if bounds is None:
        return starts
    like = starts[0] if axes else starts
    return starts.clamp(*(side.view(like.shape) for side in limits_of(like, bounds, "the start")))


def box_of_groups(groups: Sequence[Mapping[str, Any]]) -> Box | None:
    """The bounds of the trainable parameters, in the order of their flat vector."""
    if all(group["bounds"] is None for group in groups):
        return None
    limits = {
        p: limits_of(p, group["bounds"], group_name(number, group))
        for number, group in enumerate(groups)
        for p in group["params"]
        if p.requires_grad and not is_lazy(p)
    }
    return _box(limits.values())


def named_limits(bounds: Any, tensors: Mapping[Any, Tensor]) -> tuple[Tensor, Tensor]:
    """Flat bounds for named tensors, from one pair for all or from a dict of pairs."""
    given = bounds if isinstance(bounds, Mapping) else dict.fromkeys(tensors, bounds)
    if unknown := [name for name in given if name not in tensors]:
        raise ValueError(f"bounds names {unknown[0]!r}, but there are only {list(tensors)}")
    parts = (limits_of(like, given.get(name), repr(name)) for name, like in tensors.items())
    low, high = map(torch.cat, zip(*parts, strict=True))
    return low, high


def group_name(number: int, group: Mapping[str, Any]) -> str:
    return f"parameter group {number}" + (f" ({group['name']!r})" if "name" in group else "")


def _box(limits: Iterable[tuple[Tensor, Tensor]]) -> Box | None:
    sides = [torch.cat(side).unsqueeze(0) for side in zip(*limits, strict=True)]
    return Box(*sides) if any(side.isfinite().any() for side in sides) else None
