"""Passes the user's ``args`` to a loss, converted to tensors if it cannot take them as they are."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from .._arrays import forms, likeliest_cause
from .._python_versions import add_note
from .._warn import warn

# What torch and NumPy raise for an array in place of a tensor, or for the wrong dtype.
_TYPE_ERRORS = (AttributeError, IndexError, RuntimeError, TypeError, ValueError)


class WithArguments:
    """The function ``(*leading) -> fn(*leading, *args)``.

    The first call tries ``args`` as they were given, and then each of their conversions to tensors
    on the device of ``like``. Later calls keep to the first form that ran.
    """

    def __init__(self, fn: Callable[..., Any], args: Any, like: Tensor) -> None:
        self._fn, self._like = fn, like
        self._args = args if isinstance(args, tuple) else (args,)
        self._form_is_known = not self._args

    def __call__(self, *leading: Any) -> Any:
        if self._form_is_known:
            return self._fn(*leading, *self._args)
        errors = []
        try:
            loss = self._fn(*leading, *self._args)
            if isinstance(loss, Tensor):
                self._form_is_known = True
                return loss
        except _TYPE_ERRORS as error:
            errors.append(error)
        for args, warning in forms(self._args, self._like, "args"):
            if all(new is old for new, old in zip(args, self._args, strict=True)):
                continue
            try:
                loss = self._fn(*leading, *args)
            except _TYPE_ERRORS as error:
                errors.append(error)
                continue
            if warning is not None:
                warn(warning)
            self._args, self._form_is_known = args, True
            return loss
        if not errors:
            return loss  # it is no tensor, which the objective refuses by name
        cause = likeliest_cause(errors)
        if len(errors) > 1:
            add_note(cause, "The function fails with args as they are given, and as tensors.")
        raise cause
