"""The stand-in for a line search, where a damping or a trust region controls the step."""

from dataclasses import dataclass
from typing import Any

from ..._batch.rows import Flag, Number
from ..rule import NoMemory
from .base import LineSearch
from .line import Line, Trial


@dataclass(frozen=True)
class OneTrial(LineSearch[NoMemory]):
    """Takes the whole step if it lowers the loss. Otherwise the rule must propose another."""

    trusting: bool = False  # the rule has tested the step itself, on a loss of its own

    fixed = True
    keeps_lr = True

    def first_length(self, memory: Any, proposed: Number) -> Number:
        return 1.0

    def passes(self, line: Line, trial: Trial) -> Flag:
        return self.trusting or trial.change < 0

    def advance(self, line: Line, trial: Trial, passed: Flag) -> Flag:
        return False
