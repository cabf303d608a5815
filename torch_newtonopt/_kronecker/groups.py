"""The parameter groups of KroneckerAdam: their options, and who decides each group's rate.

A group follows the schedule of ``rates.py`` until the user sets its rate, and from then on takes
``group["lr"]`` as it is. Beside its options, a group holds:

- ``step``: the number of steps so far.
- ``base_lr``: the rate before our schedule, or None once the rate is the user's.
- ``own_lr``: what we last wrote into ``lr``. Any other value there comes from the user.
- ``kronecker_format``: the version of the stored state.
"""

from collections.abc import Mapping
from typing import Any

import torch

from .._optim.options import BOOLEAN, NON_NEGATIVE, integer, number
from .._warn import warn
from .rates import base_rate, schedule
from .stored import FORMAT

Group = dict[str, Any]

_BETA = number("a pair of numbers, each at least 0 and below 1", lambda beta: 0 <= beta < 1)
_CHECKS = {
    "lr": NON_NEGATIVE.or_none(),
    "eps": NON_NEGATIVE,
    "weight_decay": NON_NEGATIVE,
    "total_steps": integer(1).or_none(),
    "reflections": integer(0),
    "maximize": BOOLEAN,
}


def checked_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options among ``given`` as plain values, or raise ``ValueError`` for a bad one."""
    options = {name: check(name, given[name]) for name, check in _CHECKS.items()}
    if isinstance(given["lr"], torch.Tensor):
        options["lr"] = given["lr"]  # its owner may change it in place
    betas = given["betas"]
    if not hasattr(betas, "__len__") or len(betas) != 2:
        raise ValueError(f"betas={betas!r} is not allowed: betas must be {_BETA.wording}")
    return {**options, "betas": tuple(_BETA("betas", beta) for beta in betas)}


def join(groups: list[Group], group: Group) -> None:
    """Append a group. If its ``lr`` is None, it joins our schedule at the step of the others."""
    group.update(step=groups[0]["step"] if groups else 0, kronecker_format=FORMAT, own_lr=None)
    if group["lr"] is None:
        base = next((g["base_lr"] for g in groups if g["base_lr"]), group["base_lr"])
        base = base or base_rate(group["params"])
        group.update(lr=base, own_lr=base, base_lr=base)
    else:
        _leave_to_the_user(group)
    groups.append(group)


def set_base_rate(groups: list[Group], base: float) -> None:
    """Give a new base rate to the groups that follow our schedule, before the first step."""
    several_ranks = torch.distributed.is_available() and torch.distributed.is_initialized()
    for group in groups:
        if _follows_our_schedule(group):
            group.update(lr=base, own_lr=base, base_lr=base)
        elif several_ranks and "initial_lr" in group and group["base_lr"] not in (None, base):
            warn(
                "the scheduler took its rate from weights that have changed since, so the ranks "
                "may have different rates and drift apart: pass lr to KroneckerAdam, or create it "
                "after DistributedDataParallel"
            )


def next_rate(group: Group) -> float:
    """Count a step of the group, and return the rate for it."""
    group["step"] += 1
    if _follows_our_schedule(group):
        step, end = group["step"], group["total_steps"]
        group["lr"] = group["own_lr"] = group["base_lr"] * schedule(step, end)
        if end is not None and step == end + 1:
            warn(f"KroneckerAdam has taken its total_steps={end}, so its rate is zero from here on")
    # torch.distributed.checkpoint makes the state by a step at the rate 0, and then restores lr.
    elif group["base_lr"] is not None and group["lr"] != 0:
        _leave_to_the_user(group)
    return float(group["lr"])


def _follows_our_schedule(group: Group) -> bool:
    # A scheduler leaves ``initial_lr`` in the group even while it keeps the rate as it is.
    ours = group["base_lr"] is not None and "initial_lr" not in group
    return bool(ours and group["lr"] == group["own_lr"])


def _leave_to_the_user(group: Group) -> None:
    group["base_lr"] = None
    if group["total_steps"] is not None:
        warn(
            "KroneckerAdam ignores total_steps where lr, a scheduler or your code sets the rate, "
            "as it only ends the optimizer's own schedule: leave out one of the two"
        )
