"""An objective whose calls are compiled programs, for as long as real calls agree with them."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from .._tracing.agreement import Results
from .._tracing.compiled import Programs
from .base import Evaluation, Hessian, Objective, Wrapper
from .compiled_graph import CompiledGraph
from .plain import Called, PlainObjective
from .point import Point


class Compiled(Wrapper):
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
        programs.begin(plain, x, results := _real(plain, x))
        self._still_active()
        return _called(results)

    def _still_active(self) -> bool:
        if (cause := self.inner.needs_real_calls) is not None:
            self._programs.refuse(cause)
        return self._programs.active

    def _tape_is_needed(self) -> bool:
        reader, running = self.inner.reader, self._programs.operation_size is not None
        return running and reader is not None and reader.needs_tape(self)

    def has_shortcut(self, name: str) -> bool:
        return self._programs.offers(name)

    def by_shortcut(self, name: str, plain: Callable[..., Any], *given: Tensor) -> Any:
        return self._programs.other(name, self.inner, plain, *given)

    def hessian_shortcut(self, x: Tensor) -> Hessian | None:
        size = self._programs.operation_size
        return None if size is None else CompiledGraph(self.inner, self._programs, x, size)

    def confirmed(self, point: Point) -> Point | None:
        if not self._programs.unconfirmed:
            return point
        plain, x, stood_in = self.inner, point.x, self._programs.unconfirmed
        results = self._programs.confirm(plain, _real, x)
        if not self._still_active() or results is None:
            # The step is taken again, and needs the budget that went to another function.
            self.counters.counts["n_eval"] -= stood_in
            return None
        return plain.at(x, *plain.completed(x, *_called(results)))

    def without_shortcuts(self) -> Objective:
        return self.inner


def _real(plain: PlainObjective, x: Tensor) -> Results:
    loss, gradient = plain.call(x)
    assert isinstance(loss, float | Tensor)
    return loss, gradient()


def _called(results: Results) -> Called:
    loss, grad = results
    assert isinstance(grad, Tensor)
    return loss, lambda: grad
