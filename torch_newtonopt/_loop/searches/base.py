"""The driver that all line searches share. A search only judges trials and picks the next."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Generic

from torch import Tensor

from ..._batch.records import Collector, select, take
from ..._batch.rows import (
    Column,
    Flag,
    Number,
    add,
    all_,
    any_,
    finite,
    flags,
    indices,
    magnitude,
    maximum,
    not_,
    where,
)
from ..._objectives.base import Evaluation, Objective
from ..._objectives.point import Point, rounding_noise
from ..rule import Direction, M, NoMemory, Step
from .bounded import chord_to, not_short_of_contact
from .line import Found, Line, Trial
from .too_short import after_small_lr, out_of_rounding

MAX_TRIALS = 100
_HIDDEN = 8  # times the noise: the largest expected change that rounding may hide
_UNEASED = 0.9999  # of the first slope: one that is still this steep has not eased


@dataclass(frozen=True)
class LineSearch(ABC, Generic[M]):
    """The settings of a line search. ``Memory`` is its state, as for a direction rule."""

    decrease: float = 1e-4

    Memory: ClassVar[type[Any]] = NoMemory
    uses_slope: ClassVar[bool] = False  # needs the gradient at trials that pass
    interpolates: ClassVar[bool] = False  # needs it at those that fail, too
    lengthens: ClassVar[bool] = False  # tries longer steps by itself
    keeps_lr: ClassVar[bool] = False  # takes lr as its step size, however small
    fixed: ClassVar[bool] = False  # never tries a longer step than the first

    def passes(self, line: Line, trial: Trial) -> Flag:
        """Whether the trial could be taken: by default, Armijo's condition."""
        return trial.change <= line.allowance + self.decrease * trial.length * line.slope

    def satisfied(self, line: Line, trial: Trial) -> Flag:
        """Whether a trial that passes ends the search."""
        return True

    @abstractmethod
    def advance(self, line: Line, trial: Trial, passed: Flag) -> Flag:
        """Narrow the bracket and set the next length. Return the starts that go on."""

    def first_length(self, memory: M, proposed: Number) -> Number:
        return proposed

    def allowance(self, memory: M, point: Point, direction: Direction) -> Number:
        return 0.0

    def update(self, memory: M, step: Step) -> None:
        """Learn from a step."""

    def reset(self, memory: M, flag: Flag) -> None:
        """Forget everything about the flagged starts."""

    def rebase(self, memory: M) -> None:
        """Forget the losses of the old data."""

    def begin(
        self,
        memory: M,
        point: Point,
        direction: Direction,
        slope: Number,
        lr: float,
        ceiling: Number,
        sized: bool = False,
        may_grow: Flag = False,
    ) -> Line:
        """A new search. ``sized`` says that the direction's own length estimates the best step."""
        first = self.first_length(memory, lr * direction.length)
        return Line(
            point.x,
            point.grad,
            direction.vector,
            point.loss,
            slope,
            rounding_noise(point),
            ceiling,
            self.allowance(memory, point, direction),
            first,
            first,
            Trial(0.0, 0.0, slope),
            Trial(math.inf),
            Found(point, 0.0),
            full=direction.length if sized and lr < 1 and not self.keeps_lr else 0.0,
            may_grow=False if self.fixed else may_grow,
        )

    def finish(self, line: Line, objective: Objective) -> Found:
        """Search to the end, evaluating only the starts that still search."""
        found = Collector(line.found, line.x)
        searching = finite(line.slope) & not_(objective.spent())
        rows: Column | None = None
        while any_(searching):
            if not all_(searching):
                keep = indices(searching)
                line, objective = take(line, keep), objective.take(keep)
                rows = keep if rows is None else rows[keep]
            searching = self.probe(line, objective)
            if not all_(searching):
                found.put(line.found, not_(searching), rows)
        return found.collect()

    def probe(self, line: Line, objective: Objective) -> Flag:
        """Make one trial for every start, and return those that must go on."""
        chord, bent = chord_to(x := add(line.x, line.length, line.vector), line, objective.domain)
        trial, new, passed, blurred, unmoved = self._judge(
            chord, x, objective.evaluate(x), objective
        )
        if new is not None:
            line.nan_gradient = line.nan_gradient | trial.nan_gradient
            line.found = select(passed & not_(unmoved), Found(new, trial.length), line.found)
        done = passed & self.satisfied(line, trial)
        if bent is not False:  # the path has kinks, where no condition on the slope need hold
            done, blurred = done | (passed & bent), blurred & not_(bent)
        longer: Number = 0.0
        if any_(blurred | unmoved | line.grown | (line.full > 0)):
            longer = maximum(
                after_small_lr(line, trial, passed),
                out_of_rounding(line, trial, passed, blurred, unmoved, self.lengthens),
            )
        short = longer > 0
        searching: Flag = False
        if not all_(done) or any_(short):
            line.trials, bracket = line.trials + 1, [line.low, line.high]
            searching = not_(done) & self.advance(line, trial, passed)
            if any_(bent):
                line.length = not_short_of_contact(line, objective.domain, trial, bent)
            if any_(unmoved):
                searching = searching & not_(unmoved & finite(line.high.length))
            if any_(short):  # such a trial says nothing about the bracket
                line.low, line.high = select(short, bracket, [line.low, line.high])
                line.length, searching = where(short, longer, line.length), searching | short
            searching = searching & (line.trials < MAX_TRIALS) & not_(objective.spent())
        if not self.uses_slope:
            objective.counters.add("n_grad", not_(searching) & (line.found.length > 0))
        return searching

    def _judge(
        self, line: Line, x: Tensor, evaluation: Evaluation, objective: Objective
    ) -> tuple[Trial, Point | None, Flag, Flag, Flag]:
        """The trial at ``x``, its point, and whether it passes, is blurred, and has not moved."""
        loss, gradient = evaluation
        objective.counters.add("n_loss")
        trial = Trial(line.length, loss - line.loss)
        defined = finite(loss)
        passed = defined & self.passes(line, trial)
        blurred = magnitude(trial.change) <= line.noise
        unmoved: Flag = False
        if not any_(blurred):
            blurred = False
        else:
            unmoved = flags((x == line.x).all(1))
            expected = magnitude(trial.length * line.slope)
            blurred = blurred & (expected <= _HIDDEN * line.noise) & (loss <= line.ceiling)
        needed = defined if self.interpolates else passed | blurred
        if not any_(needed):
            return trial, None, passed, blurred, unmoved
        grad, along = gradient(), line.vector
        wants_slope = self.uses_slope or any_(blurred)
        # A variable that rests on a bound adds no slope, even if its derivative is infinite.
        pair = grad if objective.domain.is_whole else grad.masked_fill(along == 0, 0), along
        new, (size, *slope) = objective.measured(x, loss, grad, x, *[pair] * wants_slope)
        if self.uses_slope:
            objective.counters.add("n_grad", needed)
        if wants_slope:
            (trial.slope,) = slope
        if any_(blurred):
            # Where rounding hides the change of the loss, the two slopes still measure it. But if
            # a longer trial has failed and the slope has not eased, the loss is just not falling.
            estimate = 0.5 * trial.length * (line.slope + trial.slope)
            flat = finite(line.high.change) & (trial.slope <= _UNEASED * line.slope)
            estimate = where(flat, 0.0, estimate)
            trial.change = where(blurred, estimate, trial.change)
            passed = defined & self.passes(line, trial)
        if not all_(usable := finite(new.grad_norm + size)):
            trial.nan_gradient, passed = passed & not_(finite(new.grad_norm)), passed & usable
        return trial, new, passed, blurred, unmoved
