"""The judge of a rule that controls its own steps, as a damping or a trust region does."""

from dataclasses import dataclass
from typing import Any

from ..._batch.rows import Flag, Number
from ..rule import NoMemory
from .base import LineSearch
from .line import Line, Trial


@dataclass(frozen=True)
class OneTrial(LineSearch[NoMemory]):
    """Takes the proposal whole if it lowers the loss. Otherwise the rule makes another."""

    fixed = True
    keeps_lr = True

    def first_length(self, memory: Any, proposed: Number) -> Number:
        return 1.0

    def passes(self, line: Line, trial: Trial) -> Flag:
        return trial.change < 0

    def advance(self, line: Line, trial: Trial, passed: Flag) -> Flag:
        return False
