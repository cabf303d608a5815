"""A study's problem and method, with the conditions under which the user's code is called."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._batch.expanded import rows_of_data
from ..._batch.rows import Column, as_tensor, for_each, quietly
from ..._closures.diagnostics import Diagnostics
from ..._closures.modes import CallerModes
from ..._loop.iteration import Method
from ..._loop.stopping import Goal
from ..._objectives.base import Objective
from ..._objectives.blocks import InBlocks
from ..._objectives.bounded import within
from ..._objectives.domains import Box
from ..._objectives.function import FunctionObjective
from ..._objectives.plain import TapeReader
from ..._objectives.point import Point
from ..._tracing.compiled import Programs
from ..._tracing.kinds import Untraceable
from ..problems.problem import Function, Problem, goal_of
from ..problems.traced import flattened
from .torch_class import TorchClassMethod


@dataclass(frozen=True)
class Job:
    """All that a worker needs, besides its starts."""

    problem: Problem
    method: Method | TorchClassMethod
    decay: float
    seed: int
    default_dtype: torch.dtype
    modes: CallerModes
    each: tuple[Tensor, ...] = ()  # with a row for each of the starts that its methods are given
    batched: bool = True
    block: int | None = None  # the starts in one call of vmap
    traced: bool = False  # vmap can run only the traces of its functions
    # What gives each call of the user's code the same random draws, if it may make any.
    seeding: Callable[[int, torch.device], AbstractContextManager[None]] | None = None
    keeps_failures: bool = False  # for a checkpoint
    diagnostics: Diagnostics = field(default_factory=Diagnostics)

    @property
    def compiles(self) -> bool:
        return isinstance(self.method, Method) and self.method.compile

    def private(self) -> "Job":
        """A copy that shares no module with other threads."""
        return replace(self, problem=self.problem.private())

    @property
    def box(self) -> Box | None:
        return self.method.box if isinstance(self.method, Method) else None

    def part(self, rows: Column | slice) -> "Job":
        """The job of some of its starts."""
        job = self
        if isinstance(self.method, Method) and (box := self.method.box) is not None:
            job = replace(job, method=replace(self.method, box=box.take(rows)))
        return replace(job, each=tuple(rows_of_data(data, rows) for data in self.each))

    def plain(self) -> "Job":
        """The job with real calls alone."""
        method = self.method
        method = replace(method, compile=False) if isinstance(method, Method) else method
        return replace(self, method=method, batched=self.batched and not self.traced, traced=False)

    def for_vmap(self, starts: Tensor) -> "Job":
        """The job that runs on a batch. It raises ``Untraceable`` if the loss has no trace."""
        if not self.traced:
            return self
        loss = flattened(self.surrounded(self.problem.loss), starts, self.each)
        problem = replace(self.problem, loss=loss)
        if problem.success is not None:
            test = self.surrounded(problem.success)
            with suppress(Untraceable):
                test = flattened(test, starts, self.each)
            problem = replace(problem, success=test)
        return replace(self, problem=problem, modes=replace(self.modes, autocast=None))

    @contextmanager
    def surround(self, device: torch.device) -> Iterator[None]:
        """The caller's autocast and the study's draws, for one call of the user's code."""
        with self.seeding(self.seed, device) if self.seeding else nullcontext(), self.modes.cast():
            yield

    def surrounded(self, fn: Function) -> Function:
        def call(x: Tensor, *own: Tensor) -> Any:
            with self.surround(x.device):
                return fn(x, *own)

        return call if self.seeding or self.modes.autocast else fn

    def objective(self, starts: Tensor) -> Objective:
        """One of real calls, for trying the user's code and for another library's optimizer."""
        return self._in_blocks(within(self.box, plain := self._plain(starts, None)), plain)

    def start(self, starts: Tensor, programs: Programs) -> tuple[Method, Objective]:
        """The method and the objective of one run from these starts."""
        assert isinstance(self.method, Method)
        reader = (method := self.method.for_run()).rule.reader
        objective = method.wrap(plain := self._plain(starts, reader), programs)
        return method, objective if reader else self._in_blocks(objective, plain)

    def _in_blocks(self, objective: Objective, plain: FunctionObjective) -> Objective:
        return objective if self.block is None else InBlocks(objective, plain, self.block)

    def _plain(self, starts: Tensor, reader: TapeReader | None) -> FunctionObjective:
        loss = self.surrounded(self.problem.loss)

        def loss_or_nan(x: Tensor, *own: Tensor) -> Tensor:
            try:
                return loss(x, *own)
            except (ArithmeticError, torch.linalg.LinAlgError):  # type: ignore[attr-defined]
                return x.new_tensor(math.nan)

        fn, method = loss_or_nan if len(starts) == 1 else loss, self.method
        # Every start checks its own first curvature, unless one has been refuted already.
        diagnostics = replace(self.diagnostics)
        settings = self.decay, method.limits.max_eval, diagnostics, method.maximize
        return FunctionObjective(fn, starts, *settings, self.each, reader)

    def goal(self, shape: torch.Size) -> Goal | None:
        test = self.problem.success
        return None if test is None else goal_of(self.surrounded(test), shape)

    def losses(self, points: Tensor) -> Tensor:
        """The loss at each point, one at a time, in the user's sign."""
        calls = replace(self.private(), batched=False)._calls(points)
        values = [objective.signed(objective.evaluate(x)[0]) for objective, x in calls]
        return torch.tensor(values, dtype=torch.float64, device="cpu")

    def points(self, x: Tensor) -> Point:
        """The objective at points that are shaped as starts, with a column for each number."""
        with quietly(x):
            found = [objective.point(part) for objective, part in self._calls(x)]
        loss = np.concatenate([for_each(p.loss, len(p.x)) for p in found])
        grad_norm = np.concatenate([for_each(p.grad_norm, len(p.x)) for p in found])
        flat, grad = torch.cat([p.x for p in found]), torch.cat([p.grad for p in found])
        return Point(flat, loss, grad, grad_norm, single=found[0].single)

    def passes(self, x: Tensor) -> Tensor:
        """Whether each of these points, shaped as starts, passes the test, on the CPU."""
        goal = self.goal(x.shape[1:])
        assert goal is not None
        verdicts = [
            as_tensor(goal(objective, part), len(part)) for objective, part in self._calls(x)
        ]
        return torch.cat(verdicts)

    def _calls(self, x: Tensor) -> Iterator[tuple[Objective, Tensor]]:
        for rows in [slice(None)] if self.batched else (slice(i, i + 1) for i in range(len(x))):
            yield self.part(rows).objective(x[rows]), x[rows].flatten(1)
