"""Runs one chunk of starts: all at once where possible, otherwise one by one."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..._batch.records import Collector
from ..._batch.rows import as_tensor, for_each, quietly, where
from ..._loop.driver import Driver
from ..._loop.method import State
from ..._loop.polishing import Origin
from ..._loop.stopping import Goal, Outcome
from ..._loop.verdict import examine
from ..._objectives.base import Objective
from ..._result import COUNTERS, RUNNING
from ..._tracing.compiled import Programs
from ..._tracing.kinds import Untraceable
from ..problems.draws import all_seeded
from ..storage.table import BATCHED, Table, digest, join, numbered, rows_of, tabulate_outcome
from .job import Job
from .last_failures import LastFailures
from .recorder import Recorder
from .torch_class import TorchClassMethod
from .verification import verified

# Is called with the number of finished starts, and a function that returns their table. The column
# "start" of that table counts from the beginning of the chunk.
Listener = Callable[[int, Callable[[], Table]], None]


def run_chunk(job: Job, starts: Tensor, listen: Listener | None = None) -> tuple[Table, list[str]]:
    """Return the chunk's results, and the warnings that the caller's process is to give."""
    if torch.get_default_dtype() != job.default_dtype:  # in a worker process
        torch.set_default_dtype(job.default_dtype)
    chunk = _Chunk(job.private(), starts, listen or (lambda count, results: None))
    with torch.enable_grad():
        for fn in chunk.job.problem.on_module():
            with job.surround(starts.device):
                fn.confirm()
        if job.batched and len(starts) > 1:
            try:
                return chunk.together(), chunk.warnings
            except (RuntimeError, Untraceable) as error:  # a real fault raises again in the loop
                chunk.job = replace(chunk.job, batched=False)
                chunk.warnings.append(loop_warning(first_line(error)))
        return chunk.one_by_one(), chunk.warnings


def first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {next(iter(str(error).splitlines()), '')}"


def loop_warning(reason: str) -> str:
    return (
        f"the starts run one by one, which is slower, because torch.vmap cannot run the loss "
        f"or the success test ({reason})"
    )


class _Chunk:
    def __init__(self, job: Job, starts: Tensor, listen: Listener) -> None:
        self.job, self._starts, self._listen = job, starts, listen
        self.warnings: list[str] = []

    def one_by_one(self) -> Table:
        job, tables = self.job, []
        programs = Programs("loss", self.warnings.append)
        for row, start in enumerate(self._starts.split(1)):
            own, x = job.part(slice(row, row + 1)), start.flatten(1)
            goal, recorder = self._goal(job, x), Recorder(1)
            with self._own_draws(start):
                if isinstance(job.method, TorchClassMethod):
                    shapes = job.problem.parts or (start.shape[1:],)
                    objective = own.objective(start)
                    outcome = job.method.run(objective, x, shapes, goal, recorder)
                else:
                    method, objective = own.start(start, programs)
                    objective.count_start()
                    state = State.at(objective.point(x), method)
                    outcome = Driver(method, objective, goal, on_point=recorder).run(state)
            table = self._table(outcome, objective, goal, recorder)
            tables.append(numbered(table, torch.tensor([row], device="cpu")))
            self._listen(len(tables), partial(join, tables))
        return join(tables)

    def together(self) -> Table:
        job, x = self.job.for_vmap(self._starts), self._starts.flatten(1)
        method, objective = job.start(self._starts, Programs("loss", self.warnings.append))
        goal, recorder = self._goal(job, x), Recorder(len(x))

        def judged(outcome: Outcome, objective: Objective) -> tuple[Table, Tensor]:
            """Return the rows of the finished starts, and the starts that real calls dispute."""
            table = self._table(outcome, objective, goal, recorder)
            table = rows_of(table, as_tensor(outcome.status, len(x)) != RUNNING)
            if not (job.traced or job.compiles):
                return table, table["start"][:0]
            return verified(self.job.plain(), table, self._starts, first)

        def so_far(outcome: Outcome) -> Table:
            """Return the rows for a checkpoint. Their verdicts must not change the run's counts."""
            aside = job.objective(self._starts)
            aside.diagnostics.single = objective.diagnostics.single
            for name in COUNTERS:
                aside.counters.add(name, for_each(objective.counters.get(name), len(x)))
            with quietly(x):
                verdict = examine(method, aside, outcome, Origin(first.x, first.loss), goal)
                status = where(verdict.stepped, RUNNING, verdict.outcome.status)
                return judged(replace(verdict.outcome, status=status), aside)[0]

        def on_finished(outcomes: Collector[Outcome]) -> None:
            self._listen(outcomes.count, lambda: so_far(outcomes.collect()))

        with self._own_draws(self._starts), quietly(x):
            objective.count_start()
            state = State.at(first := objective.point(x), method)
            driver = Driver(method, objective, goal, on_finished=on_finished, on_point=recorder)
            outcome = driver.run(state)
            table, unverified = judged(outcome, objective)
        if not len(unverified):
            return table
        if 2 * len(unverified) > len(x):
            self.warnings.append(
                "the traced loss does not give the values of real calls where the starts end, so "
                "they have run again on real calls"
            )
        again, warnings = run_chunk(
            self.job.plain().part(unverified.numpy()), self._starts[unverified]
        )
        self.warnings += warnings
        return join([table, numbered(again, unverified)])

    def _goal(self, job: Job, x: Tensor) -> Goal | None:
        goal = job.goal(self._starts.shape[1:])
        return LastFailures(goal, x) if goal is not None and job.keeps_failures else goal

    def _own_draws(self, starts: Tensor) -> AbstractContextManager[None]:
        """Seed the draws that the study does not repeat by itself, such as a torch class's."""
        if self.job.batched and self.job.seeding is None:
            return nullcontext()
        seed = self.job.seed ^ int(digest({"starts": starts})[:15], 16)
        return all_seeded(seed, starts.device)

    def _table(
        self, outcome: Outcome, objective: Objective, goal: Goal | None, recorder: Recorder
    ) -> Table:
        if objective.diagnostics.exact is False:
            self.job.diagnostics.exact = False
        table = {**tabulate_outcome(outcome, objective), **recorder.columns(objective.maximize)}
        table[BATCHED] = torch.full_like(table["start"], len(table["start"]) > 1, dtype=torch.bool)
        return {**table, **goal.columns()} if isinstance(goal, LastFailures) else table
