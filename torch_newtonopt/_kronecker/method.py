"""The step of KroneckerAdam for one parameter: Adam in a Kronecker product of two bases.

A weight is taken as a ``p × q`` matrix, with the gradient ``G``. Its curvature is modelled as
``Q diag(v) Qᵀ`` with ``Q = U ⊗ V``, where ``U`` and ``V`` are ``k`` Householder reflections each
(see ``basis.py``). Step ``t`` is

    g = Uᵀ G V                        the gradient in the basis
    v ← β₂ v + (1 − β₂)(g² + ε²)      its second moment, with Adam's bias correction
    N = U (g / √v) Vᵀ                 the normalised gradient, whose entries are about 1 in size
    M ← β M + (1 − β) N               the momentum, with β = min(β₁, 1 − 5/(t + 4))
    W ← W − rate · (ν N + (1 − ν) M)  with ν = 0.8 √(1 − β)

It takes ``O(kpq)`` operations. For a vector or a scalar, ``U`` and ``V`` are the identity.

The memory of the momentum grows with the run, so it averages the noise of ever more batches, while
the share ``ν`` of the newest gradient damps the oscillations that so long a memory would cause.
The gradient is normalised before it is averaged. In Adam's order, ``M / √v`` would grow without
bound where a gradient stops, as ``v`` forgets faster than ``M``.

The reflections are those of LkQN (Di Fiore, Fanelli and Zellini, 2005). Adam in the eigenbases of
a layer is SOAP (Vyas and others, 2024). The bases follow whitened gradients as in KL-Shampoo (Lin
and others, 2025), and normalising before the momentum is known as LaProp.
"""

import math
from functools import lru_cache
from typing import TypedDict

import torch
from torch import Tensor

from .basis import Basis, observe, random_basis, renew, rotate, rotate_back

_MOMENTUM_SPAN = 5  # the momentum remembers about the last fifth of the run
_NEWEST_SHARE = 0.8  # the factor in ν: less suits noisy gradients, and more suits exact ones
_SKETCH_BETA = 0.97  # the decay per step of the sketch, the average that the bases follow
# In the opening steps the bases move fast, so each step updates the sketch and renews them. Later
# they move so slowly that these periods lose nothing.
_OPENING_STEPS, _OBSERVE_EVERY, _RENEW_EVERY = 10, 5, 20
# Rotating leaves an error of a few roundings of ‖G‖ in the entries of g. ε is raised to this many,
# so that the error is not normalised into a whole step.
_ROTATION_ROUNDINGS = 4


class State(TypedDict):
    """What is kept for one parameter. The tensors are ``p × q``, or vectors."""

    step: int
    momentum: Tensor
    second_moment: Tensor
    bases: dict[str, Basis]  # U under "left" and V under "right"; a side of length 1 has none
    reached: Tensor  # 1 where the gradient has ever been nonzero, as bytes, which beat bools
    all_reached: bool


def new_state(gradient: Tensor, reflections: int) -> State:
    """Return the state before the first step, for a gradient that is a matrix or a vector."""
    bases = {
        side: random_basis(length, reflections, gradient)
        for side, length in zip(("left", "right"), gradient.shape, strict=False)
        if gradient.ndim == 2 and length > 1 and reflections
    }
    return State(
        step=0,
        momentum=torch.zeros_like(gradient),
        second_moment=torch.zeros_like(gradient),
        bases=bases,
        reached=torch.zeros_like(gradient, dtype=torch.uint8),
        all_reached=not bases,
    )


def renews_at(step: int) -> bool:
    """Return whether the bases are renewed in this step, which may then read from the device."""
    return step <= _OPENING_STEPS or step % _RENEW_EVERY == 0


def direction(
    state: State,
    gradient: Tensor,
    scratch: Tensor,
    squared_norm: Tensor,
    betas: tuple[float, float],
    eps: float,
    active: float | Tensor,
) -> Tensor:
    """Advance ``state`` by one step, and overwrite ``gradient`` with ``ν N + (1 − ν) M``.

    ``scratch`` is spare memory of the same shape, and ``squared_norm`` is ``‖G‖²``. ``active``
    is 1, or a scalar on the device whose 0 leaves the averages as they are and gives no step.
    """
    step = state["step"] = state["step"] + 1
    g, v, bases = gradient, state["second_moment"], state["bases"]
    if not state["all_reached"]:
        state["reached"].bitwise_or_(g.bool().view(torch.uint8))

    precision = torch.finfo(g.dtype)
    floor = _scalar(max(eps**2, precision.tiny), g.dtype, g.device)
    if bases:
        floor = floor.add(squared_norm, alpha=(_ROTATION_ROUNDINGS * precision.eps) ** 2)
    for side, basis in bases.items():
        rotate(basis, _seen_from(side, g))
    # The first step's bases are random, so the second step starts the average anew.
    newest = (1 - betas[1]) / (1 - betas[1] ** max(step - 1, 1))
    v.lerp_(torch.addcmul(floor, g, g, out=scratch), active * newest)

    if step <= _OPENING_STEPS or step % _OBSERVE_EVERY == 0:
        newest = 1 - _SKETCH_BETA ** (1 if step <= _OPENING_STEPS else _OBSERVE_EVERY)
        for side, basis in bases.items():
            observe(basis, _seen_from(side, g), _seen_from(side, v).sum(0), active * newest)

    g.mul_(torch.rsqrt(v, out=scratch))
    for side, basis in bases.items():
        rotate_back(basis, _seen_from(side, g))
    if not state["all_reached"]:
        # The rotations spread a step over all entries. As under Adam, one that has never had a
        # gradient must stay where it is: the padding of an embedding, or a weight that is masked.
        g.mul_(scratch.copy_(state["reached"]))

    if renews_at(step):
        for basis in bases.values():
            renew(basis)
        state["all_reached"] = state["all_reached"] or bool(state["reached"].all())

    newest = max(1 - betas[0], _MOMENTUM_SPAN / (step + _MOMENTUM_SPAN - 1))
    g.lerp_(state["momentum"].lerp_(g, active * newest), 1 - _NEWEST_SHARE * math.sqrt(newest))
    return g.mul_(active) if isinstance(active, Tensor) else g


@lru_cache
def _scalar(value: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.full((), value, dtype=dtype, device=device)


def _seen_from(side: str, matrix: Tensor) -> Tensor:
    """Return the view of a matrix whose rows belong to a side: ``G V`` is ``(Vᵀ Gᵀ)ᵀ``."""
    return matrix if side == "left" else matrix.t()
