"""``compile=True``: compiled programs replace the user's code, for as long as real calls agree.

The loss and gradient are compiled once two calls at different points have given the same trace.
That program is compared with a real call where each step begins and ends. Programs for curvature
exist only beside it, and are traced again whenever it is, so that they read the same data.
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
from .._rounding import COMPILED_POWERS, Results, gap_and_size, within_tolerance
from .._subclasses import as_plain
from .._warn import warn
from .any_batch import SIZES, for_any_batch
from .compiler import has_code, machine_code
from .kinds import Untraceable, layout
from .program import Program
from .recorder import Recorder
from .trace import Trace


class Traceable(Protocol):
    """The user's code, with the tensors that it reads besides constants."""

    parameters: Sequence[Tensor]  # the tensors that hold the pieces of the flat vector, if any
    each: Sequence[Tensor]  # the data that have a row for each start
    batched: bool

    def take(self, rows: Column) -> "Traceable": ...


# An uncompiled function of an objective and of tensors that have one row for each start.
Plain = Callable[..., Results]

_MOST_CODES = 8  # compilations of one function; more mean that its operations keep changing
# Compiling takes some 30 ms for each operation. Curvature falls back sooner, and silently.
_MOST_OPERATIONS, _MOST_FOR_CURVATURE = 4000, 1200
_MOST_BRANCHES = 4  # traces in a row that took different branches
_NOISE_MARGIN = 8  # a difference that has proved to be rounding is allowed this many times over
_UNCOMPILED = "runs uncompiled despite compile=True"
_UNREPEATABLE = (
    "its operations differ from call to call, as when it counts its calls or draws from a "
    "generator of its own"
)


