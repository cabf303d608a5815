"""Makes the starting points of a study: checks those that are given, or draws them from a seed."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from numbers import Real
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from ..._memory import shortage
from ..._minimize.points import as_points
from ..._optim.bounds import named_limits
from ..._optim.options import one_of
from ..._torch_internals import initializer
from ..._warn import warn
from .copies import copy_of
from .draws import seeded
from .on_module import module_parameters
from .sampling import SAMPLERS

# At its end a study holds four float64 copies of each point: the start, and the result in its
# chunk, joined with the others, and sorted. Each start also has its counters, its status and a
# curve, here of some ten points.
_BYTES_PER_VALUE, _BYTES_PER_START = 32, 800
_PAIRS_HINT = "for SciPy's (low, high) pair per coordinate, pass init=tuple(numpy.transpose(pairs))"


def make_starts(
    subject: Any, starts: Any, init: Any, shape: Any, seed: int, sampling: str = "random"
) -> Tensor:
    """Return the starts as a ``[count, ...]`` tensor, from the arguments of ``multistart``.

    A larger count with the same seed begins with the same starts, except in a Latin hypercube.
    """
    sampling = one_of(*SAMPLERS)("sampling", sampling)
    if sampling != "random" and not isinstance(init, tuple | list):
        raise TypeError(f"sampling={sampling!r} fills a range: pass a count and init=(low, high)")
    weights = module_parameters(subject).read()[0] if isinstance(subject, nn.Module) else None
    if isinstance(starts, Real) and not isinstance(starts, bool):
        if not (1 <= float(starts) < math.inf and float(starts).is_integer()):
            raise ValueError(
                f"starts={starts} is not allowed: a study needs at least one start, and a count "
                "is a whole number"
            )
        with seeded(seed, torch.device("cpu")):
            points = _draw(subject, weights, int(float(starts)), init, shape, sampling)
    elif init is not None or shape is not None:
        raise TypeError("init and shape go with a count of starts: these starts are given")
    else:
        if getattr(starts, "ndim", 0) > 1:  # an expanded view takes no memory yet
            _check_memory(len(starts), math.prod(starts.shape[1:]))
        points = as_points(starts, "starts")
    if points.ndim < 2 or (weights is not None and points.shape[1:] != weights.shape):
        size = "n" if weights is None else len(weights)
        raise ValueError(
            f"starts has shape {tuple(points.shape)}, but it must have one row for each start: "
            f"shape (count, {size})"
        )
    return points if weights is None else points.to(weights)


def module_bounds(module: nn.Module, bounds: Any, count: int) -> Any:
    """Return ``bounds`` for a module's flat starts. A dict gives pairs by parameter name."""
    params = {name: p for name, p in module.named_parameters() if p.requires_grad}
    by_name = isinstance(bounds, Mapping) or any(p.is_complex() for p in params.values())
    return named_limits(bounds, params, count) if by_name else bounds


def _check_memory(count: int, size: int) -> None:
    """Refuse ``count`` starts of ``size`` values if they and their results exceed the memory."""
    if needed := shortage(count * (_BYTES_PER_VALUE * size + _BYTES_PER_START)):
        raise ValueError(
            f"starts={count:.3g} is too many: the starts and results need {needed}. Use fewer "
            "starts, or several studies with different seeds"
        )


def _draw(
    subject: Any, weights: Tensor | None, count: int, init: Any, shape: Any, sampling: str
) -> Tensor:
    """Draw ``count`` starts as ``init`` says. ``weights`` are a module's flat parameters."""
    if isinstance(init, tuple | list) and len(init) == 2:
        return _uniform(count, init, shape, weights, sampling)
    if weights is not None and (init is None or callable(init)):
        _check_memory(count, len(weights))
        return _from_module(subject, count, init)
    if callable(init):
        first = as_points(init(), "the result of init")
        _check_memory(count, first.numel())
        others = (as_points(init(), "the result of init") for _ in range(count - 1))
        return torch.stack([first, *others])
    raise TypeError(
        f"init={init!r} is not allowed with a count of starts: pass a range (low, high), or a "
        f"function that makes one start; {_PAIRS_HINT}"
    )


