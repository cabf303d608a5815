"""A run with a fixed time, which is counted in calls of the task's closure."""

import math
from statistics import median
from time import process_time
from typing import Any

import torch
from torch import Tensor

from experiments.benchmarks.meter import Finished

Trace = list[tuple[float, float]]  # the time in closures, and the error then

_SPACING = 1.04  # the least ratio of the times of two readings of the error


def closure_seconds(problem: Any, seconds: float) -> float:
    """The median time of a forward and backward pass, from about ``seconds`` of them."""
    times: list[float] = []
    while len(times) < 4 or sum(times) < seconds:
        began = process_time()
        problem.loss().backward()
        times.append(process_time() - began)
    problem.zero_grad()
    return median(times[1:])


class Budget:
    """The clock is the processor's, starts at construction, and stands while the error is read.

    A run ends at the weights with the lowest loss, or on small batches at the last. It ends
    early once the error is below ``goal``.
    """

    def __init__(self, problem: Any, closures: float, unit: float, goal: float = 0.0) -> None:
        self.problem, self.params = problem, list(problem.parameters())
        self.trace: Trace = [(0.0, problem.error())]
        self._closures, self._unit, self._goal = closures, unit, goal
        self._least, self._best = math.inf, [p.detach().clone() for p in self.params]
        self._began = process_time()

    @property
    def used(self) -> float:
        """The share of the time that has passed."""
        return (process_time() - self._began) / self._unit / self._closures

    def closure(self, optimizer: torch.optim.Optimizer) -> Tensor:
        """The usual closure."""
        optimizer.zero_grad()
        loss = self.problem.loss()
        self.note(loss.item())
        loss.backward()
        return loss

    def note(self, loss: float | None = None) -> None:
        """The problem has this loss now. None stands for a step on a small batch."""
        if (used := self.used) >= 1 or self.trace[-1][1] < self._goal:
            raise Finished
        if loss is None or loss < self._least:
            paused, now = process_time(), used * self._closures
            self._least = math.inf if loss is None else loss
            self._best = [p.detach().clone() for p in self.params]
            if now >= max(_SPACING * self.trace[-1][0], 1):
                self.trace.append((now, self.problem.error()))
            self._began += process_time() - paused

    def finish(self) -> Trace:
        with torch.no_grad():
            for p, best in zip(self.params, self._best, strict=True):
                p.copy_(best)
        return [*self.trace, (self._closures, self.problem.error())]
