"""The ``args`` of a function, in the first form that it can run with."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from .._arrays import forms, likeliest_cause
from .._warn import warn

# What torch and NumPy raise for an array in place of a tensor, or for the wrong dtype.
_TYPE_ERRORS = (AttributeError, IndexError, RuntimeError, TypeError, ValueError)


class WithArguments:
    """``fn(x, ..., *args)``. The first call tries the arguments as they are, then as tensors."""

    def __init__(self, fn: Callable[..., Any], args: Any, like: Tensor) -> None:
        self._fn, self._args = fn, args if isinstance(args, tuple) else (args,)
        self._like, self._settled = like, not self._args

    def __call__(self, *first: Any) -> Any:
        if self._settled:
            return self._fn(*first, *self._args)
        errors = []
        try:
            if isinstance(loss := self._fn(*first, *self._args), Tensor):
                self._settled = True
                return loss
        except _TYPE_ERRORS as error:
            errors.append(error)
        for args, warning in forms(self._args, self._like, "args"):
            if all(new is old for new, old in zip(args, self._args, strict=True)):
                continue
            try:
                loss = self._fn(*first, *args)
            except _TYPE_ERRORS as error:
                errors.append(error)
                continue
            if warning is not None:
                warn(warning)
            self._args, self._settled = args, True
            return loss
        if not errors:
            return loss
        cause = likeliest_cause(errors)
        if len(errors) > 1:
            cause.add_note("The function fails with args as they are given, and as tensors.")
        raise cause
