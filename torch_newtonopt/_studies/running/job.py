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
from ..._closures.mistakes import is_undefined
from ..._closures.modes import CallerModes
from ..._loop.method import Method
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
from ..problems.traced import as_trace
from .torch_class import TorchClassMethod


@dataclass(frozen=True)
class Job:
    """All that a worker needs to run some starts, besides the starts themselves.

    Row ``i`` of ``each`` and of the bounds belongs to row ``i`` of the points that a method of this
    class is given. So take ``part(rows)`` of the job along with ``starts[rows]``.
    """

    problem: Problem
    method: Method | TorchClassMethod
    decay: float  # the weight decay
    seed: int
    default_dtype: torch.dtype  # the caller's, which a worker process does not inherit
    modes: CallerModes
    each: tuple[Tensor, ...] = ()  # data with one row for each of the job's starts
    batched: bool = True  # whether the starts run together, under vmap
    block: int | None = None  # the most starts in one call of vmap
    traced: bool = False  # whether vmap needs traces in place of the user's functions
    # Gives each call of the user's code the same random draws. It is None if the code makes none.
    seeding: Callable[[int, torch.device], AbstractContextManager[None]] | None = None
    keeps_failures: bool = False  # whether to record LastFailures, which a checkpoint stores
    diagnostics: Diagnostics = field(default_factory=Diagnostics)

    @property
    def compiles(self) -> bool:
        return isinstance(self.method, Method) and self.method.compile

    def private(self) -> "Job":
        """Return a copy that shares no module with other threads."""
        return replace(self, problem=self.problem.private())

    @property
    def box(self) -> Box | None:
        return self.method.box if isinstance(self.method, Method) else None

    def part(self, rows: Column | slice) -> "Job":
        """Return the job for the starts in ``rows``, with their data and their bounds."""
        method, each = self.method, tuple(rows_of_data(data, rows) for data in self.each)
        if isinstance(method, Method) and method.box is not None:
            method = replace(method, box=method.box.take(rows))
        return replace(self, method=method, each=each)

    def plain(self) -> "Job":
        """Return the job that calls the user's code itself, with no trace and no compiled code."""
        method = self.method
        method = replace(method, compile=False) if isinstance(method, Method) else method
        return replace(self, method=method, batched=self.batched and not self.traced, traced=False)

    def for_vmap(self, starts: Tensor) -> "Job":
        """Return the job with traces in place of its functions, if ``vmap`` needs them.

        It raises ``Untraceable`` if the loss cannot be traced.
        """
        if not self.traced:
            return self
        loss = as_trace(self.surrounded(self.problem.loss), starts, self.each)
        problem = replace(self.problem, loss=loss)
        if problem.success is not None:
            test = self.surrounded(problem.success)
            with suppress(Untraceable):
                test = as_trace(test, starts, self.each)
            problem = replace(problem, success=test)
        return replace(self, problem=problem, modes=replace(self.modes, autocast=None))

    @contextmanager
    def surround(self, device: torch.device) -> Iterator[None]:
        """Apply the caller's autocast and the study's seed, for one call of the user's code."""
        with self.seeding(self.seed, device) if self.seeding else nullcontext(), self.modes.cast():
            yield

    def surrounded(self, fn: Function) -> Function:
        """Return ``fn``, wrapped so that each call runs inside ``surround``."""

        def call(x: Tensor, *own: Tensor) -> Any:
            with self.surround(x.device):
                return fn(x, *own)

        return call if self.seeding or self.modes.autocast else fn

    def objective(self, starts: Tensor) -> Objective:
        """Return an uncompiled objective, for single evaluations and for a foreign optimizer."""
        plain = self._function_objective(starts, None)
        return self._in_blocks(within(self.box, plain), plain)

    def start(self, starts: Tensor, programs: Programs) -> tuple[Method, Objective]:
        """Return the method and the objective for one run from these starts."""
        assert isinstance(self.method, Method)
        method = self.method.for_run()
        plain = self._function_objective(starts, method.rule.reader)
        objective = method.wrap(plain, programs)
        return method, objective if method.rule.reader else self._in_blocks(objective, plain)

    def _in_blocks(self, objective: Objective, plain: FunctionObjective) -> Objective:
        return objective if self.block is None else InBlocks(objective, plain, self.block)

    def _function_objective(self, starts: Tensor, reader: TapeReader | None) -> FunctionObjective:
        """Return the innermost objective, which calls the loss and counts the calls.

        For a single start, a numerical error gives a NaN loss, which ends that start alone.
        """
        loss = self.surrounded(self.problem.loss)

        def loss_or_nan(x: Tensor, *own: Tensor) -> Tensor:
            try:
                return loss(x, *own)
            except Exception as error:
                if not (isinstance(error, ArithmeticError) or is_undefined(error)):
                    raise
                return x.new_tensor(math.nan)

        fn = loss_or_nan if len(starts) == 1 else loss
        # With a copy, each run checks its own second derivatives, unless they are known wrong.
        diagnostics = replace(self.diagnostics)
        settings = self.decay, self.method.limits.max_eval, diagnostics, self.method.maximize
        return FunctionObjective(fn, starts, *settings, self.each, reader)

    def goal(self, shape: torch.Size) -> Goal | None:
        """Return the success test for starts of this shape, or None if there is no test."""
        test = self.problem.success
        return None if test is None else goal_of(self.surrounded(test), shape)

    def losses(self, points: Tensor) -> Tensor:
        """Return the loss at each point, in the user's sign, evaluated one by one."""
        calls = replace(self.private(), batched=False)._objectives(points)
        values = [objective.signed(objective.evaluate(x)[0]) for objective, x in calls]
        return torch.tensor(values, dtype=torch.float64, device="cpu")

    def points(self, x: Tensor) -> Point:
        """Return the losses and gradients at ``x``, of shape ``[count, ...]``, as one ``Point``."""
        with quietly(x):
            found = [objective.point(part) for objective, part in self._objectives(x)]
        loss = np.concatenate([for_each(p.loss, len(p.x)) for p in found])
        grad_norm = np.concatenate([for_each(p.grad_norm, len(p.x)) for p in found])
        flat, grad = torch.cat([p.x for p in found]), torch.cat([p.grad for p in found])
        return Point(flat, loss, grad, grad_norm, single=found[0].single)

    def passes(self, x: Tensor) -> Tensor:
        """Return a CPU mask of the points ``x``, ``[count, ...]``, that pass the success test."""
        goal = self.goal(x.shape[1:])
        assert goal is not None
        calls = self._objectives(x)
        return torch.cat([as_tensor(goal(objective, part), len(part)) for objective, part in calls])

    def _objectives(self, x: Tensor) -> Iterator[tuple[Objective, Tensor]]:
        """Yield objectives with their flat points: one for all of ``x``, or one for each row."""
        groups = [slice(None)] if self.batched else [slice(i, i + 1) for i in range(len(x))]
        for rows in groups:
            yield self.part(rows).objective(x[rows]), x[rows].flatten(1)
