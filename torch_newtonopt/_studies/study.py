"""Studies that were pickled with version 0.2 or earlier name this module."""

from .results.study import Cost, Study

__all__ = ["Cost", "Study"]
