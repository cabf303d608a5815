"""Studies that were pickled with version 0.2 or earlier name this module."""

from .results.statistics import Cost
from .results.study import Study

__all__ = ["Cost", "Study"]
