"""A trace with its machine code, called like the function that it was recorded from."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._autograd.graph import probe_vector
from .agreement import Results, gaps, roughly_equal
from .compiler import Code
from .trace import Trace

_ASIDE, _LEAST_SIZE = 1e-2, 1e-3  # a move by 1% of each value leaves a minimum's rounding behind


class Program:
    def __init__(self, trace: Trace, code: Code) -> None:
        self.trace, self._code = trace, code
        self._floats = [place for place, is_float in enumerate(trace.floats) if is_float]

    def __call__(self, *arguments: Tensor) -> Results | None:
        """None where the function would take another branch, or where an operation fails."""
        return self._run(self._code, arguments)

    def _run(self, code: Code, arguments: Sequence[Tensor]) -> Results | None:
        trace = self.trace
        alone = trace.batched and len(arguments[0]) == 1
        if alone:
            arguments = [torch.cat((argument, argument)) for argument in arguments]
        try:
            results: list[Any] = [*code(*map(Tensor.contiguous, arguments), *trace.captured)]
        except (ArithmeticError, IndexError, RuntimeError):  # the user's code may guard against it
            return None
        if trace.guarded and not results.pop():
            return None
        for place in self._floats:
            results[place] = results[place].item()
        return [result[:1] for result in results] if alone else results

    def is_sound(self, arguments: Sequence[Tensor], real: Results) -> bool:
        """Whether it gives the ``real`` results of the call that has this trace, up to rounding.

        At a minimum the gradient may be all rounding. Then the operations must give the real
        results, and the machine code those of the operations a little way off.
        """
        fast, eps = self(*arguments), self.trace.eps
        if fast is None or any(gap == math.inf for gap, _ in gaps(real, fast)):
            return False
        if roughly_equal(real, fast, eps):
            return True
        x, *rest = arguments
        aside = [x + _ASIDE * probe_vector(x) * (x.abs() + _LEAST_SIZE), *rest]
        here, there = (self._run(self.trace.replay, at) for at in (arguments, aside))
        fast = self(*aside)
        if here is None or not roughly_equal(real, here, eps, sized_as=there):
            return False
        return there is None or fast is None or roughly_equal(there, fast, eps)
