"""Comparisons that were pickled with version 0.2 or earlier name this module."""

from .results.comparison import Comparison, compare

__all__ = ["Comparison", "compare"]