@dataclass
class _CompiledFunction:
    """The state of compiling one function, such as the gradient or the Hessian."""

    most_operations: int = _MOST_FOR_CURVATURE
    program: Program | None = None
    keys: set[str] = field(default_factory=set)  # of the traces that have been compiled
    refused: bool = False

    def adopt(self, trace: Trace, arguments: Sequence[Tensor], real: Results) -> None:
        """Compile ``trace``, or raise ``Untraceable``. New code must reproduce ``real``."""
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
    """The compiled programs of one closure or function. They outlive a step, but are not stored.

    ``subject`` names the user's code in the message that ``report`` is given if it is not compiled.
    """

    def __init__(self, subject: str, report: Callable[[str], None] = warn) -> None:
        self._report = report
        self._subject, self._gradient = subject, _CompiledFunction(_MOST_OPERATIONS)
        self._others: dict[str, _CompiledFunction] = {}
        self._seen: list[tuple[Trace, Tensor]] = []  # in this step, and not yet compiled
        # A trace whose program was off, and the noise to allow if that proves to be rounding.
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
        """Give up compiling for good, and report the cause once."""
        if self.active:
            self._gradient, self._others = _CompiledFunction(refused=True), {}
            self._report(f"the {self._subject} {_UNCOMPILED}, because {cause}")

    def begin(self, objective: Traceable, x: Tensor, real: Results) -> None:
        """Drop the programs if a step's first real call disagrees, as after a change of data."""
        self._seen, self._mismatch, self._fresh, self.unconfirmed = [], None, False, 0
        program = self._gradient.program
        if program is not None and not self._agrees(program, objective, x, real):
            self._drop_programs()

    def gradient(self, objective: Traceable, plain: Plain, x: Tensor) -> Results:
        """Return the loss and the gradient from the program, or else from a traced real call."""
        arguments = x, *objective.each
        program = self._gradient.program
        if program is not None and (results := program(*arguments)):
            self.unconfirmed += 1
            return results
        if program is not None and program.trace.batched:
            return plain(objective, x)
        results, trace = _traced(objective, plain, [x])
        try:
            if isinstance(trace, Untraceable):
                raise trace
            if trace is not None:
                self._compile_or_keep(trace, arguments, results)
        except Untraceable as error:
            self.refuse(error)
        return results

    def _compile_or_keep(self, trace: Trace, arguments: Sequence[Tensor], real: Results) -> None:
        """Compile the gradient's trace if another point has given the same one, or else keep it.

        A trace that changes with the point holds numbers that left torch, which compiled code would
        take for constants. No second point is needed for a batch's trace, or one that has code.
        """
        if self._mismatch is not None and trace.same_as(self._mismatch[0]):
            self._noise = self._mismatch[1]
        if not (trace.batched or trace.key in self._gradient.keys or has_code(trace)):
            self._seen = [seen for seen in self._seen if not seen[1].equal(arguments[0])]
            if not any(trace.same_as(other) for other, _ in self._seen):
                if len(self._seen) >= (_MOST_BRANCHES if trace.guarded else 1):
                    raise Untraceable(_UNREPEATABLE)
                self._seen.append((trace, arguments[0].clone()))
                return
        self._drop_programs()
        self._gradient.adopt(trace, arguments, real)
        self._fresh, self._mismatch, self._seen = True, None, []

    def offers(self, name: str) -> bool:
        """Return whether ``other`` may have a program for the function of this name."""
        refused = self._others.setdefault(name, _CompiledFunction()).refused
        return self._gradient.program is not None and not refused

    def other(
        self,
        name: str,
        objective: Traceable,
        plain: Plain,
        *given: Tensor,
        may_call: Callable[[], bool] = lambda: True,
    ) -> Any:
        """Return ``plain(objective, *given)`` for a function other than the gradient, or None.

        The first call under a ``name`` is real, and is compiled for the later ones. None means that
        there is no program for these arguments, and that the caller must compute the results.
        ``may_call`` is asked before a real call.
        """
        if not self.offers(name):
            return None
        shortcut, arguments = self._others[name], (*given, *objective.each)
        program = shortcut.program
        if program is not None and ((results := program(*arguments)) or program.trace.batched):
            return results
        if not may_call():
            return None
        results, trace = _traced(objective, plain, given)
        shortcut.refused = isinstance(trace, Untraceable)
        try:
            if isinstance(trace, Trace):
                shortcut.adopt(trace, arguments, results)
        except Untraceable:
            shortcut.refused = True
        return results

    def confirm(self, objective: Traceable, plain: Plain, x: Tensor) -> Results | None:
        """Return the real results where a step ends, or None if the program is wrong or gone.

        It makes at most two real calls, and no more than compiled code has saved.
        """
        program, saved = self._gradient.program, self.unconfirmed
        self.unconfirmed = 0
        if program is None:
            return None
        if saved == 1:
            real, trace = _traced(objective, plain, [x])
        else:
            real, trace = plain(objective, x), None
        if self._agrees(program, objective, x, real):
            return real
        if saved != 1:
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
                "branches on how often it was called. The step is taken again"
            )
        self._drop_programs()
        return None

    def _agrees(self, program: Program, objective: Traceable, x: Tensor, real: Results) -> bool:
        """Return whether the program gives ``real`` closely enough to need no further check.

        If not, the gaps are kept. They count as noise from then on if a new trace proves the same.
        """
        if program.trace.layouts[0] != layout(x) or (fast := program(x, *objective.each)) is None:
            return False
        gaps, sizes = zip(*map(gap_and_size, real, fast), strict=True)
        tolerances = [torch.finfo(x.dtype).eps ** power for power in COMPILED_POWERS]
        if all(map(within_tolerance, gaps, sizes, tolerances, self._noise)):
            return True
        noise = [_NOISE_MARGIN * gap if gap < math.inf else 0.0 for gap in gaps]
        self._mismatch = program.trace, noise
        return False

    def _drop_programs(self) -> None:
        for shortcut in (self._gradient, *self._others.values()):
            shortcut.program = None


def _traced(
    objective: Traceable, plain: Plain, given: Sequence[Tensor]
) -> tuple[Results, Trace | Untraceable | None]:
    """Return the results of a real call, and its trace or the reason why it has none.

    The trace is None at a point where the function is undefined, which says nothing about others.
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
    """Do what ``_traced`` does, for exactly as many starts as are given."""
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
