"""The driver that all line searches share, which looks for a step length ``α`` along ``x + αd``.

A search supplies three methods: ``passes`` is its condition of decrease, ``satisfied`` is its
further condition for stopping, and ``advance`` picks the next length. The driver evaluates the
trials, and deals with bounds, with values that are not finite, and with changes of the loss that
rounding hides. To add a search, subclass ``LineSearch`` and list it in ``SEARCHES``.
"""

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
    not_,
    where,
)
from ..._objectives.base import Objective
from ..._objectives.domains import Domain
from ..._objectives.point import Point, rounding_noise
from ..rule import Direction, M, NoMemory, Step
from .bounded import not_short_of_contact, project_trial
from .line import Found, Judgement, Line, Trial
from .too_short import longer_trial

MAX_TRIALS = 100  # as many halvings shorten a step by 1e30, far below the rounding of any dtype
# A trial that leaves the loss as it was may have overshot a minimum. Rounding is blamed only if the
# change that the slope predicts is at most this many times the noise.
_HIDDEN_CHANGE = 8
_UNCHANGED_SLOPE = 0.9999  # a slope that keeps this share of the origin's shows no curvature


@dataclass(frozen=True)
class LineSearch(ABC, Generic[M]):
    """The settings of a line search. What it keeps between searches is a separate ``Memory``."""

    decrease: float = 1e-4  # γ in Armijo's condition

    Memory: ClassVar[type[Any]] = NoMemory
    uses_slope: ClassVar[bool] = False  # the search needs the gradient at trials that pass
    interpolates: ClassVar[bool] = False  # it needs the gradient at trials that fail, too
    lengthens: ClassVar[bool] = False  # it tries longer steps by itself
    keeps_lr: ClassVar[bool] = False  # it takes lr as its step size, however small
    fixed: ClassVar[bool] = False  # it never tries a longer step than the first

    def passes(self, line: Line, trial: Trial) -> Flag:
        """Return where the trial may be taken: by default, ``f(x + αd) ≤ f(x) + γ α gᵀd``."""
        return trial.change <= line.allowance + self.decrease * trial.length * line.slope

    def satisfied(self, line: Line, trial: Trial) -> Flag:
        """Return where a trial that passes also ends the search."""
        return True

    @abstractmethod
    def advance(self, line: Line, trial: Trial, passed: Flag) -> Flag:
        """Narrow the bracket of ``line`` and set its next length. Return the starts that go on."""

    def first_length(self, memory: M, proposed: Number) -> Number:
        """Return the length of the first trial, given ``lr`` times the rule's own length."""
        return proposed

    def allowance(self, memory: M, point: Point, direction: Direction) -> Number:
        """Return how far above the loss at ``point`` this search may end."""
        return 0.0

    def update(self, memory: M, step: Step) -> None:
        """Record an accepted step in ``memory``."""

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
        """Return a new search from ``point`` along ``direction``, whose ``gᵀd`` is ``slope``.

        ``sized`` says that the direction's own length estimates the best step. ``Line`` describes
        ``ceiling`` and ``may_grow``.
        """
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
        """Search to the end and return the accepted points. Finished starts are not evaluated."""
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
        """Make one trial for every start, update ``line``, and return the starts that go on."""
        x = add(line.x, line.length, line.vector)
        chord, bent = project_trial(x, line, objective.domain)
        judged = self._judge(chord, x, objective)
        trial, passed = judged.trial, judged.passed
        if judged.point is not None:
            line.nan_gradient = line.nan_gradient | trial.nan_gradient
            found = Found(judged.point, trial.length)
            line.found = select(passed & not_(judged.unmoved), found, line.found)
        done = passed & self.satisfied(line, trial)
        if bent is not False:  # the path has kinks, where no condition on the slope need hold
            done = done | (passed & bent)
            judged.in_noise = judged.in_noise & not_(bent)
        longer = longer_trial(line, judged, self.lengthens)
        searching: Flag = False
        if not all_(done) or any_(longer > 0):
            searching = self._choose_next(line, judged, done, bent, longer, objective.domain)
            searching = searching & (line.trials < MAX_TRIALS) & not_(objective.spent())
        if not self.uses_slope:  # such a search is charged only for the accepted point's gradient
            objective.counters.add("n_grad", not_(searching) & (line.found.length > 0))
        return searching

    def _judge(self, line: Line, x: Tensor, objective: Objective) -> Judgement:
        """Evaluate the loss at the trial point ``x``, and the gradient if any start needs it."""
        loss, gradient = objective.evaluate(x)
        objective.counters.add("n_loss")
        trial = Trial(line.length, loss - line.loss)
        defined = finite(loss)
        judged = Judgement(trial, defined & self.passes(line, trial))
        if any_(unchanged := magnitude(trial.change) <= line.noise):
            judged.unmoved = flags((x == line.x).all(1))
            hidden = magnitude(trial.length * line.slope) <= _HIDDEN_CHANGE * line.noise
            judged.in_noise = unchanged & hidden & (loss <= line.ceiling)
        needed = defined if self.interpolates else judged.passed | judged.in_noise
        if not any_(needed):
            return judged
        grad, along = gradient(), line.vector
        if self.uses_slope or any_(judged.in_noise):
            # A variable that rests on a bound adds no slope, even if its derivative is infinite.
            moving = grad if objective.domain.is_whole else grad.masked_fill(along == 0, 0)
            point, (x_norm, trial.slope) = objective.measured(x, loss, grad, x, (moving, along))
        else:
            point, (x_norm,) = objective.measured(x, loss, grad, x)
        if self.uses_slope:
            objective.counters.add("n_grad", needed)
        if any_(judged.in_noise):
            trial.change = where(judged.in_noise, _change_from_slopes(line, trial), trial.change)
            judged.passed = defined & self.passes(line, trial)
        if not all_(usable := finite(point.grad_norm + x_norm)):
            trial.nan_gradient = judged.passed & not_(finite(point.grad_norm))
            judged.passed = judged.passed & usable
        judged.point = point
        return judged

    def _choose_next(
        self, line: Line, judged: Judgement, done: Flag, bent: Flag, longer: Number, domain: Domain
    ) -> Flag:
        """Set the length of the next trial, and return the starts that will make it.

        ``advance`` chooses that length, except where ``longer`` is positive and takes its place.
        """
        line.trials = line.trials + 1
        bracket = [line.low, line.high]
        searching = not_(done) & self.advance(line, judged.trial, judged.passed)
        if any_(bent):
            line.length = not_short_of_contact(line, domain, judged.trial, bent)
        if any_(judged.unmoved):  # a longer step has failed, and a shorter one cannot move either
            searching = searching & not_(judged.unmoved & finite(line.high.length))
        if any_(too_short := longer > 0):  # such a trial says nothing about the bracket
            line.low, line.high = select(too_short, bracket, [line.low, line.high])
            line.length = where(too_short, longer, line.length)
            searching = searching | too_short
        return searching


def _change_from_slopes(line: Line, trial: Trial) -> Number:
    """Return the trapezoidal estimate ``½ α (g(x) + g(x + αd))ᵀd`` of the change of the loss.

    If a longer trial has failed and the slope is still the origin's, the loss does not follow its
    gradient, and the estimate is zero.
    """
    contradicted = finite(line.high.change) & (trial.slope <= _UNCHANGED_SLOPE * line.slope)
    return where(contradicted, 0.0, 0.5 * trial.length * (line.slope + trial.slope))
