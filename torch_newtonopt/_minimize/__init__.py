"""``minimize``, and the default method that ``multistart`` shares with it."""

from .run import minimize

__all__ = ["minimize"]
