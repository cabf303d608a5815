"""Thirty problems of Hock and Schittkowski, *Test Examples for Nonlinear Programming Codes* (1981).

Each has its standard start and its known least value. The functions take the variables one by one.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, cos, exp, log, sin

import torch_newtonopt as no

INF, PI, ROOT2 = math.inf, math.pi, math.sqrt(2)
Values = Callable[..., Sequence[Tensor]]


@dataclass(frozen=True)
class Problem:
    """Minimize ``f`` with ``equal = 0``, ``at_least = 0`` or more, and ``low ≤ x ≤ high``."""

    start: Sequence[float]
    least: float
    f: Callable[..., Tensor]
    equal: Values | None = None
    at_least: Values | None = None
    low: Any = -INF
    high: Any = INF

    @property
    def x0(self) -> Tensor:
        return torch.tensor(self.start, dtype=torch.float64)

    @property
    def bounds(self) -> tuple[Tensor, Tensor]:
        low, high = (torch.tensor(side, dtype=torch.float64) for side in (self.low, self.high))
        return low.expand_as(self.x0), high.expand_as(self.x0)

    def loss(self, x: Tensor) -> Tensor:
        return self.f(*x)

    def constraints(self, unit: float = 1.0) -> list[no.Constraint]:
        """Return the constraints, with their values multiplied by ``unit``."""

        def constraint(values: Values, high: float) -> no.Constraint:
            return no.Constraint(lambda x: unit * torch.stack(list(values(*x))), 0.0, high)

        kinds = (self.equal, 0.0), (self.at_least, INF)
        return [constraint(values, high) for values, high in kinds if values is not None]

    def is_solved_at(self, x: Tensor, tolerance: float = 1e-6) -> bool:
        """Return whether ``x`` is feasible and has the least value, both within ``tolerance``."""
        gap = abs(float(self.loss(x)) - self.least)
        return self.violation(x) <= tolerance and gap <= tolerance * max(1, abs(self.least))

    def violation(self, x: Tensor) -> float:
        excesses = [x - x.clamp(*self.bounds)]
        excesses += [c.g(x) - c.g(x).clamp(c.low, c.high) for c in self.constraints()]
        return float(torch.cat(excesses).abs().max())


def _rosenbrock(a: Tensor, b: Tensor) -> Tensor:
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


def _f100(*x: Tensor) -> Tensor:
    a, b, c, d, e, f, g = x
    first = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2
    return first + 10 * e**6 + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g


def _f113(*x: Tensor) -> Tensor:
    a, b, c, d, e, f, g, h, i, j = x
    first = a**2 + b**2 + a * b - 14 * a - 16 * b + (c - 10) ** 2 + 4 * (d - 5) ** 2 + (e - 3) ** 2
    second = 2 * (f - 1) ** 2 + 5 * g**2 + 7 * (h - 11) ** 2 + 2 * (i - 10) ** 2 + (j - 7) ** 2
    return first + second + 45


def _sphere_and_two_more(*x: Tensor) -> list[Tensor]:
    a, b, c, d, e = x
    return [a**2 + b**2 + c**2 + d**2 + e**2 - 10, b * c - 5 * d * e, a**3 + b**3 + 1]


PROBLEMS = {
    6: Problem([-1.2, 1], 0, lambda a, b: (1 - a) ** 2, lambda a, b: [10 * (b - a**2)]),
    7: Problem(
        [2, 2], -math.sqrt(3), lambda a, b: log(1 + a**2) - b,
        lambda a, b: [(1 + a**2) ** 2 + b**2 - 4],
    ),
    9: Problem(
        [0, 0], -0.5, lambda a, b: sin(PI * a / 12) * cos(PI * b / 16), lambda a, b: [4 * a - 3 * b]
    ),
    10: Problem(
        [-10, 10], -1, lambda a, b: a - b, at_least=lambda a, b: [-3 * a**2 + 2 * a * b - b**2 + 1]
    ),
    11: Problem(
        [4.9, 0.1], -8.498464223, lambda a, b: (a - 5) ** 2 + b**2 - 25,
        at_least=lambda a, b: [b - a**2],
    ),
    12: Problem(
        [0, 0], -30, lambda a, b: a**2 / 2 + b**2 - a * b - 7 * a - 7 * b,
        at_least=lambda a, b: [25 - 4 * a**2 - b**2],
    ),
    14: Problem(
        [2, 2], 9 - 2.875 * math.sqrt(7), lambda a, b: (a - 2) ** 2 + (b - 1) ** 2,
        lambda a, b: [a - 2 * b + 1], lambda a, b: [1 - a**2 / 4 - b**2],
    ),
    15: Problem(
        [-2, 1], 306.5, _rosenbrock, at_least=lambda a, b: [a * b - 1, a + b**2], high=[0.5, INF]
    ),
    18: Problem(
        [2, 2], 5, lambda a, b: 0.01 * a**2 + b**2,
        at_least=lambda a, b: [a * b - 25, a**2 + b**2 - 25], low=[2, 0], high=50,
    ),
    19: Problem(
        [20.1, 5.84], -6961.81388, lambda a, b: (a - 10) ** 3 + (b - 20) ** 3,
        at_least=lambda a, b: [
            (a - 5) ** 2 + (b - 5) ** 2 - 100, 82.81 - (b - 5) ** 2 - (a - 6) ** 2
        ],
        low=[13, 0], high=100,
    ),
    23: Problem(
        [3, 1], 2, lambda a, b: a**2 + b**2,
        at_least=lambda a, b: [a + b - 1, a**2 + b**2 - 1, 9 * a**2 + b**2 - 9, a**2 - b, b**2 - a],
        low=-50, high=50,
    ),
    26: Problem(
        [-2.6, 2, 2], 0, lambda a, b, c: (a - b) ** 2 + (b - c) ** 4,
        lambda a, b, c: [(1 + b**2) * a + c**4 - 3],
    ),
    27: Problem(
        [2, 2, 2], 0.04, lambda a, b, c: 0.01 * (a - 1) ** 2 + (b - a**2) ** 2,
        lambda a, b, c: [a + c**2 + 1],
    ),
    29: Problem(
        [1, 1, 1], -16 * ROOT2, lambda a, b, c: -a * b * c,
        at_least=lambda a, b, c: [48 - a**2 - 2 * b**2 - 4 * c**2],
    ),
    32: Problem(
        [0.1, 0.7, 0.2], 1, lambda a, b, c: (a + 3 * b + c) ** 2 + 4 * (a - b) ** 2,
        lambda a, b, c: [1 - a - b - c], lambda a, b, c: [6 * b + 4 * c - a**3 - 3], low=0,
    ),
    34: Problem(
        [0, 1.05, 2.9], -math.log(math.log(10)), lambda a, b, c: -a,
        at_least=lambda a, b, c: [b - exp(a), c - exp(b)], low=0, high=[100, 100, 10],
    ),
    37: Problem(
        [10, 10, 10], -3456, lambda a, b, c: -a * b * c,
        at_least=lambda a, b, c: [72 - a - 2 * b - 2 * c, a + 2 * b + 2 * c], low=0, high=42,
    ),
    39: Problem(
        [2, 2, 2, 2], -1, lambda a, b, c, d: -a,
        lambda a, b, c, d: [b - a**3 - c**2, a**2 - b - d**2],
    ),
    40: Problem(
        [0.8] * 4, -0.25, lambda a, b, c, d: -a * b * c * d,
        lambda a, b, c, d: [a**3 + b**2 - 1, a**2 * d - c, d**2 - b],
    ),
    43: Problem(
        [0] * 4, -44,
        lambda a, b, c, d: a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
        at_least=lambda a, b, c, d: [
            8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
            10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
            5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d,
        ],
    ),
    46: Problem(
        [ROOT2 / 2, 1.75, 0.5, 2, 2], 0,
        lambda a, b, c, d, e: (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6,
        lambda a, b, c, d, e: [a**2 * d + sin(d - e) - 1, b + c**4 * d**2 - 2],
    ),
    61: Problem(
        [0, 0, 0], -143.6461422,
        lambda a, b, c: 4 * a**2 + 2 * b**2 + 2 * c**2 - 33 * a + 16 * b - 24 * c,
        lambda a, b, c: [3 * a - 2 * b**2 - 7, 4 * a - c**2 - 11],
    ),
    64: Problem(
        [1, 1, 1], 6299.842428,
        lambda a, b, c: 5 * a + 50000 / a + 20 * b + 72000 / b + 10 * c + 144000 / c,
        at_least=lambda a, b, c: [1 - 4 / a - 32 / b - 120 / c], low=1e-5,
    ),
    71: Problem(
        [1, 5, 5, 1], 17.0140173, lambda a, b, c, d: a * d * (a + b + c) + c,
        lambda a, b, c, d: [a**2 + b**2 + c**2 + d**2 - 40],
        lambda a, b, c, d: [a * b * c * d - 25], low=1, high=5,
    ),
    74: Problem(
        [0] * 4, 5126.4981, lambda a, b, c, d: 3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3,
        lambda a, b, c, d: [
            1000 * sin(-c - 0.25) + 1000 * sin(-d - 0.25) + 894.8 - a,
            1000 * sin(c - 0.25) + 1000 * sin(c - d - 0.25) + 894.8 - b,
            1000 * sin(d - 0.25) + 1000 * sin(d - c - 0.25) + 1294.8,
        ],
        lambda a, b, c, d: [d - c + 0.55, c - d + 0.55],
        low=[0, 0, -0.55, -0.55], high=[1200, 1200, 0.55, 0.55],
    ),
    77: Problem(
        [2] * 5, 0.24150513,
        lambda a, b, c, d, e: (
            (a - 1) ** 2 + (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6
        ),
        lambda a, b, c, d, e: [a**2 * d + sin(d - e) - 2 * ROOT2, b + c**4 * d**2 - 8 - ROOT2],
    ),
    78: Problem(
        [-2, 1.5, 2, -1, -1], -2.91970041, lambda a, b, c, d, e: a * b * c * d * e,
        _sphere_and_two_more,
    ),
    100: Problem(
        [1, 2, 0, 4, 0, 1, 1], 680.6300573, _f100,
        at_least=lambda a, b, c, d, e, f, g: [
            127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
            282 - 7 * a - 3 * b - 10 * c**2 - d + e,
            196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
            -4 * a**2 - b**2 + 3 * a * b - 2 * c**2 - 5 * f + 11 * g,
        ],
    ),
    # The book's 7049.330923 is not quite the minimum.
    106: Problem(
        [5000, 5000, 5000, 200, 350, 150, 225, 425], 7049.248021, lambda *x: x[0] + x[1] + x[2],
        at_least=lambda a, b, c, d, e, f, g, h: [
            1 - 0.0025 * (d + f), 1 - 0.0025 * (e + g - d), 1 - 0.01 * (h - e),
            a * f - 833.33252 * d - 100 * a + 83333.333,
            b * g - 1250 * e - b * d + 1250 * d,
            c * h - 1250000 - c * e + 2500 * e,
        ],
        low=[100, 1000, 1000, 10, 10, 10, 10, 10], high=[10000] * 3 + [1000] * 5,
    ),
    113: Problem(
        [2, 3, 5, 5, 1, 2, 7, 3, 6, 10], 24.3062091, _f113,
        at_least=lambda a, b, c, d, e, f, g, h, i, j: [
            105 - 4 * a - 5 * b + 3 * g - 9 * h,
            -10 * a + 8 * b + 17 * g - 2 * h,
            8 * a - 2 * b - 5 * i + 2 * j + 12,
            -3 * (a - 2) ** 2 - 4 * (b - 3) ** 2 - 2 * c**2 + 7 * d + 120,
            -5 * a**2 - 8 * b - (c - 6) ** 2 + 2 * d + 40,
            -((a - 8) ** 2) / 2 - 2 * (b - 4) ** 2 - 3 * e**2 + f + 30,
            -(a**2) - 2 * (b - 2) ** 2 + 2 * a * b - 14 * e + 6 * f,
            3 * a - 6 * b - 12 * (i - 8) ** 2 + 7 * j,
        ],
    ),
}  # fmt: skip
