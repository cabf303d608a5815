"""The statistics of success: a rate's interval, its cost, and the sign test of two methods."""

import math
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

# Two final losses count as equal within ATOL + RTOL |the better one|.
RTOL, ATOL = 1e-4, 1e-8


class Cost(NamedTuple):
    """The mean and median over the successes, and the total over all starts per success."""

    mean: float
    median: float
    per_success: float


class AtTarget(NamedTuple):
    """How a study would have fared with another ``target_loss``.

    ``success`` and ``n_eval`` have a row for each start, and ``cost`` is in evaluations.
    """

    success_rate: float
    interval: tuple[float, float]
    cost: Cost
    success: Tensor
    n_eval: Tensor

    @classmethod
    def of(cls, success: Tensor, n_eval: Tensor) -> "AtTarget":
        rate = int(success.sum()) / len(success)
        return cls(rate, wilson(rate, len(success)), cost_of(n_eval, success), success, n_eval)

    def __repr__(self) -> str:
        return f"AtTarget(success_rate={self.success_rate}, interval={self.interval}, {self.cost})"


class PairedTest(NamedTuple):
    """On how many starts the study ``first`` beat ``second``, lost to it, or tied with it.

    ``p_value`` is that of the exact two-sided sign test, in which ties do not count.
    """

    first: str
    second: str
    wins: int
    losses: int
    ties: int
    p_value: float

    def __str__(self) -> str:
        return (
            f"{self.first} beats {self.second} on {self.wins} starts, loses on {self.losses} and "
            f"ties on {self.ties}: p = {self.p_value:.2g}"
        )


def wilson(rate: float, count: int, confidence: float = 0.95) -> tuple[float, float]:
    """Return Wilson's score interval for a rate of success among ``count`` starts."""
    z = NormalDist().inv_cdf((1 + confidence) / 2)
    weight = z * z / count
    half = math.sqrt(weight * rate * (1 - rate) + weight * weight / 4)
    low, high = ((rate + weight / 2 + side) / (1 + weight) for side in (-half, half))
    return (low if rate > 0 else 0.0), (high if rate < 1 else 1.0)


def cost_of(counts: Tensor, success: Tensor) -> Cost:
    """Return the cost in ``counts``. Without a success it is NaN, NaN and infinity."""
    successes = counts[success].double()
    if not len(successes):
        return Cost(math.nan, math.nan, math.inf)
    per_success = float(counts.sum()) / len(successes)
    return Cost(float(successes.mean()), float(successes.quantile(0.5)), per_success)


def clearly_lower(a: Tensor, b: Tensor, atol: float) -> Tensor:
    """Return where the loss ``a`` is below ``b`` by more than the tolerance for equal losses."""
    return a + atol + RTOL * a.abs() < b


def sign_test(wins: int, losses: int) -> float:
    """Return ``min(1, 2 P(X ≤ min(wins, losses)))`` for ``X ~ Binomial(wins + losses, ½)``."""
    n = wins + losses
    k = torch.arange(min(wins, losses) + 1, dtype=torch.float64, device="cpu")
    log_binomials = math.lgamma(n + 1) - (k + 1).lgamma() - (n - k + 1).lgamma()
    return min(1.0, 2 * math.exp(float(log_binomials.logsumexp(0)) - n * math.log(2)))
