"""Seeded curve fits that are hard in different ways, each with its true minimiser."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

ACCURACY, SINGLE_ACCURACY = 1e-6, 1e-3  # the second for a loss in float32
Curve = Callable[[Tensor, Tensor], Tensor]


def exponentials(p: Tensor, t: Tensor) -> Tensor:
    """``Σ a exp(−k t)``, for pairs ``(a, k)``."""
    return (p[::2, None] * (-p[1::2, None] * t).exp()).sum(0)


def rational(p: Tensor, t: Tensor) -> Tensor:
    return (p[0] + p[1] * t) / (1 + p[2] * t)


def peak(p: Tensor, t: Tensor) -> Tensor:
    return p[0] * (-(((t - p[1]) / p[2]) ** 2)).exp() + p[3]


def saturation(p: Tensor, t: Tensor) -> Tensor:
    return p[0] * (1 - (-p[1] * t).exp())


def logistic(p: Tensor, t: Tensor) -> Tensor:
    return p[0] * (p[2] * t - p[1]).sigmoid()


def decay(p: Tensor, t: Tensor) -> Tensor:
    return p[0] * (-p[1] * t).exp() + p[2]


def distance(p: Tensor, points: Tensor) -> Tensor:
    """From the circle with the radius ``p[0]`` about ``p[1:]``."""
    return (points - p[1:]).square().sum(1).sqrt() - p[0]


class Shape(NamedTuple):
    curve: Curve
    parameters: Callable[[float, float], list[float]]  # for an amplitude and a time span


TWO = Shape(exponentials, lambda a, b: [a, 8 / b, a / 2, 1 / b])
THREE = Shape(exponentials, lambda a, b: [a, 6 / b, a / 2, 3 / b, a / 9, 1 / b])
CLOSE = Shape(exponentials, lambda a, b: [a, 3.3 / b, a / 2, 3 / b])
RATIONAL = Shape(rational, lambda a, b: [a, a / (2 * b), 3 / b])
PEAK = Shape(peak, lambda a, b: [a, b / 2, b / 6, a / 5])
SATURATION = Shape(saturation, lambda a, b: [a, 5 / b])
LOGISTIC = Shape(logistic, lambda a, b: [a, 4, 10 / b])
DECAY = Shape(decay, lambda a, b: [a, 5 / b, a / 4])
CIRCLE = Shape(distance, lambda a, b: [a, a, a])  # its points lie on half of it


class Family(NamedTuple):
    shapes: tuple[Shape, ...]  # the seeds take them in turn
    decades: float  # the amplitude and the span lie within this many powers of ten of 1
    distance: float  # each parameter starts within this factor of its value
    noise: float = 0.0  # as a share of the amplitude
    low: float = 1.0  # and the amplitude starts lower by this factor
    origin: tuple[float, ...] = ()  # is added to the points, and to the parameters after the first
    dtype: torch.dtype = torch.float64  # of the data


FAMILIES = {
    "exponential": Family((TWO,), 6, 1.5),
    "rational": Family((RATIONAL,), 6, 1.5),
    "peak": Family((PEAK,), 6, 1.5),
    "three exponentials": Family((THREE,), 2, 2),
    "noisy": Family((TWO, RATIONAL, PEAK, LOGISTIC), 2, 2, noise=0.01),
    "far": Family((TWO, RATIONAL, SATURATION, LOGISTIC), 2, 100),
    "redundant": Family((CLOSE,), 2, 2),
    # To make up for the amplitude, the rate grows until the curve no longer depends on it.
    "plateau": Family((SATURATION, LOGISTIC), 2, 4, low=200),
    "Unix times": Family((PEAK,), 1, 1.5, noise=0.01, origin=(1.7e9,)),
    "map circle": Family((CIRCLE,), 2, 1.5, noise=0.01, origin=(5e5, 5.4e6)),
    "tiny start": Family((DECAY, PEAK, SATURATION, LOGISTIC), 2, 1.25, low=1e10),
    "float32": Family((DECAY, RATIONAL, PEAK, LOGISTIC), 2, 1.5, noise=0.01, dtype=torch.float32),
}


@dataclass(frozen=True)
class Fit:
    curve: Curve
    residuals: Callable[[Tensor], Tensor]
    start: Tensor
    minimiser: Tensor
    offsets: Tensor  # the part of each parameter that is no size
    accuracy: float

    def loss(self, p: Tensor) -> Tensor:
        return self.residuals(p).square().sum()

    def solved(self, p: Tensor) -> bool:
        """Up to the order of a sum's terms and the sign of a peak's width."""
        if self.curve is exponentials:
            p = p.view(-1, 2)[p[1::2].argsort(descending=True)].flatten()
        elif self.curve is peak:
            p = torch.cat((p[:2], p[2:3].abs(), p[3:]))
        sizes, spacing = (
            (self.minimiser - self.offsets).abs(),
            torch.finfo(p.dtype).eps * self.offsets,
        )
        return bool(((p - self.minimiser).abs() <= self.accuracy * sizes + spacing).all())


def fit(name: str, seed: int) -> Fit:
    """A curve through 60 points."""
    family, random = FAMILIES[name], np.random.default_rng(seed)
    curve, parameters = family.shapes[seed % len(family.shapes)]
    while True:
        amplitude, span = 10 ** random.uniform(-family.decades, family.decades, 2)
        truth = torch.tensor(parameters(amplitude, span), dtype=torch.float64)
        if truth.log10().abs().max() <= 6:
            break
    t = torch.linspace(0, span, 60, dtype=torch.float64)
    if curve is distance:
        t = truth[1:] + amplitude * torch.stack(
            [f(t * np.pi / span) for f in (torch.cos, torch.sin)], 1
        )
    start = truth * torch.from_numpy(family.distance ** random.uniform(-1, 1, len(truth)))
    start[0] /= family.low
    y = curve(truth, t) + family.noise * amplitude * torch.from_numpy(random.normal(size=len(t)))
    offsets = torch.zeros_like(truth)
    offsets[1 : 1 + len(family.origin)] = origin = truth.new_tensor(family.origin)
    origin = origin if family.origin else truth.new_zeros(())
    t, y = (t + origin).to(family.dtype), y.to(family.dtype)

    def residuals(p: Tensor) -> Tensor:
        return curve(p, t) - y

    if family.noise:
        truth = _polished(lambda p: curve(p, t.double() - origin) - y, truth)
    accuracy = ACCURACY if family.dtype is torch.float64 else SINGLE_ACCURACY
    return Fit(curve, residuals, start + offsets, truth + offsets, offsets, accuracy)


def _polished(residuals: Callable[[Tensor], Tensor], p: Tensor) -> Tensor:
    """Noise moves the minimum a little, and plain Gauss–Newton steps from the truth find it."""
    for _ in range(30):
        scaled = torch.autograd.functional.jacobian(residuals, p, vectorize=True) * p
        p = p * (1 - torch.linalg.lstsq(scaled, residuals(p)).solution)
    return p
