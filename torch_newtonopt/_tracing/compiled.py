"""``compile=True``: programs stand in for the user's code, for as long as real calls agree.

The gradient's program leads. It is compiled once two calls at different points have given the same
trace, and held against a real call where each step begins and ends. The programs for curvature are
traced again whenever it is, so they read the same data.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from .._autograd.switches import twice_differentiable
from .._batch.records import take
from .._batch.rows import Column
from .._subclasses import as_plain
from .._warn import warn
from .agreement import Results, gaps
from .any_batch import SIZES, for_any_batch
from .compiler import has_code, machine_code
from .kinds import Untraceable, layout
from .program import Program
from .recorder import Recorder
from .trace import Trace


class Traceable(Protocol):
    """The user's code, with the tensors that it reads besides constants."""

    @property
    def parameters(self) -> Sequence[Tensor]: ...

    @property
    def each(self) -> Sequence[Tensor]: ...

    @property
    def batched(self) -> bool: ...

    def take(self, rows: Column) -> "Traceable": ...


# The plain way to some results, from an objective and tensors with one row for each start.
Plain = Callable[..., Results]

_MOST_CODES = 8  # for one function; more mean that its operations keep changing
# Compiling takes some 30 ms for each operation. Curvature has a plain way that costs no warning.
_MOST_OPERATIONS, _MOST_FOR_CURVATURE = 4000, 1200
_MOST_BRANCHES = 4  # traces in a row that took different branches
# Up to these powers of eps, a relative difference of the loss or the gradient passes for rounding.
_POWERS = (2 / 3, 1 / 2)
_NOISE_MARGIN = 8  # times a difference that has proved to be rounding
_LEAKS = (
    "its operations differ from call to call, as when it computes with .item() or NumPy, counts "
    "its calls or draws from a generator of its own"
)


@dataclass
class _Shortcut:
    """What is known of one function."""

    most_operations: int = _MOST_FOR_CURVATURE
    program: Program | None = None
    keys: set[str] = field(default_factory=set)  # of the traces that have been compiled
    refused: bool = False

    def adopt(self, trace: Trace, arguments: Sequence[Tensor], real: Results) -> None:
        if trace.key not in self.keys and len(self.keys) == _MOST_CODES:
            raise Untraceable(f"its shapes or operations have changed {_MOST_CODES} times")
        if len(trace.operations) > self.most_operations:
            raise Untraceable(f"it takes more than {self.most_operations} operations")
        program = Program(trace, machine_code(trace, arguments))
        if trace.key not in self.keys and not program.is_sound(arguments, real):
            raise Untraceable("its compiled form gives other values than a real call")
        self.keys.add(trace.key)
        self.program = program


