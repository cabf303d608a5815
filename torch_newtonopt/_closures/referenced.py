"""Finds the modules that a closure refers to. Hooks miss those whose methods it calls directly."""

from contextlib import suppress
from functools import partial
from types import FunctionType, MethodType
from typing import Any

from torch import nn

_DEPTH = 4  # functions within functions: a trainer's closure, its wrapper, the user's own


def named_modules(closure: Any, depth: int = _DEPTH) -> list[nn.Module]:
    """Return the modules among a closure's variables, searching ``depth`` functions deep."""
    if issubclass(type(closure), nn.Module):
        return [closure]
    if not depth or type(closure) not in (partial, MethodType, FunctionType):
        return []
    return [module for part in _parts(closure) for module in named_modules(part, depth - 1)]


def _parts(item: Any) -> list[Any]:
    """Return the objects that a partial, a bound method or a function refers to."""
    kind = type(item)
    if kind is partial:
        return [item.func, *item.args, *item.keywords.values()]
    if kind is MethodType:
        return [item.__self__, item.__func__]
    parts = [*(item.__defaults__ or ())]
    parts += [item.__globals__[n] for n in item.__code__.co_names if n in item.__globals__]
    for cell in item.__closure__ or ():
        with suppress(ValueError):  # a variable that has no value yet
            parts.append(cell.cell_contents)
    return parts
