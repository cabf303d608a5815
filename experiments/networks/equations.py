"""Equations on which physics-informed networks are known to be slow or wrong.

All have soft conditions with unit weights, a plain tanh network with Xavier weights, random points
and float64. A point is ``(x, t)``, or ``(x, y)``.
"""

import math
from abc import ABC, abstractmethod
from functools import cache

import torch
from torch import Tensor, nn

from experiments.networks.physics import F64, cole_hopf, tanh_network

PI = math.pi


def slopes(u: Tensor, points: Tensor) -> tuple[Tensor, ...]:
    """Return the derivatives of ``u`` by the two coordinates."""
    return torch.autograd.grad(u.sum(), points, create_graph=True)[0].unbind(1)


def xavier(network: nn.Sequential) -> nn.Sequential:
    for parameter in network.parameters():
        (nn.init.xavier_normal_ if parameter.ndim == 2 else nn.init.zeros_)(parameter)
    return network


class HardEquation(nn.Module, ABC):
    """A network and its problem. ``draw`` gives it new points."""

    low, high = (0.0, 0.0), (1.0, 1.0)

    def __init__(self, hidden: tuple[int, ...] = (32, 32, 32)) -> None:
        super().__init__()
        self.network = xavier(tanh_network(2, *hidden, 1))
        self._low, self._high = (torch.tensor(end, dtype=F64) for end in (self.low, self.high))
        sides = zip(self.low, self.high, (257, 51), strict=True)
        self.grid = torch.cartesian_prod(*(torch.linspace(*side, dtype=F64) for side in sides))
        self.truth = self.solution(self.grid)

    def draw(self, count: int) -> None:
        """Draw ``count`` points inside, and a tenth as many for each edge."""
        unit = torch.rand(count + count // 10, 2, dtype=F64)
        points = self._low + (self._high - self._low) * unit
        self.inside, self._along = points[:count].requires_grad_(), points[count:]

    def edge(self, axis: int, *ends: int) -> Tensor:
        """Return the points on the lower (0) or upper (1) edge of an axis, or on both."""
        index = torch.tensor([axis])
        edges = [self._along.index_fill(1, index, (self.low, self.high)[e][axis]) for e in ends]
        return torch.cat(edges).requires_grad_()

    def u(self, points: Tensor) -> Tensor:
        return self.network(points)[:, 0]

    def misfit(self, points: Tensor) -> Tensor:
        """Return the residuals of a Dirichlet condition."""
        return self.u(points) - self.solution(points.detach())

    @abstractmethod
    def solution(self, points: Tensor) -> Tensor: ...

    @abstractmethod
    def residuals(self) -> list[Tensor]:
        """Return the residuals of the equation, and of each condition."""

    def loss(self) -> Tensor:
        return torch.stack([r.square().mean() for r in self.residuals()]).sum()

    @torch.no_grad()
    def error(self) -> float:
        """Return the relative L2 error on the grid."""
        return float((self.u(self.grid) - self.truth).norm() / self.truth.norm())


class Convection(HardEquation):
    """``u_t + 40 u_x = 0``, periodic on [0, 2π], from ``sin x``."""

    high, speed = (2 * PI, 1.0), 40

    def solution(self, points: Tensor) -> Tensor:
        return (points[:, 0] - self.speed * points[:, 1]).sin()

    def residuals(self) -> list[Tensor]:
        u_x, u_t = slopes(self.u(self.inside), self.inside)
        periodic = self.u(self.edge(0, 0)) - self.u(self.edge(0, 1))
        return [u_t + self.speed * u_x, self.misfit(self.edge(1, 0)), periodic]


class Wave(HardEquation):
    """``u_tt = 4 u_xx`` on the unit square, from ``sin πx + ½ sin 5πx`` at rest."""

    def solution(self, points: Tensor) -> Tensor:
        x, t = (PI * points).unbind(1)
        return x.sin() * (2 * t).cos() + 0.5 * (5 * x).sin() * (10 * t).cos()

    def residuals(self) -> list[Tensor]:
        u_x, u_t = slopes(self.u(self.inside), self.inside)
        wave = slopes(u_t, self.inside)[1] - 4 * slopes(u_x, self.inside)[0]
        initial = self.misfit(start := self.edge(1, 0))
        return [wave, initial, slopes(initial, start)[1], self.misfit(self.edge(0, 0, 1))]


@cache
def allen_cahn(cells: int = 4096, steps: int = 4000) -> Tensor:
    """Return the solution at 257 × 51 points, by Strang's splitting with exact steps.

    Diffusion is exact in Fourier space, and ``u' = 5u − 5u³`` has a closed form.
    """
    x, dt = torch.linspace(-1, 1, cells + 1, dtype=F64)[:-1], 1 / steps
    wave_numbers = PI * torch.arange(cells // 2 + 1, dtype=F64)
    diffusion, growth = (-1e-4 * wave_numbers**2 * dt).exp(), math.exp(-5 * dt)

    def react(u: Tensor) -> Tensor:  # over half a step
        return u / (growth + (1 - growth) * u * u).sqrt()

    frames = [u := x * x * (PI * x).cos()]
    for step in range(1, steps + 1):
        u = react(torch.fft.irfft(diffusion * torch.fft.rfft(react(u))))
        if step % (steps // 50) == 0:
            frames.append(u)
    table = torch.stack(frames, 1)[:: cells // 256]
    return torch.cat((table, table[:1])).flatten()


class AllenCahn(HardEquation):
    """``u_t = 1e-4 u_xx − 5u³ + 5u``, periodic on [−1, 1], from ``x² cos πx``."""

    low = (-1.0, 0.0)

    def solution(self, points: Tensor) -> Tensor:
        assert points is self.grid
        return allen_cahn()

    def equation(self) -> Tensor:
        u_x, u_t = slopes(u := self.u(self.inside), self.inside)
        return u_t - 1e-4 * slopes(u_x, self.inside)[0] + 5 * u**3 - 5 * u

    def residuals(self) -> list[Tensor]:
        x = (start := self.edge(1, 0)).detach()[:, 0]
        left, right = self.edge(0, 0), self.edge(0, 1)
        jump = self.u(left) - self.u(right)
        kink = slopes(jump, left)[0] + slopes(jump, right)[0]
        return [self.equation(), self.u(start) - x * x * (PI * x).cos(), jump, kink]


class Elliptic(HardEquation):
    """``Δu + shift · u = q``, with ``u = Σ a sin(kπx) sin(lπy)``, which is zero on the boundary."""

    shift: float
    modes: tuple[tuple[float, int, int], ...]  # (a, k, l)

    def _waves(self, points: Tensor) -> list[Tensor]:
        x, y = (PI * points.detach()).unbind(1)
        return [a * (k * x).sin() * (m * y).sin() for a, k, m in self.modes]

    def solution(self, points: Tensor) -> Tensor:
        return torch.stack(self._waves(points)).sum(0)

    def residuals(self) -> list[Tensor]:
        u_x, u_y = slopes(u := self.u(self.inside), self.inside)
        equation = slopes(u_x, self.inside)[0] + slopes(u_y, self.inside)[1] + self.shift * u
        for (_, k, m), wave in zip(self.modes, self._waves(self.inside), strict=True):
            equation = equation - (self.shift - PI**2 * (k * k + m * m)) * wave
        return [equation, self.u(torch.cat((self.edge(0, 0, 1), self.edge(1, 0, 1))))]


class TwoModePoisson(Elliptic):
    """Poisson's equation on the unit square, for ``sin πx sin πy + 0.1 sin 8πx sin 8πy``."""

    shift, modes = 0.0, ((1.0, 1, 1), (0.1, 8, 8))


class Helmholtz(Elliptic):
    """``Δu + u = q`` on [−1, 1]², for ``sin πx sin 4πy``."""

    low, shift, modes = (-1.0, -1.0), 1.0, ((1.0, 1, 4),)


class Burgers(HardEquation):
    """``u_t + u u_x = (0.01/π) u_xx`` on [−1, 1], from ``−sin πx``."""

    low, viscosity = (-1.0, 0.0), 0.01 / PI

    def draw(self, count: int) -> None:
        """Crowd half of the points toward the shock at ``x = 0``."""
        super().draw(count)
        self.inside.detach()[count // 2 :, 0] **= 5

    def solution(self, points: Tensor) -> Tensor:
        return cole_hopf(points, self.viscosity)

    def residuals(self) -> list[Tensor]:
        u_x, u_t = slopes(u := self.u(self.inside), self.inside)
        equation = u_t + u * u_x - self.viscosity * slopes(u_x, self.inside)[0]
        edge = torch.cat((self.edge(1, 0), self.edge(0, 0, 1)))
        return [equation, self.u(edge) + (PI * edge.detach()[:, 0]).sin()]


class NoisyInverse(HardEquation):
    """Finds ``u``, and ``κ = 0.1`` in ``u_t = κ u_xx``, from 200 readings with 5% of noise."""

    low, true_diffusivity = (-1.0, 0.0), 0.1

    def __init__(self, hidden: tuple[int, ...] = (32, 32, 32)) -> None:
        super().__init__(hidden)
        self.diffusivity = nn.Parameter(torch.ones((), dtype=F64))
        self.draw(200)
        self.places = self.inside.detach()
        exact = self.solution(self.places)
        self.readings = exact + 0.05 * exact.std() * torch.randn_like(exact)

    def solution(self, points: Tensor) -> Tensor:
        x, t = points.unbind(1)
        return (PI * x).sin() * (-self.true_diffusivity * PI**2 * t).exp()

    def residuals(self) -> list[Tensor]:
        u_x, u_t = slopes(self.u(self.inside), self.inside)
        heat = u_t - self.diffusivity * slopes(u_x, self.inside)[0]
        return [heat, self.u(self.places) - self.readings]

    def error(self) -> float:
        """Return the larger of the errors of ``u`` and ``κ``."""
        return max(super().error(), abs(self.diffusivity.item() / self.true_diffusivity - 1))
