"""Tells studies with the same label apart, by the options in which they differ."""

import hashlib
import inspect
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from ..._optim.optimizer import WHOLE_RUN

# These two stand among the options. A class is not known by its name, as torch has an LBFGS too.
_PACKAGE, _CLASS = _ORIGIN = ("package", "class")
_LONGEST_VALUE = 24  # characters; a longer value is named by a hash


def describe_options(method: type, options: Mapping[str, Any]) -> dict[str, str]:
    """Return every option of a study's ``method`` as a short text, the defaults included."""
    accepted = inspect.signature(method).parameters.items()
    defaults = {name: p.default for name, p in accepted if p.default is not p.empty}
    values = {**defaults, **WHOLE_RUN, **options}
    texts = {name: _short_text(value) for name, value in values.items()}
    return {_PACKAGE: method.__module__.partition(".")[0], _CLASS: method.__name__, **texts}


def _short_text(value: Any) -> str:
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    text = str(value).removesuffix(".0")
    if len(text) > _LONGEST_VALUE:
        return f"<{hashlib.sha256(text.encode()).hexdigest()[:6]}>"
    return text


def distinct_names(labels: Sequence[str], options: Sequence[Mapping[str, str]]) -> list[str]:
    """Return a different name for each study, such as ``Adam (lr=0.1)`` and ``Adam (lr=0.01)``.

    Studies that their options do not tell apart are numbered by their place.
    """
    names = []
    for label, own in zip(labels, options, strict=True):
        namesakes = [other for name, other in zip(labels, options, strict=True) if name == label]
        details = _differences(own, [other for other in namesakes if other])
        names.append(f"{label} ({', '.join(details)})" if details else label)
    while len(set(names)) < len(names):
        names = [f"{name} #{i}" if names.count(name) > 1 else name for i, name in enumerate(names)]
    return names


def _differences(own: Mapping[str, str], others: Sequence[Mapping[str, str]]) -> list[str]:
    """Return the package and the class if they differ, and what differs within the class."""
    if not own:  # a study from an earlier release
        return []
    details = [own[key] for key in _ORIGIN if any(other[key] != own[key] for other in others)]
    relatives = [other for other in others if all(other[key] == own[key] for key in _ORIGIN)]
    for name, value in own.items():
        if any(other.get(name) != value for other in relatives):
            details.append(f"{name}={value}")
    return details
