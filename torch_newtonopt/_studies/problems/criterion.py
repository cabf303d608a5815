"""Describes a study's criterion of success as text, so that ``compare`` can tell if two differ."""

import functools
import hashlib
import types
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..._loop.stopping import Limits

_MAX_DEPTH, _MAX_ITEMS = 6, 100_000  # how far to follow the references of a success test


def describe_criterion(limits: Limits, success: Any, maximize: bool) -> str:
    """Return the criterion as text, such as ``target_loss=0.1 or success=<test 1a2b3c4d>``.

    The function ``success`` is named by a hash of its code and of the values that it refers to.
    """
    tests = []
    if (target := limits.target_loss) is not None:
        tests.append(f"target_loss={float(-target if maximize else target) + 0.0!r}")
    if success is not None:
        items = list(islice(_fingerprint(success, _MAX_DEPTH), _MAX_ITEMS))
        tests.append(f"success=<test {hashlib.sha256(repr(items).encode()).hexdigest()[:8]}>")
    text = " or ".join(tests) or f"convergence to grad_tol={float(limits.grad_tol)!r}"
    return f"{text} with maximize=True" if maximize else text


def _fingerprint(item: Any, depth: int) -> Iterator[object]:
    """Yield plain values that identify ``item`` and what it refers to, ``depth`` levels down.

    They hold no memory address or function name, so equal tests agree between processes.
    """
    if isinstance(item, Number | str | bytes | None):
        yield item
    elif isinstance(item, np.ndarray):
        yield hashlib.sha256(item.tobytes()).digest()
    elif isinstance(item, Tensor):
        # A parameter is left out, since every start has its own values for it.
        if item.layout == torch.strided and not isinstance(item, nn.Parameter):
            wide = torch.complex128 if item.is_complex() else torch.float64
            with suppress(RuntimeError):  # a tensor that has escaped from vmap has no values
                yield from _fingerprint(item.detach().to("cpu", wide).numpy(force=True), depth)
    else:
        named = isinstance(item, type | types.ModuleType | types.BuiltinFunctionType)
        yield item.__name__ if named else type(item).__name__
        if depth and not named:
            for part in _referents(item):
                yield from _fingerprint(part, depth - 1)


def _referents(item: Any) -> list[Any]:
    """Return the objects on which the behaviour of ``item`` directly depends."""
    if isinstance(item, types.FunctionType):
        scope = item.__globals__
        used = [scope[name] for name in _global_names(item.__code__) if name in scope]
        return [item.__code__, item.__defaults__, item.__kwdefaults__, item.__closure__, *used]
    if isinstance(item, types.CodeType):
        return [item.co_code, *item.co_names, *item.co_consts]
    if isinstance(item, types.CellType):
        try:
            return [item.cell_contents]
        except ValueError:  # the variable is not bound yet
            return []
    if isinstance(item, types.MethodType):
        return [item.__func__, item.__self__]
    if isinstance(item, functools.partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, tuple | list | dict):
        return list(item.values() if isinstance(item, dict) else item)
    attributes = getattr(item, "__dict__", {})
    if isinstance(item, nn.Module):
        return [value for name, value in attributes.items() if not name.startswith("_")]
    call = vars(type(item)).get("__call__")
    return [call, *(v for k, v in attributes.items() if not _is_cached_property(type(item), k))]


def _is_cached_property(kind: type, name: str) -> bool:
    return isinstance(getattr(kind, name, None), functools.cached_property)


def _global_names(code: types.CodeType) -> Iterator[str]:
    """Yield the names that ``code``, or a function nested in it, may look up as globals."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _global_names(constant)
