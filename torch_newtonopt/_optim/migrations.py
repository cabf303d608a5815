"""Brings a run that an earlier release stored up to the present format."""

from typing import Any

VERSION = 3
_RENAMED = {"faint": "below_rounding", "reach": "largest_x"}


def migrated(run: dict[str, Any], method: str) -> dict[str, Any]:
    """``run`` in the present format. Version 1 did not mark a pickled optimizer's run.

    Version 3 renames two fields of ``LevenbergMarquardt``'s memory, sorts its pivots, keeps the
    norms of ``LkQN``'s pair, and adds some fields whose defaults serve an older run.
    """
    if run.get("version", 1) == 1 and "rule" in run:
        run = {**run, "rule": _rule_from_version_1(run["rule"], method, run["setup"])}
    if run.get("version", 1) < 3 and "rule" in run and method == "LevenbergMarquardt":
        run = {**run, "rule": {_RENAMED.get(k, k): value for k, value in run["rule"].items()}}
        if (pivots := run["rule"].get("pivots")) is not None:
            run["rule"]["pivots"] = pivots.sort()[0]
    if run.get("version", 1) < 3 and method == "LkQN" and run.get("rule", {}).get("y") is not None:
        sizes = {f"{k}_size": run["rule"][k].cpu().double().norm().item() for k in "sy"}
        run = {**run, "rule": {**run["rule"], **sizes}}
    return {**run, "version": VERSION}


def _rule_from_version_1(
    memory: dict[str, Any], method: str, options: dict[str, Any]
) -> dict[str, Any]:
    """Version 1 held an inverse Hessian negated, and a Hessian's factor as it is."""
    inverse = method in ("Broyden", "BFGS", "DFP") or (
        method == "Shamanskii" and options["secant"] and options["period"] != 1
    )
    if inverse and memory["matrix"] is not None:
        return {**memory, "matrix": -memory["matrix"]}
    return memory
