"""Least-squares problems with a known solution, whose residuals each belong to one point.

Other libraries need such residuals in a form that ``torch.func`` can take, so each problem has that
form beside the usual loss.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor, nn

from experiments.networks.physics import F64, cole_hopf, tanh_network

Field = Callable[[Tensor], Tensor]


def sobol(count: int) -> Tensor:
    """Points in [−1, 1]²."""
    return 2 * torch.quasirandom.SobolEngine(2, scramble=True, seed=0).draw(count, dtype=F64) - 1


def mesh(low: float, side: int) -> Tensor:
    """``side`` × 21 points in [−1, 1] × [low, 1]."""
    x, y = torch.linspace(-1, 1, side, dtype=F64), torch.linspace(low, 1, 21, dtype=F64)
    return torch.cartesian_prod(x, y)


class Pointwise(nn.Module, ABC):
    """A network with its problem. Calling it gives the residuals at some points."""

    sizes: tuple[int, ...]
    differential = True  # the equation holds derivatives
    curved: tuple[int, ...] = ()  # the axes along which the equation has a second derivative
    points: Tensor
    grid: Tensor  # where the error is measured, which training does not see

    def __init__(self) -> None:
        super().__init__()
        self.network = tanh_network(*self.sizes)
        self._truth = self.solution(self.grid)

    def field(self, points: Tensor) -> Tensor:
        return self.network(points)[:, 0]

    @abstractmethod
    def solution(self, points: Tensor) -> Tensor: ...

    @abstractmethod
    def equation(self, points: Tensor, u: Tensor, slopes: Tensor, bends: list[Tensor]) -> Tensor:
        """The residuals, from the field, its gradient and its second derivatives."""

    @torch.enable_grad()
    def loss(self) -> Tensor:
        """The mean square, as one usually writes it: with ``autograd.grad``."""
        points = self.points.detach().requires_grad_(self.differential)
        u = slopes = self.field(points)
        if self.differential:
            (slopes,) = torch.autograd.grad(u.sum(), points, create_graph=True)
        bends = [
            torch.autograd.grad(slopes[:, i].sum(), points, create_graph=True)[0][:, i]
            for i in self.curved
        ]
        return self.equation(self.points, u, slopes, bends).square().mean()

    def forward(self, points: Tensor) -> Tensor:
        if not self.differential:
            return self.equation(points, u := self.field(points), u, [])

        def gradient(at: Tensor) -> tuple[Tensor, Tensor]:
            u, pull = torch.func.vjp(self.field, at)[:2]
            return pull(torch.ones_like(u))[0], u

        slopes, pull, u = torch.func.vjp(gradient, points, has_aux=True)  # type: ignore[misc]
        units = torch.eye(2, dtype=F64)
        bends = [pull(units[i].expand_as(slopes))[0][:, i] for i in self.curved]
        return self.equation(points, u, slopes, bends)

    @torch.no_grad()
    def error(self) -> float:
        """The relative L2 error."""
        return float((self.field(self.grid) - self._truth).norm() / self._truth.norm())


class Regression(Pointwise):
    """``sin 3x cos 2y`` from 1000 points."""

    sizes, differential = (2, 20, 20, 1), False
    points, grid = sobol(1000), 0.95 * mesh(-1, 21)

    def solution(self, points: Tensor) -> Tensor:
        return (3 * points[:, 0]).sin() * (2 * points[:, 1]).cos()

    def equation(self, points: Tensor, u: Tensor, slopes: Tensor, bends: list[Tensor]) -> Tensor:
        return (u - self.solution(points))[:, None]


class Helmholtz(Pointwise):
    """``Δu + u = q`` on [−1, 1]², zero on the boundary, with the solution ``sin πx sin 2πy``."""

    sizes, curved = (2, 16, 16, 1), (0, 1)
    points, grid = sobol(600), mesh(-1, 41)

    def field(self, points: Tensor) -> Tensor:
        return (1 - points[:, 0] ** 2) * (1 - points[:, 1] ** 2) * super().field(points)

    def solution(self, points: Tensor) -> Tensor:
        return (math.pi * points[:, 0]).sin() * (2 * math.pi * points[:, 1]).sin()

    def equation(self, points: Tensor, u: Tensor, slopes: Tensor, bends: list[Tensor]) -> Tensor:
        return (bends[0] + bends[1] + u - (1 - 5 * math.pi**2) * self.solution(points))[:, None]


class InverseHeat(Pointwise):
    """Finds ``κ = 0.1`` in ``u_t = κ u_xx``, and ``u``, from readings at 400 points."""

    sizes, curved, true_diffusivity = (2, 16, 16, 1), (0,), 0.1
    points, grid = sobol(400), 0.95 * mesh(-1, 21)

    def __init__(self) -> None:
        super().__init__()
        self.diffusivity = nn.Parameter(torch.ones((), dtype=F64))

    def solution(self, points: Tensor) -> Tensor:
        decay = self.true_diffusivity * math.pi**2 * points[:, 1]
        return (math.pi * points[:, 0]).sin() * (-decay).exp()

    def equation(self, points: Tensor, u: Tensor, slopes: Tensor, bends: list[Tensor]) -> Tensor:
        heat = slopes[:, 1] - self.diffusivity * bends[0]
        return torch.stack((heat, u - self.solution(points)), dim=1)

    def error(self) -> float:
        """The larger of the errors of ``u`` and ``κ``."""
        return max(super().error(), abs(self.diffusivity.item() / self.true_diffusivity - 1))


def toward_the_shock(points: Tensor) -> Tensor:
    """From [−1, 1]² to [−1, 1] × [0, 1], with the second half crowded toward ``x = 0``."""
    x, t = points.T.clone()
    x[len(x) // 2 :] **= 5
    return torch.stack((x, (t + 1) / 2), dim=1)


class ViscousBurgers(Pointwise):
    """``u_t + u u_x = (0.01/π) u_xx`` from ``−sin πx``. Half the points crowd toward ``x = 0``."""

    sizes, curved, viscosity = (3, 16, 16, 16, 1), (0,), 0.01 / math.pi
    points, grid = toward_the_shock(sobol(2000)), mesh(0, 256)

    def field(self, points: Tensor) -> Tensor:
        angle, t = math.pi * points[:, 0], points[:, 1]
        return t * super().field(torch.stack((t, angle.cos(), angle.sin()), dim=1)) - angle.sin()

    def solution(self, points: Tensor) -> Tensor:
        return cole_hopf(points, self.viscosity)

    def equation(self, points: Tensor, u: Tensor, slopes: Tensor, bends: list[Tensor]) -> Tensor:
        return (slopes[:, 1] + u * slopes[:, 0] - self.viscosity * bends[0])[:, None]
