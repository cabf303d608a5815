"""An optimizer's state as tensors and plain values, and the checks when it is loaded.

The stored format is the keys here and in ``step.py``, and the fields of ``Point``, ``Progress``,
``Best``, ``Diagnostics`` and every ``Memory``. A change needs a new version in ``migrations.py``.

A live optimizer has one run, under ``state["run"]``. Tools such as ``torch.distributed.checkpoint``
expect an entry for each parameter and no other, so a ``state_dict`` gives each parameter its shape,
and the first trainable one the run as well, serialized in a tuple that those tools carry whole.
"""

import copy
from collections.abc import Mapping
from itertools import chain
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .._devices import widest
from .._loop.method import Method, State
from .._loop.stopping import Progress
from .._objectives.point import Point
from .._warn import warn
from .migrations import VERSION
from .serialization import deserialize, serialize

# torch casts what is stored under a parameter to that parameter's dtype, but leaves this alone.
KEY = "run"
# The options that hold functions on the user's live objects. No file or copy has them.
WATCHERS = ("validation", "callback")
# A checkpoint leaves out those and the options that change no result, and loading one keeps them.
UNSTORED = (*WATCHERS, "compile", "progress", "history")
_FUNCTION = "<function>"


def pack(state: State) -> dict[str, Any]:
    """Return the stored parts of a state as dicts, which share its tensors."""
    parts = {name: getattr(state, name) for name in ("point", "rule", "search", "progress")}
    return {name: dict(vars(part)) for name, part in parts.items()}


def unpack(packed: Mapping[str, Any], method: Method, like: Tensor) -> State:
    """Return the state that ``pack`` has packed, on the device of ``like``."""

    def moved(value: Any) -> Any:
        if isinstance(value, list):
            return [moved(item) for item in value]
        if not isinstance(value, Tensor):
            return value
        return (value.to(widest(like)) if value.dtype is torch.float64 else value).to(like.device)

    kinds: dict[str, Any] = {"point": Point, "progress": Progress}
    kinds.update(rule=method.rule.Memory, search=method.search.Memory)
    parts = {
        name: kind(**{field: moved(value) for field, value in packed[name].items()})
        for name, kind in kinds.items()
    }
    return State(**parts)


def with_markers(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options with a marker for each function, which a checkpoint cannot hold."""
    return {name: _FUNCTION if callable(value) else value for name, value in options.items()}


def without_watchers(options: Mapping[str, Any]) -> dict[str, Any]:
    return {**options, **dict.fromkeys(WATCHERS)}


def _shapes(groups: list[dict[str, Any]]) -> list[list[list[int] | None]]:
    """Return the shapes of each group's parameters, with None for a lazy one."""
    return [[None if is_lazy(p) else list(p.shape) for p in group["params"]] for group in groups]


def exported(saved: dict[str, Any], name: str, groups: list[dict[str, Any]]) -> dict[str, Any]:
    """Return a copy of torch's own ``state_dict`` in the stored format."""
    state, shapes = dict(saved["state"]), _shapes(groups)
    run = {**state.pop(KEY, {}), "version": VERSION, "method": name}
    numbers = [number for group in saved["param_groups"] for number in group["params"]]
    for number, shape in zip(numbers, chain(*shapes), strict=True):
        size = torch.tensor(shape or [], dtype=torch.int64, device="cpu")
        state[number] = {**state.get(number, {}), "shape": size}
    frozen = [not p.requires_grad for group in groups for p in group["params"]]
    state[numbers[frozen.index(all(frozen))]][KEY] = serialize({**run, "shapes": shapes})
    options = [{k: v for k, v in g.items() if k not in UNSTORED} for g in saved["param_groups"]]
    return {"state": state, "param_groups": copy.deepcopy([*map(with_markers, options)])}


def imported(saved: Any, name: str, groups: list[dict[str, Any]]) -> dict[str, Any]:
    """Return a copy of ``saved`` in the form that torch loads, or raise if it does not fit."""
    run = _checked_run(saved, name, groups)
    state = {}
    for key, entry in saved["state"].items():  # what a subclass or a hook has added
        if key != KEY and isinstance(entry, Mapping):
            if rest := {k: value for k, value in entry.items() if k not in (KEY, "shape")}:
                state[key] = rest
        elif key != KEY:
            state[key] = entry
    restored = copy.deepcopy({"state": state, "param_groups": saved["param_groups"]})
    restored["state"][KEY] = run
    for old, new in zip(restored["param_groups"], groups, strict=True):
        if new["bounds"] is not None and old.get("bounds", ()) is None:
            warn(
                "the loaded state has no bounds, and its options replace this optimizer's: to keep "
                "the bounds, set them in param_groups again after loading"
            )
        for option, value in without_watchers(new).items():
            if isinstance(old.setdefault(option, value), str) and old[option] == _FUNCTION:
                if not callable(value):
                    raise ValueError(
                        f"the state was saved with a function for {option}, which it cannot "
                        f"hold: construct the optimizer with the same {option}"
                    )
                old[option] = value
    return restored


def _find_run(saved: Any) -> Any:
    state = saved.get("state") if isinstance(saved, Mapping) and "param_groups" in saved else None
    if not isinstance(state, Mapping):
        return None
    if KEY in state:  # version 1
        return copy.deepcopy(state[KEY])
    held = (entry.get(KEY) for entry in state.values() if isinstance(entry, Mapping))
    return next((deserialize(*run) for run in held if isinstance(run, tuple | list)), None)


def _checked_run(saved: Any, name: str, groups: list[dict[str, Any]]) -> Mapping[str, Any]:
    run = _find_run(saved)
    if not isinstance(run, Mapping):
        raise ValueError(
            f"this is not the state_dict of a {name}, nor of any optimizer of torch_newtonopt: "
            "to change optimizers, load only the model's weights"
        )
    if run.get("version") not in range(1, VERSION + 1):
        raise ValueError(
            f"the state has format version {run.get('version')}, and this release reads versions "
            f"1 to {VERSION}: upgrade torch-newtonopt"
        )
    if run["method"] != name:
        raise ValueError(
            f"the state belongs to {run['method']}, not to {name}: to change methods, load only "
            "the model's weights"
        )
    theirs, ours = run["shapes"], _shapes(groups)
    pairs = zip(chain(*theirs), chain(*ours), strict=True)
    if [*map(len, theirs)] != [*map(len, ours)] or any(
        None not in pair and pair[0] != pair[1] for pair in pairs
    ):
        raise ValueError(
            f"the state belongs to another model: its parameter groups have the shapes "
            f"{theirs!s:.300}, and this optimizer's have {ours!s:.300}"
        )
    return run
