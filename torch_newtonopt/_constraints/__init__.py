"""Constraints ``low ≤ g(x) ≤ high``, by an outer loop around any method."""
