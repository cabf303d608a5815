"""An objective whose calls are compiled programs, for as long as real calls agree with them."""

import copy
from collections.abc import Callable
from typing import Any

from torch import Tensor

from .._rounding import Results
from .._tracing.compiled import Programs
from .base import Evaluation, Objective, Wrapper
from .compiled_graph import CompiledGraph
from .plain import Called, PlainObjective


class Compiled(Wrapper):
    """Replaces real calls of ``inner`` by compiled programs. The first of a step is always real."""

    inner: PlainObjective

    def __init__(self, inner: PlainObjective, programs: Programs) -> None:
        super().__init__(inner)
        self._programs = programs

    def evaluate(self, x: Tensor) -> Evaluation:
        return self.inner.evaluate(x, self._call)

    def _call(self, x: Tensor) -> Called:
        plain, programs = self.inner, self._programs
        if not self._still_active() or (plain.begun and self._tape_is_needed()):
            return plain.call(x)
        if plain.begun:
            return _called(programs.gradient(plain, _real, x))
        results = _real(plain, x)
        programs.begin(plain, x, results)
        self._still_active()
        return _called(results)

    def _still_active(self) -> bool:
        if (cause := self.inner.reason_for_real_calls) is not None:
            self._programs.refuse(cause)
        return self._programs.active

    def _tape_is_needed(self) -> bool:
        """Return whether the rule needs this call's autograd graph, which compiled code lacks."""
        reader, running = self.inner.reader, self._programs.operation_size is not None
        return running and reader is not None and reader.needs_tape(self)

    def offers(self, name: str) -> bool:
        """Return whether ``run`` may have compiled code for the function of this name."""
        return self._programs.offers(name)

    def run(self, name: str, plain: Callable[..., Any], *given: Tensor) -> Any:
        """Return ``plain(objective, *given)`` from compiled code, or None if there is none.

        The caller has counted one evaluation, which covers a real call that records the program.
        """
        return self._programs.other(name, self.inner, plain, *given)

    def run_uncounted(self, name: str, plain: Callable[..., Any], *given: Tensor) -> Any:
        """Do what ``run`` does, for a caller that has counted no evaluation.

        Compiled code is free. A real call is counted here, and is not made beyond ``max_eval``.
        """
        return self._programs.other(name, self.inner, plain, *given, may_call=self.count_call)

    def hessian(self, x: Tensor) -> CompiledGraph | None:
        """Return what can stand in for ``record(x)``, or None if the gradient is not compiled."""
        size = self._programs.operation_size
        return None if size is None else CompiledGraph(self.inner, self._programs, x, size)

    @property
    def unconfirmed(self) -> bool:
        """Whether compiled code has stood in for a call since a real call last agreed with it."""
        return bool(self._programs.unconfirmed)

    def confirm(self, x: Tensor) -> Evaluation | None:
        """Evaluate ``x`` by a real call. Return None if the compiled code was another function."""
        plain, stood_in = self.inner, self._programs.unconfirmed
        calls = 0

        def real(objective: PlainObjective, x: Tensor) -> Results:
            nonlocal calls
            calls += 1
            return _real(objective, x)

        results = self._programs.confirm(plain, real, x)
        if not self._still_active() or results is None:
            # The step is taken again, and needs the budget that went to another function.
            self.counters.counts["n_eval"] -= stood_in - calls
            return None
        return plain.add_sign_and_decay(x, _called(results))


def compiled_part(objective: Objective) -> Compiled | None:
    """Return the ``Compiled`` wrapper within an objective, or None if it has none."""
    while isinstance(objective, Wrapper) and not isinstance(objective, Compiled):
        objective = objective.inner
    return objective if isinstance(objective, Compiled) else None


def uncompiled(objective: Objective) -> Objective:
    """Return the same objective without its ``Compiled`` wrapper, so that every call is real."""
    if isinstance(objective, Compiled):
        return objective.inner
    if not isinstance(objective, Wrapper):
        return objective
    view = copy.copy(objective)
    view.inner = uncompiled(objective.inner)
    return view


def _real(plain: PlainObjective, x: Tensor) -> Results:
    """Return the loss and the gradient of a real call, in the form that is traced."""
    loss, gradient = plain.call(x)
    assert isinstance(loss, float | Tensor)
    return loss, gradient()


def _called(results: Results) -> Called:
    """Turn a program's loss and gradient into the form that ``PlainObjective.call`` returns."""
    loss, grad = results
    assert isinstance(grad, Tensor)
    return loss, lambda: grad
