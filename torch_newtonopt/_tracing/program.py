"""A trace with its machine code, called like the function that it was recorded from."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._autograd.graph import probe_vector
from .._rounding import Results, gap_and_size, roughly_equal
from .compiler import Code
from .trace import Trace

# A move by 1% of each value leaves a minimum, where the gradient is all rounding. Values near zero
# move as if they had the least size.
_ASIDE, _LEAST_SIZE = 1e-2, 1e-3


class Program:
    def __init__(self, trace: Trace, code: Code) -> None:
        self.trace, self._code = trace, code
        self._floats = [place for place, is_float in enumerate(trace.floats) if is_float]

    def __call__(self, *arguments: Tensor) -> Results | None:
        """Return the results, or None if the user's code would branch otherwise or fail here."""
        return self._run(self._code, arguments)

    def _run(self, code: Code, arguments: Sequence[Tensor]) -> Results | None:
        trace = self.trace
        alone = trace.batched and len(arguments[0]) == 1
        if alone:  # the code for a batch needs at least two starts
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
        """Return whether the program gives ``real``, the results of the traced call.

        At a minimum the gradient may be all rounding, so that a direct comparison fails. Then the
        uncompiled trace must give the real results, and the machine code must give those of the
        uncompiled trace at a point a little way off.
        """
        fast, eps = self(*arguments), self.trace.eps
        if fast is None or any(gap == math.inf for gap, _ in map(gap_and_size, real, fast)):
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
