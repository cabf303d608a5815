"""Brings a run that an earlier release stored up to the present format.

A field that a later version has added needs no migration, as its default serves an older run.
"""

from typing import Any

VERSION = 4

Run = dict[str, Any]

# The fields that version 4 renames, by the part of the run that holds them. None drops one.
_RENAMED_IN_4: dict[str, dict[str, str | None]] = {
    "progress": {
        "ceiling": "first_loss",
        "idle": "idle_steps",
        "fresh": "empty_memory",
        "escapes": "runaway_steps",
        "since_nan": "steps_since_nan",
        "cleared": None,  # the outcome of a weaker verdict, which is given anew
    },
    "rule": {
        "columns": "largest_columns",
        "pivots": None,  # the verdict has taken over the test that needed them
        "misfit": "largest_residual_norm",
        "typical": "squared_sizes",
        "refuted": "retry_above",
        "mirrors": "reflectors",
        "informed": "has_pair",
        "s_size": "s_norm",
        "y_size": "y_norm",
        "stride": "trial_length",
        "poor": "suspect",
        "last": "last_scheduled",
    },
}


def migrated(run: Run, method: str) -> Run:
    """Return the run of the class that is named ``method`` in the present format."""
    version = run.get("version", 1)  # version 1 did not mark the run of a pickled optimizer
    if "rule" in run:  # otherwise it has taken no step
        for migration in (_to_version_2, _to_version_3, _to_version_4)[version - 1 :]:
            run = migration(run, method)
    return {**run, "version": VERSION}


def _renamed(fields: dict[str, Any], names: dict[str, str | None]) -> dict[str, Any]:
    return {new: value for name, value in fields.items() if (new := names.get(name, name))}


def _to_version_2(run: Run, method: str) -> Run:
    """Version 1 held an inverse Hessian negated, and a Hessian's factor as it is."""
    memory, options = run["rule"], run["setup"]
    inverse = method in ("Broyden", "BFGS", "DFP") or (
        method == "Shamanskii" and options["secant"] and options["period"] != 1
    )
    if inverse and memory["matrix"] is not None:
        memory = {**memory, "matrix": -memory["matrix"]}
    return {**run, "rule": memory}


def _to_version_3(run: Run, method: str) -> Run:
    """Version 3 renames two fields, and keeps the norms of LkQN's pair."""
    memory = _renamed(run["rule"], {"faint": "below_rounding", "reach": "largest_x"})
    if method == "LkQN" and memory["y"] is not None:
        memory.update({f"{name}_size": memory[name].cpu().double().norm().item() for name in "sy"})
    return {**run, "rule": memory}


def _to_version_4(run: Run, method: str) -> Run:
    run = _renamed(run, {"watch": "progress", "effort": "stall_options"})
    return {**run, **{part: _renamed(run[part], names) for part, names in _RENAMED_IN_4.items()}}
