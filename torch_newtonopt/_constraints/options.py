"""Divides the options of a constrained run between the outer loop and the runs inside it."""

from collections.abc import Mapping
from typing import Any

from .._optim.optimizer import WHOLE_RUN
from .._optim.options import COMMON
from .rounds import LEAST_EVALUATIONS

_LIMITS = ("max_iter", "max_eval", "max_time", "grad_tol")
_IN_THE_PROGRAM = ("maximize", "weight_decay")


def refuse_with_constraints(**options: Any) -> None:
    """Raise ``TypeError`` if one of these options is in use."""
    for name, value in options.items():
        if value is not None:
            raise TypeError(
                f"{name} cannot be combined with constraints, whose outer loop ends only at a "
                "feasible minimum or at max_iter, max_eval or max_time"
            )


def outer_limits(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the checked options that hold for all rounds together."""
    refuse_with_constraints(target_loss=options.get("target_loss"))
    if options.get("balance"):
        raise TypeError(
            "balance cannot be combined with constraints, as it would weigh their penalties anew"
        )
    given = {**WHOLE_RUN, **options}
    limits = {name: COMMON[name](name, given.get(name)) for name in _LIMITS}
    if limits["max_eval"] is not None and limits["max_eval"] < LEAST_EVALUATIONS:
        raise ValueError(
            f"max_eval={limits['max_eval']} is too few with constraints, where the first round "
            f"needs {LEAST_EVALUATIONS}"
        )
    return limits


def sign_and_decay(options: Mapping[str, Any]) -> tuple[bool, float]:
    """Return the checked options ``maximize`` and ``weight_decay``."""
    maximize = COMMON["maximize"]("maximize", options.get("maximize", False))
    return maximize, COMMON["weight_decay"]("weight_decay", options.get("weight_decay", 0.0))


def inner_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options for a run on the augmented Lagrangian."""
    return {name: value for name, value in options.items() if name not in _IN_THE_PROGRAM}
