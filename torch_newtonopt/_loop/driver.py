"""Takes a run to its end, for an optimizer's ``step``, for ``minimize`` and for a study.

1. Iterate until every start has a reason to stop.
2. If a single start got there on compiled code, confirm its end by a real call.
3. Hand each claim of convergence, and each stall, to the verdict, which tries Newton steps.
4. Stop. If those have found a clearly lower point, count a step, and go on with an empty memory.

A ``Watch`` sees each point of a single start. It may end the run sooner, and at an earlier point.
"""

from collections.abc import Callable
from dataclasses import replace

from .._batch.records import Collector, alone, select, survivors, take
from .._batch.rows import Column, all_, any_, indices, not_, where
from .._objectives.base import Objective
from .._objectives.compiled import compiled_part, uncompiled
from .._objectives.point import Point
from .._result import CODES, RUNNING, Status
from .clock import Deadline, OutOfTime, Timed
from .iteration import iterate
from .method import Method, State
from .polishing import Origin
from .stopping import Budget, Goal, Outcome, overturned, stop_reason
from .verdict import Verdict, examine
from .watch import Watch

# A batch spends some hundreds of small operations on each iteration, however few starts it has,
# and a single start only some 20. So the last few starts of a batch go on one by one.
_FEW_STARTS, _FEW_COMPILED_STARTS = 4, 12


