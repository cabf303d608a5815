"""Watches the run of a single start: validates each point, reports it, and may end the run."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from .._batch.rows import norm
from .._objectives.base import Objective
from .._objectives.compiled import uncompiled
from .._objectives.point import Point
from .._result import CODES, STATUSES, Result, Status, Term
from .method import Method, State
from .stopping import Outcome, report
from .validation import Best, validate

_SUCCESSES = (Status.CONVERGED, Status.TARGET_REACHED)
# After these, another step on the same data would not move.
_FINAL = (*_SUCCESSES, Status.STALLED, Status.VALIDATION_STALLED)


@dataclass(frozen=True)
class Watchers:
    """Who is shown each point of a run. None stands for an option that is not in use."""

    validation: Callable[[Tensor], Any] | None  # takes the [1, n] point
    callback: Callable[[Result], object] | None
    history: list[Result] | None  # the records so far, which the run adds to
    progress: Callable[[Result], None] | None


class Watch:
    """Keeps the best point and the records of one ``step``, or of the whole run of ``minimize``.

    ``began`` is the ``perf_counter`` reading at which that call began, and ``earlier`` the seconds
    of the steps before it. ``user_form`` is given for a whole run, and turns a flat point into the
    form of ``x0``. Such a run always ends at its best point, and its records keep their points.
    """

    def __init__(
        self,
        method: Method,
        objective: Objective,
        watchers: Watchers,
        began: float,
        earlier: float = 0.0,
        user_form: Callable[[Tensor], Any] | None = None,
    ) -> None:
        self._method, self._objective, self._watchers = method, objective, watchers
        self.began, self._earlier, self._user_form = began, earlier, user_form
        self.best: Best | None = None  # set it before the run to go on from earlier steps
        # The best point with its fields of a Result, if this call has been there.
        self._at_best: tuple[Point, dict[str, Any]] | None = None
        self._x: Tensor | None = None  # the last point seen
        self._step_length = math.nan  # of the step to it
        self._any_callback = watchers.callback is not None  # on any rank
        self._reports = any(
            watcher is not None
            for watcher in (watchers.callback, watchers.history, watchers.progress)
        )
        self._old_records = len(watchers.history or ())

    def begin(self, state: State) -> Outcome | None:
        """Take in the first point. Return an outcome if validation has stopped the run already."""
        if self._x is None:
            self._x = state.point.x
            self._agree_on_options(self._x)
            if self._watchers.validation is not None:
                self.best = self.best or Best.at_start(self._x, self._validate(self._x))
                if self.best.x.equal(self._x):
                    self.best = replace(self.best, x=self._x)
                    self._note_if_best(state)
            if self._watchers.history == []:
                self._record(self._so_far(state))
        return self._out_of_patience(state)

    def after_iteration(self, state: State) -> Outcome | None:
        """Take in a new point. Return an outcome if the run is to stop there."""
        if self.best is None and not (self._reports or self._any_callback):
            return None
        x, watchers = state.point.x, self._watchers
        assert self._x is not None
        self._step_length = float(norm(x - self._x))
        self._x = x
        if self.best is not None:
            self.best = self.best.after_iteration(x, self._validate(x))
            self._note_if_best(state)
        if self._reports or self._any_callback:
            result = self._so_far(state)
            self._record(result)
            if watchers.progress is not None:
                watchers.progress(result)
            if self._any_callback and self._callback_stops(result, x):
                return Outcome(state.point, CODES[Status.STOPPED])
        return self._out_of_patience(state)

    def end(self, state: State, outcome: Outcome) -> Outcome:
        """Complete the records, and take ``state`` back to the best point if the run is over."""
        x = outcome.point.x
        if self.best is not None and self._x is not None and not x.equal(self._x):
            self.best = self.best.after_polishing(x, self._validate(x))
            self._x = x
            self._note_if_best(state)
        history, last = self._watchers.history or [], None
        if len(history) > self._old_records:
            last = self._result(outcome, self._fields(state))
        if self.best is not None:
            outcome = self._at_best_point(state, outcome, self.best)
        if last is not None:
            history.pop()
            self._record(replace(last, status=STATUSES[int(outcome.status)]))
        return outcome

    def result(self, state: State, outcome: Outcome) -> Result:
        """Return the user's result for the outcome with which the run has ended."""
        result = self._result(outcome, self._fields(state))
        history = self._watchers.history
        return result if history is None else replace(result, history=tuple(history))

    def undo_point(self) -> Callable[[], None]:
        """Return a function that forgets all iterations from now on."""
        kept = self.best, self._at_best, self._x, self._step_length
        history = self._watchers.history or []
        count = len(history)

        def undo() -> None:
            self.best, self._at_best, self._x, self._step_length = kept
            del history[count:]

        return undo

    def _agree_on_options(self, like: Tensor) -> None:
        """Learn which options the other ranks have, since each option makes all ranks exchange."""
        if (ranks := self._objective.ranks) is None:
            return
        options = self._watchers.validation, self._method.limits.max_time, self._watchers.callback
        given = like.new_tensor([option is not None for option in options])
        validating, timing, calling = ranks.mean(given).tolist()
        for name, share in (("validation", validating), ("max_time", timing)):
            if 0 < share < 1:
                raise ValueError(f"only some ranks have {name}: give it to all of them, or to none")
        self._any_callback = calling > 0

    def _validate(self, x: Tensor) -> float:
        assert self._watchers.validation is not None
        return validate(self._watchers.validation, self._objective, x)

    def _note_if_best(self, state: State) -> None:
        if self.best is not None and self.best.x is self._x:
            self._at_best = state.point, self._fields(state)

    def _out_of_patience(self, state: State) -> Outcome | None:
        best = self.best
        if best is None or (best.stopped_with is None and best.waited < self._method.patience):
            return None
        return Outcome(state.point, CODES[Status.VALIDATION_STALLED])

    def _callback_stops(self, result: Result, like: Tensor) -> bool:
        """Call the callback, and return whether it has raised ``StopIteration`` on any rank."""

        def stops() -> bool:
            try:
                if self._watchers.callback is not None:
                    self._watchers.callback(result)
            except StopIteration:
                return True
            return False

        if self._objective.ranks is None:
            return stops()
        return bool(self._objective.share(lambda: like.new_tensor([stops()]), 1))

    def _at_best_point(self, state: State, outcome: Outcome, best: Best) -> Outcome:
        """Return the outcome at the best point, or as it is if a later step may go on from it."""
        status = STATUSES[int(outcome.status)]
        if status not in _FINAL and self._user_form is None:
            return outcome
        as_good = best.x.equal(outcome.point.x)
        as_good |= status in _SUCCESSES and best.ties_with_last(outcome.point.eps)
        if as_good and status != Status.VALIDATION_STALLED:
            return outcome
        if self._at_best is not None:
            point = self._at_best[0]
        elif self._objective.spent():  # the next step has the call that this one lacks
            return replace(outcome, status=CODES[Status.EVALUATION_LIMIT])
        else:
            point = uncompiled(self._objective).point(best.x.clone())
        state.restart(point, self._method)
        self.best = replace(best, last_value=best.value, stopped_with=self._method.patience)
        return Outcome(point, CODES[Status.VALIDATION_STALLED if status in _FINAL else status])

    def _fields(self, state: State) -> dict[str, Any]:
        """Return the fields of a ``Result`` that the rule and this watch have for ``state``."""
        best, fields = self.best, self._method.rule.details(state.rule)
        if best is None:
            return {**fields, "step_length": self._step_length}
        validation = self._objective.signed(best.last_value)
        if best.stopped_with is None:
            return {**fields, "step_length": self._step_length, "validation": validation}
        if self._at_best is not None:
            return self._at_best[1]
        # The rule's numbers belong to the point that the run has come back from.
        terms = tuple(Term(t.kind, t.size, t.route, t.weight) for t in fields.get("terms", ()))
        return {"terms": terms, "solver": fields.get("solver", ""), "validation": validation}

    def _so_far(self, state: State) -> Result:
        return self._result(Outcome(state.point, CODES[Status.RUNNING]), self._fields(state))

    def _result(self, outcome: Outcome, fields: dict[str, Any]) -> Result:
        seconds = self._earlier + time.perf_counter() - self.began
        result = report(outcome, self._objective, method=self._method.name, time=seconds, **fields)
        if self._user_form is not None:
            return replace(result, x=self._user_form(result.x.clone()))
        return result if self._watchers.callback is None else replace(result, x=result.x.clone())

    def _record(self, result: Result) -> None:
        if (history := self._watchers.history) is not None:
            history.append(replace(result, x=None) if self._user_form is None else result)
