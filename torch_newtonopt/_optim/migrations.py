"""Brings a run that an earlier release stored up to the present format."""

from typing import Any

VERSION = 3
_RENAMED = {"faint": "below_rounding", "reach": "largest_x"}


def migrated(run: dict[str, Any], method: str) -> dict[str, Any]:
    """``run`` in the present format. Version 1 did not mark a pickled optimizer's run.

    Version 3 renames two fields of ``LevenbergMarquardt``'s memory, and adds some whose defaults
    serve an older run.
    """
    if run.get("version", 1) == 1 and "rule" in run:
        run = {**run, "rule": _rule_from_version_1(run["rule"], method, run["setup"])}
    if run.get("version", 1) < 3 and "rule" in run and method == "LevenbergMarquardt":
        run = {**run, "rule": {_RENAMED.get(k, k): value for k, value in run["rule"].items()}}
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