def _uniform(count: int, bounds: Any, shape: Any, weights: Tensor | None, sampling: str) -> Tensor:
    """Draw ``count`` starts uniformly between ``bounds = (low, high)``.

    They are drawn in float64 on the CPU, so that a seed means the same in any dtype and device.
    """
    with torch.device("cpu"):
        low, high = (as_points(bound, "init").cpu() for bound in bounds)
    tensors = [bound for bound in (*bounds, weights) if isinstance(bound, Tensor)]
    device = tensors[0].device if tensors else torch.get_default_device()
    dtype = next((b for b in bounds if isinstance(b, Tensor) and b.is_floating_point()), low).dtype
    shape = () if shape is None else shape
    shape = shape if weights is None else weights.shape
    try:
        size = torch.broadcast_shapes(low.shape, high.shape, shape)
    except (RuntimeError, TypeError, ValueError):
        raise ValueError(
            f"init has bounds of shapes {tuple(low.shape)} and {tuple(high.shape)}, which do not "
            f"fit a start of shape={shape!r}: give numbers, or one bound for each coordinate"
        ) from None
    if not size:
        raise TypeError("a range for a function's starts needs shape=, the shape of one start")
    if not ((low <= high) & (high - low).isfinite()).all():
        raise ValueError(
            f"init={bounds!r} is not allowed: it must be finite, with low ≤ high; {_PAIRS_HINT}"
        )
    if all(isinstance(b, tuple | list) for b in bounds) and low.shape == high.shape == (2,):
        _warn_of_pairs(low.tolist(), high.tolist())
    _check_memory(count, size.numel())
    with torch.device("cpu"):
        draws = SAMPLERS[sampling](count, size.numel()).view(count, *size)
    return draws.mul_(high - low).add_(low).to("cpu" if device.type == "meta" else device, dtype)


def _warn_of_pairs(low: list[float], high: list[float]) -> None:
    """Warn if ``(low, high)`` could also be meant as SciPy's ranges of two coordinates."""
    if low[0] < low[1] and high[0] < high[1] and low[1] != high[0]:
        warn(
            f"init is read as (low, high), so the coordinates lie in {[low[0], high[0]]} and "
            f"{[low[1], high[1]]}. As SciPy's pairs it would mean {low} and {high}. To keep this "
            f"reading without a warning, give the bounds as tensors; {_PAIRS_HINT}"
        )


def _from_module(subject: nn.Module, count: int, init: Any) -> Tensor:
    """Draw ``count`` flat starts by initialising a copy of the module again and again."""
    module = copy_of(subject).cpu()  # so that a seed means the same on every device
    rows = []
    for _ in range(count):
        with torch.no_grad():
            (init or _reset)(module)
        rows.append(module_parameters(module).read())
    if count > 1 and all(torch.equal(rows[0], row) for row in rows[1:]):
        raise ValueError(
            "every start is the same: give the module a reset_parameters method, or pass init=, a "
            "range (low, high) or a function that redraws the module's parameters in place"
        )
    return torch.cat(rows)


def _reset(module: nn.Module) -> None:
    """Redraw the parameters: children first, as in construction, so that a parent's scheme wins."""
    for child in module.children():
        _reset(child)
    reset = initializer(module)
    if reset is None:
        return
    if parametrize.is_parametrized(module):
        _reset_parametrized(module, reset)
        return
    # The hooks of prune and weight_norm compute `weight` from `weight_orig`, or from `weight_g` and
    # `weight_v`. A draw into `weight` would be lost, so it is made to go into those parameters.
    own = dict(module.named_parameters(recurse=False))
    computed = [name for name, value in vars(module).items() if isinstance(value, Tensor)]
    normalised = [name for name in computed if {f"{name}_g", f"{name}_v"} <= own.keys()]
    for name in computed:
        source = f"{name}_v" if name in normalised else f"{name}_orig"
        if source in own:
            setattr(module, name, own[source].detach())
    reset()
    for name in normalised:
        length, direction = own[f"{name}_g"], own[f"{name}_v"]
        length.copy_(direction.square().sum_to_size(length.shape).sqrt())


def _reset_parametrized(module: Any, reset: Callable[[], None]) -> None:
    """Redraw the module's parametrized tensors, and set their parameters as registering them does.

    Each read of such a tensor computes a new one, so only a cached one keeps what is drawn into it.
    """
    with parametrize.cached():
        drawn = {name: getattr(module, name) for name in module.parametrizations}
        before = {name: tensor.clone() for name, tensor in drawn.items()}
        reset()
    for name, tensor in drawn.items():
        if not tensor.equal(before[name]):
            steps = module.parametrizations[name]
            pairs = zip(steps.parameters(recurse=False), _inverted(steps, tensor), strict=False)
            for original, values in pairs:
                if original.shape == values.shape:
                    original.copy_(values)


def _inverted(steps: nn.ModuleList, drawn: Tensor) -> list[Tensor]:
    """Return the parameters from which the parametrizations ``steps`` compute ``drawn``.

    A step that has no inverse, or no finite one for this draw, takes the draw as its input.
    """
    values = [drawn]
    for step in cast(Any, reversed(steps)):
        buffers = [buffer.clone() for buffer in step.buffers()]
        with suppress(AttributeError, RuntimeError, ValueError):
            inverse = step.right_inverse(values[0])
            # `orthogonal` moves the draw into a buffer, which is no part of a start, and returns
            # the same diagonal matrix each time. So the draw goes into the other entries.
            if not all(map(torch.equal, buffers, step.buffers())):
                inverse = inverse.where(inverse != 0, values[0])
            parts = [inverse] if isinstance(inverse, Tensor) else list(inverse)
            values = parts if all(part.isfinite().all() for part in parts) else values
    return values
