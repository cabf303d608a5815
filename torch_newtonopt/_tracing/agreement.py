"""The comparison of a trace's results with real ones, which ``_rounding.py`` defines."""

from .._rounding import roughly_equal as roughly_equal
