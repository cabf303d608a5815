"""The sides of the benchmark at real sizes. Each trains until its budget ends the run."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import torch
from pytorch_optimizer import SOAP
from torch import Tensor, nn

import torch_newtonopt as no
from experiments.benchmarks.budget import Budget
from experiments.benchmarks.meter import MANY
from experiments.benchmarks.residual_sides import tlm_trainer
from experiments.benchmarks.sides import unlimited_lbfgs
from experiments.networks.wide import Supervised, WithBoundary

_FIRST_RATE, _RATE_FACTOR = 3e-3, 3.0
_WARM_UP = 0.05  # the share of a schedule over which the rate rises
_LARGEST_DENSE = 10000  # weights: the limit of Broyden
_LARGEST_JACOBIAN = 4e7  # values, beyond which no budget here lasts for ten dense iterations


@dataclass(frozen=True)
class Side:
    name: str
    train: Callable[..., None]  # of a budget, and of a learning rate if it is tuned
    fits: Callable[[Any], bool] = lambda problem: True
    tuned: bool = False
    ours: bool = False


def size_of(problem: nn.Module) -> int:
    return sum(p.numel() for p in problem.parameters())


def _ours(kind: Any, budget: Budget) -> None:
    optimizer = kind(budget.params, max_iter=MANY)
    optimizer.step(partial(budget.closure, optimizer))


def _lbfgs(budget: Budget) -> None:
    optimizer = unlimited_lbfgs(budget.params, 100)
    optimizer.step(partial(budget.closure, optimizer))


def rate_share(done: float) -> float:
    """Return the share of the full rate once this share of a schedule is done."""
    return min(done / _WARM_UP, 1) * (1 + math.cos(math.pi * done)) / 2


def climb(badness: Callable[[float], float]) -> float:
    """Return the rate with the least ``badness``, by steps of a factor of three."""

    @cache
    def at(power: int) -> float:
        value = badness(_FIRST_RATE * _RATE_FACTOR**power)
        return math.inf if math.isnan(value) else value

    power, way = 0, 1 if at(1) < at(0) else -1
    while at(power + way) < at(power):
        power += way
    return _FIRST_RATE * _RATE_FACTOR**power


def _scheduled(make: Callable[..., Any], share: float, budget: Budget, rate: float) -> None:
    """A warm-up and a cosine decay, over a share of the time. Regressions take float32 batches."""
    problem, dtype = budget.problem, budget.params[0].dtype
    in_batches = isinstance(problem, Supervised)
    data = dict(problem.named_buffers())
    if in_batches:
        problem.float()
    optimizer = make(budget.params, rate)
    while (done := budget.used / share) < 1:
        optimizer.param_groups[0]["lr"] = rate * rate_share(done)
        if in_batches:
            optimizer.zero_grad()
            problem.loss(torch.randint(len(problem.inputs), (problem.batch_size,))).backward()
            budget.note()
        else:
            budget.closure(optimizer)
        optimizer.step()
    problem.to(dtype).load_state_dict(data, strict=False)


def _adam(params: list[Tensor], rate: float) -> Any:
    return torch.optim.Adam(params, rate, fused=True)


def soap(params: list[Tensor], rate: float) -> Any:
    return SOAP(params, rate, weight_decay=0.0, precondition_1d=True)


def _adam_then_lbfgs(budget: Budget, rate: float) -> None:
    _scheduled(_adam, 0.5, budget, rate)
    _lbfgs(budget)


class _Rows(nn.Module):
    """Both terms as one mean square. A row is a point, its two weights and its boundary value."""

    def __init__(self, problem: WithBoundary) -> None:
        super().__init__()
        self.problem, inside = problem, len(problem.points)
        points = torch.cat((problem.points, problem.edge))
        extra = points.new_zeros(len(points), 3)
        extra[:inside, 0] = math.sqrt(len(points) / inside)
        extra[inside:, 1] = math.sqrt(len(points) / len(problem.edge))
        extra[inside:, 2] = problem.edge_values
        self.rows = torch.cat((points, extra), dim=1)

    def forward(self, rows: Tensor) -> Tensor:
        points, (inside, edge, value) = rows[:, :2], rows[:, 2:, None].unbind(1)
        return inside * self.problem(points) + edge * (self.problem.field(points)[:, None] - value)


def _tlm(budget: Budget) -> None:
    model = _Rows(budget.problem)
    trainer, zeros = tlm_trainer(model), torch.zeros_like(model.rows[:, :1])
    for _ in range(MANY):
        budget.note(float(trainer.training_step(model.rows, zeros)[1]))


def _tlm_fits(problem: Any) -> bool:
    pointwise = isinstance(problem, WithBoundary)
    return pointwise and size_of(problem) * len(problem.points) <= _LARGEST_JACOBIAN


SIDES = [
    Side("LevenbergMarquardt", partial(_ours, no.LevenbergMarquardt), ours=True),
    Side("Broyden", partial(_ours, no.Broyden), lambda p: size_of(p) <= _LARGEST_DENSE, ours=True),
    Side("LBFGS", partial(_ours, no.LBFGS), ours=True),
    Side("torch LBFGS", _lbfgs),
    Side("Adam", partial(_scheduled, _adam, 1), lambda p: isinstance(p, Supervised), tuned=True),
    Side("Adam then LBFGS", _adam_then_lbfgs, tuned=True),
    Side("SOAP", partial(_scheduled, soap, 1), tuned=True),
    Side("torch-levenberg-marquardt", _tlm, _tlm_fits),
]
