"""The runs of one task of the benchmark on small batches: their timing, tuning and log.

Time is counted in training steps of fused AdamW. Each side is timed in turns with AdamW, and then
takes as many steps as fit into the task's time. So a drift of the machine's speed favours no side,
and every side's schedule can end exactly with its run.
"""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from statistics import median
from time import process_time
from typing import Any, NamedTuple

import torch

from experiments.benchmarks.batch_sides import ADAMW, TO_AN_END, Side, train
from experiments.networks.batched import BatchTask

_TURN = 20  # steps: a multiple of the periods at which SOAP and KroneckerAdam renew their bases
_OPENING_TURNS = 2  # these hold the work that a side does only at its start
_FIRST_RATE, _RATE_FACTOR = 5e-3, 2.0  # the grid of the peers' rates
_READINGS = 24  # of the error, evenly spaced over a run

Curve = list[tuple[float, float]]  # the share of the task's time that has passed, and the error


@dataclass(frozen=True)
class Task:
    """A problem and its time. ``settled`` marks those on which our defaults were chosen."""

    kind: type[BatchTask]
    adamw_steps: int
    settled: bool = False

    def build(self, seed: int) -> BatchTask:
        torch.manual_seed(seed)
        return self.kind()


class Cost(NamedTuple):
    """What a side's training steps cost, in steps of AdamW."""

    step: float
    opening: float  # what the first steps cost beyond that
    seconds: float  # of one step of AdamW

    def steps_in(self, adamw_steps: float) -> int:
        return max(int((adamw_steps - self.opening) / self.step), 1)


def _seconds_of_a_turn(run: Iterator[int]) -> float:
    began = process_time()
    for _ in islice(run, _TURN):
        pass
    return process_time() - began


def measure_cost(task: Task, side: Side, turns: int) -> Cost:
    """Time a side and AdamW in alternating turns, and return the median ratio."""
    steps, harmless_rate = _TURN * (turns + _OPENING_TURNS), 1e-4
    next(train(task.build(0), side, 1, harmless_rate))  # loads what a first call loads
    runs = [train(task.build(0), s, 100 * steps, harmless_rate) for s in (side, ADAMW)]
    times = [[_seconds_of_a_turn(run) for run in runs] for _ in range(turns + _OPENING_TURNS)]
    ratios = [own / adamw for own, adamw in times]
    step = median(ratios[_OPENING_TURNS:])
    opening = max(_TURN * sum(ratio - step for ratio in ratios[:_OPENING_TURNS]), 0)
    seconds = median(adamw for _, adamw in times) / _TURN
    return Cost(1, 0, seconds) if side is ADAMW else Cost(step, opening, seconds)


class Runs:
    """Gives the costs and the errors of one task, and keeps each in a file once it is known."""

    def __init__(self, task: Task, log: Path, seeds: range, turns: int) -> None:
        self.task, self._log, self._seeds, self._turns = task, log, seeds, turns
        self._known: dict[str, Any] = json.loads(log.read_text()) if log.exists() else {}

    def _keep(self, key: str, value: object) -> None:
        self._known[key] = value
        self._log.write_text(json.dumps(self._known))

    def cost(self, side: Side) -> Cost:
        if (key := f"{side.name}: cost") not in self._known:
            self._keep(key, measure_cost(self.task, side, self._turns))
        return Cost(*self._known[key])

    def _curve(self, side: Side, seed: int, rate: float, time: float = 1) -> Curve:
        """Return the errors of a run that has this share of the task's time."""
        key = f"{side.name}: seed {seed}, rate {rate:g}" + f", time {time:.2f}" * (time != 1)
        if key not in self._known:
            problem, cost, curve = self.task.build(seed), self.cost(side), []
            shares = [k / _READINGS for k in range(1, _READINGS + 1)] if time == 1 else [time]
            due = {cost.steps_in(share * self.task.adamw_steps): share for share in shares}
            try:
                for step in train(problem, side, max(due), rate):
                    if step in due:
                        error = problem.error()
                        curve.append((due[step], error if math.isfinite(error) else math.inf))
            except torch.linalg.LinAlgError:  # type: ignore[attr-defined]
                # SOAP ends so at a rate that is too high.
                curve.append((1, math.inf))
            self._keep(key, curve)
        return self._known[key]

    def best_rate(self, side: Side) -> float:
        """Return a rate whose whole run, from the first seed, beats those of both neighbours."""

        def error(power: int) -> float:
            return self._curve(side, self._seeds[0], _FIRST_RATE * _RATE_FACTOR**power)[-1][1]

        power, way = 0, 1 if error(1) < error(0) else -1
        while error(power + way) < error(power):
            power += way
        return _FIRST_RATE * _RATE_FACTOR**power

    def curves(self, side: Side) -> list[Curve]:
        """Return each start's errors over its run, at the side's best rate."""
        rate = self.best_rate(side) if side.tuned else 0.0
        return [self._curve(side, seed, rate) for seed in self._seeds]

    def error_in(self, time: float) -> float:
        """Return the median error of KroneckerAdam when it knows that it has this share of time."""
        return median(self._curve(TO_AN_END, seed, 0.0, time)[-1][1] for seed in self._seeds)
