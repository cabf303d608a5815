"""The rate that KroneckerAdam takes when it is given none.

A normalised step has entries of about the size of the rate, whatever the loss. So the rate is a
share of a typical weight ``w`` at the start, and in step ``t`` it is

    0.6 w · min(1, t/40) / (1 + t/80).

It falls as ``1/t``, so the noise of the batches has died down wherever the run is stopped. If the
run is known to end after ``T`` steps, the rate stays high for longer, with ``T/10`` in place of 80
where that is more, and falls linearly to zero over the last quarter of the steps.
"""

import math
from collections.abc import Iterable

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

_SHARE_OF_A_WEIGHT = 0.6  # at twice this, a transformer stops learning
_WARM_UP_STEPS = 40  # in which the bases and the second moments settle
_HALVING_STEPS = 80
_HALVING_SHARE, _COOL_DOWN_SHARE = 0.1, 0.25  # of a run whose length is known
_UNKNOWN_WEIGHT = 0.05  # that of a default layer of 128 inputs, until there are weights to measure


def base_rate(params: Iterable[Tensor]) -> float:
    """Return the rate before its schedule, ``0.6 w``."""
    return _SHARE_OF_A_WEIGHT * typical_weight(params)


def schedule(step: int, total_steps: int | None) -> float:
    """Return the share of the base rate that is taken in a step. Steps count from 1."""
    warm_up = min(1, step / _WARM_UP_STEPS)
    if total_steps is None:
        return warm_up / (1 + step / _HALVING_STEPS)
    halving = max(_HALVING_STEPS, _HALVING_SHARE * total_steps)
    steps_left = max(total_steps - step + 1, 0)
    return warm_up / (1 + step / halving) * min(1, steps_left / (_COOL_DOWN_SHARE * total_steps))


def typical_weight(params: Iterable[Tensor]) -> float:
    """Return the median, over the entries of all matrices, of their matrix's root mean square.

    Vectors are measured only if there is no matrix, and frozen parameters only if there is no
    other. Those that start at zero are left out, unless all do.
    """
    known = [p for p in params if not is_lazy(p) and not p.is_meta and p.numel()]
    known = [p for p in known if p.requires_grad] or known
    known = [p for p in known if p.ndim > 1] or known
    sizes = [(size, p.numel()) for p in known if 0 < (size := _size(p)) < math.inf]
    sizes = sorted(sizes or [(_unit_gain(p), p.numel()) for p in known])
    to_the_middle = sum(count for _, count in sizes) / 2
    for size, count in sizes:
        if (to_the_middle := to_the_middle - count) <= 0:
            return size
    return _UNKNOWN_WEIGHT


def _unit_gain(param: Tensor) -> float:
    """Return ``1/√fan_in``, the size of weights that keep the size of a layer's input."""
    return 1 / math.sqrt(param[0].numel() if param.ndim > 1 else param.numel())


def _size(param: Tensor) -> float:
    """Return the root mean square, which for a matrix is at most that of unit gain.

    Without that limit an embedding, whose entries start near 1, would set a rate that wrecks the
    layers behind it.
    """
    wide = torch.promote_types(param.dtype, torch.float32)
    size = float(torch.linalg.vector_norm(param.detach(), dtype=wide)) / math.sqrt(param.numel())
    return min(size, _unit_gain(param)) if param.ndim > 1 else size