class Programs:
    """The programs of one closure or function. It outlives a step, and is never stored."""

    def __init__(self, subject: str, report: Callable[[str], None] = warn) -> None:
        self._report = report
        self._subject, self._gradient = subject, _Shortcut(_MOST_OPERATIONS)
        self._others: dict[str, _Shortcut] = {}
        self._seen: list[tuple[Trace, Tensor]] = []  # in this step, and not yet compiled
        self._mismatch: tuple[Trace, list[float]] | None = None
        self._noise = [0.0, 0.0]  # differences of the loss and gradient that proved to be rounding
        self._fresh = False  # the program was traced in this step
        self.unconfirmed = 0  # the compiled evaluations since a real call last agreed

    @property
    def active(self) -> bool:
        return not self._gradient.refused

    @property
    def operation_size(self) -> float | None:
        """The mean size of the gradient's operations, while it has a program."""
        return None if (program := self._gradient.program) is None else program.trace.operation_size

    def refuse(self, cause: object) -> None:
        if self.active:
            self._gradient, self._others = _Shortcut(refused=True), {}
            self._report(
                f"the {self._subject} runs uncompiled despite compile=True, because {cause}"
            )

    def begin(self, objective: Traceable, x: Tensor, real: Results) -> None:
        """Hold the program against the first call of a step, which shows changed data or code."""
        self._seen, self._mismatch, self._fresh, self.unconfirmed = [], None, False, 0
        program = self._gradient.program
        if program is not None and not self._agrees(program, objective, x, real):
            self._forget()

    def gradient(self, objective: Traceable, plain: Plain, x: Tensor) -> Results:
        """The loss and the gradient, from the program if there is one for this point."""
        arguments = x, *objective.each
        if (program := self._gradient.program) and (results := program(*arguments)):
            self.unconfirmed += 1
            return results
        if program is not None and program.trace.batched:
            return plain(objective, x)
        results, trace = _traced(objective, plain, [x])
        try:
            self._consider(trace, arguments, results)
        except Untraceable as error:
            self.refuse(error)
        return results

    def _consider(
        self, trace: Trace | Untraceable | None, arguments: Sequence[Tensor], real: Results
    ) -> None:
        if isinstance(trace, Untraceable):
            raise trace
        if trace is None:
            return
        if self._mismatch is not None and trace.same_as(self._mismatch[0]):
            self._noise = self._mismatch[1]
        if not (trace.batched or trace.key in self._gradient.keys or has_code(trace)):
            self._seen = [seen for seen in self._seen if not seen[1].equal(arguments[0])]
            if not any(trace.same_as(other) for other, _ in self._seen):
                if len(self._seen) >= (_MOST_BRANCHES if trace.guarded else 1):
                    raise Untraceable(_LEAKS)
                self._seen.append((trace, arguments[0].clone()))
                return
        self._forget()
        self._gradient.adopt(trace, arguments, real)
        self._fresh, self._mismatch, self._seen = True, None, []

    def offers(self, name: str) -> bool:
        """Whether ``other`` may have a shortcut for the function of this name."""
        refused = self._others.setdefault(name, _Shortcut()).refused
        return self._gradient.program is not None and not refused

    def other(self, name: str, objective: Traceable, plain: Plain, *given: Tensor) -> Any:
        """The results of another function of the user's code, or None if it has no shortcut."""
        if not self.offers(name):
            return None
        shortcut, arguments = self._others[name], (*given, *objective.each)
        program = shortcut.program
        if program is not None and ((results := program(*arguments)) or program.trace.batched):
            return results
        results, trace = _traced(objective, plain, given)
        try:
            if isinstance(trace, Untraceable):
                raise trace
            if trace is not None:
                shortcut.adopt(trace, arguments, results)
        except Untraceable:
            shortcut.refused = True
        return results

    def confirm(self, objective: Traceable, plain: Plain, x: Tensor) -> Results | None:
        """The real results where a step ends. None means that it has followed another function."""
        program, self.unconfirmed = self._gradient.program, 0
        if program is None:
            return None
        if self._agrees(program, objective, x, real := plain(objective, x)):
            return real
        real, trace = _traced(objective, plain, [x])
        if isinstance(trace, Trace) and trace.same_as(program.trace):
            if program.is_sound([x, *objective.each], real):
                self._noise = self._noise if self._mismatch is None else self._mismatch[1]
                return real
        elif isinstance(trace, Trace) and program(x, *objective.each) is None:
            return real  # the point lies on another branch, so a real call has given it
        if self._fresh:
            self.refuse(
                "it does not give the values of its compiled form where the step ends, as when it "
                "branches on .item(). The step is taken again"
            )
        self._forget()
        return None

    def _agrees(self, program: Program, objective: Traceable, x: Tensor, real: Results) -> bool:
        """Whether it is too close to need a second look. That may yet show it to be rounding."""
        if program.trace.layouts[0] != layout(x) or (fast := program(x, *objective.each)) is None:
            return False
        found, eps = gaps(real, fast), torch.finfo(x.dtype).eps
        terms = zip(found, _POWERS, self._noise, strict=True)
        if all(gap <= eps**power * size + noise for (gap, size), power, noise in terms):
            return True
        self._mismatch = (
            program.trace,
            [_NOISE_MARGIN * gap if gap < torch.inf else 0.0 for gap, _ in found],
        )
        return False

    def _forget(self) -> None:
        for shortcut in (self._gradient, *self._others.values()):
            shortcut.program = None


def _traced(
    objective: Traceable, plain: Plain, given: Sequence[Tensor]
) -> tuple[Results, Trace | Untraceable | None]:
    """The results of a real call, with its trace or the reason why it has none.

    None stands for a point where the function is not defined, which says nothing about others.
    """
    if not objective.batched:
        return _recorded(objective, plain, given)
    results, traces = plain(objective, *given), []
    for size in SIZES:
        rows = np.arange(size) % len(given[0])
        trace = _recorded(objective.take(rows), plain, [take(tensor, rows) for tensor in given])[1]
        if not isinstance(trace, Trace):
            return results, trace
        traces.append(trace)
    try:
        return results, for_any_batch(*traces)
    except Untraceable as error:
        return results, error


def _recorded(
    objective: Traceable, plain: Plain, given: Sequence[Tensor]
) -> tuple[Results, Trace | Untraceable | None]:
    given = [tensor.clone(memory_format=torch.contiguous_format) for tensor in given]
    recorder = Recorder([*given, *objective.each], objective.parameters)
    with twice_differentiable():  # what the user has compiled is hidden from a recorder
        recorded = recorder.call(lambda: plain(objective, *given))
    results = [as_plain(result) for result in recorded]
    first = results[0]
    if first.isnan().all() if isinstance(first, Tensor) else math.isnan(first):
        return results, None
    try:
        return results, recorder.trace(recorded)
    except Untraceable as error:
        return results, error
