"""The starts of a study: given, or drawn from a seed."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

import torch
from torch import Tensor, nn

from .._minimize import as_points
from .problem import module_parameters


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed torch's generators for the block, and give the user's own state back after it."""
    cpu = device.type == "cpu"
    with torch.random.fork_rng([] if cpu else [device], device_type=None if cpu else device.type):
        torch.default_generator.manual_seed(seed)
        if not cpu:
            state = torch.Generator(device).manual_seed(seed).get_state()
            torch.get_device_module(device).set_rng_state(state, device)
        yield


def make_starts(subject: Any, starts: Any, init: Any, shape: Any, seed: int) -> Tensor:
    """A ``[count, ...]`` tensor. More starts from one seed extend the same sequence."""
    weights = module_parameters(subject).read()[0] if isinstance(subject, nn.Module) else None
    if isinstance(starts, Integral) and not isinstance(starts, bool):
        if int(starts) < 1:
            raise ValueError(f"starts={starts} is not allowed: a study needs at least one start")
        with seeded(seed, torch.device("cpu")):
            points = _draw(subject, weights, int(starts), init, shape)
    elif init is not None or shape is not None:
        raise TypeError("init and shape go with a count of starts: these starts are given")
    else:
        points = as_points(starts, "starts")
    if points.ndim < 2 or (weights is not None and points.shape[1:] != weights.shape):
        size = "n" if weights is None else len(weights)
        raise ValueError(
            f"starts has shape {tuple(points.shape)}, but it must have one row for each start: "
            f"shape (count, {size})"
        )
    return points if weights is None else points.to(weights)


def _draw(subject: Any, weights: Tensor | None, count: int, init: Any, shape: Any) -> Tensor:
    if isinstance(init, tuple | list) and len(init) == 2:
        return _uniform(count, init, shape if weights is None else weights.shape)
    if weights is not None and (init is None or callable(init)):
        return _from_module(subject, count, init)
    if callable(init):
        return torch.stack([as_points(init(), "the result of init") for _ in range(count)])
    raise TypeError(
        f"init={init!r} is not allowed with a count of starts: pass a range (low, high), or a "
        "function that makes one start"
    )


def _uniform(count: int, bounds: Any, shape: Any) -> Tensor:
    low, high = (as_points(bound, "init") for bound in bounds)
    like = next((b for b in bounds if isinstance(b, Tensor) and b.is_floating_point()), low)
    size = torch.broadcast_shapes(low.shape, high.shape, () if shape is None else shape)
    if not size:
        raise TypeError("a range for a function's starts needs shape=, the shape of one start")
    low, high = low.cpu(), high.cpu()
    if not ((low <= high) & (high - low).isfinite()).all():
        raise ValueError(f"init={bounds!r} is not allowed: it must be finite, with low ≤ high")
    draws = torch.rand(count, *size, dtype=torch.float64, device="cpu")
    return (low + (high - low) * draws).to(like)


def _from_module(subject: nn.Module, count: int, init: Any) -> Tensor:
    module = copy.deepcopy(subject).cpu()  # so that a seed means the same on every device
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
    """Children first, as in construction, so that a parent's own scheme has the last word."""
    for child in module.children():
        _reset(child)
    reset = getattr(module, "reset_parameters", getattr(module, "_reset_parameters", None))
    if reset is not None:
        reset()
