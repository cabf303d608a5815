"""Brings a run that an earlier release stored up to the present format."""

from typing import Any

VERSION = 3


def migrated(run: dict[str, Any], method: str) -> dict[str, Any]:
    """``run`` in the present format. Version 1 did not mark a pickled optimizer's run.

    Version 3 adds fields to ``LevenbergMarquardt``'s memory, whose defaults serve an older run.
    """
    if run.get("version", 1) == 1 and "rule" in run:
        run = {**run, "rule": _rule_from_version_1(run["rule"], method, run["setup"])}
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
