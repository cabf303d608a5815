"""The settings of a run, and its state between two iterations."""

import math
from dataclasses import dataclass, replace
from typing import Any

from .._batch.rows import Flag
from .._objectives.base import Objective
from .._objectives.bounded import within
from .._objectives.compiled import Compiled
from .._objectives.domains import Box
from .._objectives.plain import PlainObjective
from .._objectives.point import Point
from .._tracing.compiled import Programs
from .rule import Rule
from .searches.base import LineSearch
from .searches.line import Line
from .stopping import Limits, Progress

# A smaller max_eval would all go to the real calls that trace the loss and confirm the end.
_LEAST_EVALUATIONS_TO_COMPILE = 16


@dataclass(frozen=True)
class Method:
    """A direction rule, a line search and the conditions to stop."""

    rule: Rule[Any]
    search: LineSearch[Any]
    lr: float
    limits: Limits
    maximize: bool = False
    compile: bool = False
    box: Box | None = None
    name: str = ""
    patience: int = 1  # the iterations without a gain on the validation value that end a run

    @property
    def compiles(self) -> bool:
        return self.compile and (self.limits.max_eval or math.inf) >= _LEAST_EVALUATIONS_TO_COMPILE

    def for_run(self, cache: dict[str, Any] | None = None) -> "Method":
        """Return the method with the work space of one run. ``cache`` outlives that run."""
        return replace(self, rule=self.rule.for_run({} if cache is None else cache))

    def wrap(self, plain: PlainObjective, programs: Programs) -> Objective:
        """Return the objective within this method's bounds, and compiled if it asks for that."""
        return within(self.box, Compiled(plain, programs) if self.compiles else plain)


@dataclass
class State:
    """All that a run needs to go on. An optimizer stores the first four fields between steps."""

    point: Point  # the last accepted one
    rule: Any  # the rule's Memory
    search: Any  # the search's Memory
    progress: Progress
    line: Line | None = None  # the line searches that a batch has under way
    searching: Flag = False  # the starts that are in the middle of theirs

    @classmethod
    def at(cls, point: Point, method: Method) -> "State":
        return cls(point, method.rule.Memory(), method.search.Memory(), Progress.at(point))

    def restart(self, point: Point, method: Method) -> None:
        """Go on from ``point`` with empty memories."""
        self.point, self.progress = point, Progress.at(point)
        self.rule, self.search = method.rule.Memory(), method.search.Memory()
        self.line, self.searching = None, False

    def rebase(self, point: Point, method: Method) -> None:
        """Go on from ``point`` after the data or the weights have changed."""
        self.point, self.progress = point, Progress.at(point, self.progress.empty_memory)
        method.rule.rebase(self.rule)
        method.search.rebase(self.search)
