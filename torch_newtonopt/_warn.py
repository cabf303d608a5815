"""Warnings that point at the user's line, however deep they arise."""

import inspect
import warnings

_BETWEEN = ("torch_newtonopt", "torch", "contextlib", "joblib")


def warn(message: str) -> None:
    """Issue a ``UserWarning`` at the nearest caller that is in none of the packages above."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _BETWEEN:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