class Driver:
    """Runs a method within one budget, which begins when the driver is made.

    ``watch`` sees each new point of a single start, and ``max_time`` counts from its beginning.
    ``on_finished`` sees the outcomes so far whenever starts leave a batch, before their verdict.
    ``on_point`` sees the running starts and their points, whenever the rules to stop are tested.
    """

    def __init__(
        self,
        method: Method,
        objective: Objective,
        goal: Goal | None = None,
        watch: Watch | None = None,
        on_finished: Callable[[Collector[Outcome]], None] | None = None,
        on_point: Callable[[Objective, Point], None] | None = None,
    ) -> None:
        self._method, self._objective, self._goal = method, objective, goal
        self._watch, self._on_finished, self._on_point = watch, on_finished, on_point
        self._budget = Budget.of(method.limits, objective, None if watch is None else watch.began)

    def run(self, state: State) -> Outcome:
        """Return how each start ends.

        With one start, ``state`` holds the last accepted point at all times, also after an error.
        """
        if (watch := self._watch) is None:
            return self._to_end(state)
        return watch.end(state, watch.begin(state) or self._to_end(state))

    def _to_end(self, state: State) -> Outcome:
        method, objective, progress = self._method, self._objective, state.progress
        first_x = state.point.x if progress.first_x is None else progress.first_x
        origin = Origin(first_x, progress.first_loss)
        outcomes = Collector(Outcome(state.point, RUNNING), state.point.x)
        single = len(state.point.x) == 1
        rows: Column | None = None  # the starts that are still running, unless all are
        while True:
            claimed = (self._confirmed if single else self._until_stopped)(objective, state)
            self._on_finished = None  # the starts that go on have been reported already
            verdict = self._examine(objective, claimed, origin)
            if any_(too_late := verdict.stepped & self._budget.out_of_iterations(objective)):
                stopped = Verdict(Outcome(claimed.point, CODES[Status.ITERATION_LIMIT]))
                verdict = select(too_late, stopped, verdict)
            if single and claimed.awaits_verdict:
                state.point, state.progress.verdict = verdict.outcome.point, verdict.status

            if not all_(verdict.stepped):
                outcomes.put(verdict.outcome, not_(verdict.stepped), rows)
                if not any_(verdict.stepped):
                    return outcomes.collect()
                keep = indices(verdict.stepped)
                objective = objective.take(keep)
                verdict, origin = take(verdict, keep), take(origin, keep)
                rows = keep if rows is None else rows[keep]
            state.restart(verdict.outcome.point, method)
            state.progress.first_x, state.progress.first_loss = origin.x, origin.loss
            state.progress.verdict = verdict.status
            state.progress.note_nan_gradient(verdict.outcome.nan_gradient)
            objective.counters.add("n_iter")
            objective.count_start()
            if (stop := self._watched(state)) is not None:
                return stop

    def _examine(self, objective: Objective, claimed: Outcome, origin: Origin) -> Verdict:
        """Return the verdict, or the status ``time limit`` for claims that it has no time for."""
        deadline, max_time = self._budget.deadline, self._method.limits.max_time
        if deadline is not None and max_time is not None:
            if len(origin.x) > 1:  # the claims have waited for the batch's slowest start
                deadline = Deadline(deadline.at + max_time)
            objective = Timed(objective, deadline, origin.x)
        try:
            return examine(self._method, objective, claimed, origin, self._goal)
        except OutOfTime:
            status = where(claimed.awaits_verdict, CODES[Status.TIME_LIMIT], claimed.status)
            return Verdict(replace(claimed, status=status, awaits_verdict=False))

    def _until_stopped(self, objective: Objective, state: State) -> Outcome:
        """Iterate until every start has a reason to stop. Those that have one leave the batch."""
        method, few = self._method, self._few(len(state.point.x))
        outcomes = Collector(Outcome(state.point, RUNNING), state.point.x)
        rows: Column | None = None
        while True:
            if self._on_point is not None:
                self._on_point(objective, state.point)
            claim = method.rule.converged_if_stalled(state.rule)
            outcome = stop_reason(
                self._budget, objective, state.point, state.progress, self._goal, claim
            )
            if not all_(running := outcome.status == RUNNING):
                outcomes.put(outcome, not_(running), rows)
                if not any_(running):
                    return outcomes.collect()
                keep = survivors(running)
                state, objective = take(state, keep, in_place=True), objective.take(keep)
                rows = keep if rows is None else rows[keep]
                self._report(outcomes)
                if len(rows) <= few:
                    break
            if any_(iterate(method, objective, state)) and (stop := self._watched(state)):
                return stop
        for row in range(len(rows)):
            with objective.alone(row) as own:
                outcomes.put(self._until_stopped(own, alone(state, row)), True, rows[row : row + 1])
            self._report(outcomes)
        return outcomes.collect()

    def _confirmed(self, objective: Objective, state: State) -> Outcome:
        """Iterate one start until it stops at a point whose values come from a real call."""
        start, counts = state.point, objective.counters.counts
        iterations_before, compiled = counts["n_iter"], compiled_part(objective)
        forget = None if compiled is None or self._watch is None else self._watch.undo_point()
        while True:
            outcome = self._until_stopped(objective, state)
            if compiled is None or not compiled.unconfirmed or outcome.point.x is start.x:
                return outcome
            if (evaluation := compiled.confirm(outcome.point.x)) is not None:
                break
            # The compiled code was not the user's function, so its iterations are taken back.
            state.restart(start, self._method)
            counts["n_iter"] = iterations_before
            if forget is not None:
                forget()
        state.point = objective.at(outcome.point.x, *evaluation)
        if overturned(self._method.limits, outcome, state.point):
            return self._until_stopped(uncompiled(objective), state)
        return replace(outcome, point=state.point)

    def _few(self, starts: int) -> int:
        """Return how many of a batch's last starts go on one by one."""
        if self._method.rule.linearizes:  # its routes and its last model are those of the batch
            return 0
        most = _FEW_COMPILED_STARTS if self._method.compiles else _FEW_STARTS
        return min(most, max(starts // 4, 1))

    def _report(self, outcomes: Collector[Outcome]) -> None:
        if self._on_finished is not None:
            self._on_finished(outcomes)

    def _watched(self, state: State) -> Outcome | None:
        """Show a new point to the watch, and return the outcome if that ends the run."""
        return None if self._watch is None else self._watch.after_iteration(state)
