"""Networks of the sizes that people train, on problems with a known solution.

The equations have their boundary conditions in the loss, and fixed points.
"""

import math
from itertools import pairwise

import torch
from torch import Tensor, nn

from experiments.networks.physics import F64, cole_hopf, tanh_network
from experiments.networks.pointwise import Pointwise, mesh, sobol, toward_the_shock


def _edges(low: float, count: int, closed: bool) -> Tensor:
    """Points on the left, right and lower edges of [−1, 1] × [low, 1], and on top if ``closed``."""
    x = torch.linspace(-1, 1, count // (4 if closed else 2), dtype=F64)
    y = torch.linspace(low, 1, count // 4, dtype=F64)
    levels = y[[0, -1]] if closed else y[:1]
    return torch.cat((torch.cartesian_prod(x, levels), torch.cartesian_prod(x[[0, -1]], y)))


class WithBoundary(Pointwise):
    """The mean squared residual, plus the mean squared error at the ``edge``."""

    edge: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.edge_values = self.solution(self.edge)

    def loss(self) -> Tensor:
        return super().loss() + (self.field(self.edge) - self.edge_values).square().mean()


class Reaction(WithBoundary):
    """``u_t = 5 u (1 − u)`` from a Gaussian bump, on [0, 2π] × [0, 1]."""

    sizes, rate = (2, 20, 20, 20, 1), 5.0
    points, edge, grid = (
        (unit + 1) * torch.tensor([math.pi, 0.5], dtype=F64)
        for unit in (sobol(10000), _edges(-1, 400, closed=False), mesh(-1, 256))
    )

    def solution(self, points: Tensor) -> Tensor:
        bump = (-8 * (points[:, 0] / math.pi - 1) ** 2).exp()
        grown = bump * (self.rate * points[:, 1]).exp()
        return grown / (grown + 1 - bump)

    def equation(self, points: Tensor, u: Tensor, slopes: Tensor, bends: list[Tensor]) -> Tensor:
        return (slopes[:, 1] - self.rate * u * (1 - u))[:, None]


class DeepBurgers(WithBoundary):
    """``u_t + u u_x = (0.01/π) u_xx`` from ``−sin πx``. Half the points crowd toward ``x = 0``."""

    sizes: tuple[int, ...] = (2, *[20] * 8, 1)
    curved, viscosity = (0,), 0.01 / math.pi
    points, edge, grid = toward_the_shock(sobol(10000)), _edges(0, 300, closed=False), mesh(0, 256)

    def solution(self, points: Tensor) -> Tensor:
        return cole_hopf(points, self.viscosity)

    def equation(self, points: Tensor, u: Tensor, slopes: Tensor, bends: list[Tensor]) -> Tensor:
        return (slopes[:, 1] + u * slopes[:, 0] - self.viscosity * bends[0])[:, None]


class WideBurgers(DeepBurgers):
    sizes = (2, *[64] * 4, 1)
    points, edge = toward_the_shock(sobol(4000)), _edges(0, 260, closed=False)


class WideHelmholtz(WithBoundary):
    """``Δu + u = q`` on [−1, 1]², with the solution ``sin πx sin 2πy``."""

    sizes: tuple[int, ...] = (2, *[100] * 5, 1)
    curved = (0, 1)
    points, edge, grid = sobol(8000), _edges(-1, 400, closed=True), mesh(-1, 101)

    def solution(self, points: Tensor) -> Tensor:
        return (math.pi * points[:, 0]).sin() * (2 * math.pi * points[:, 1]).sin()

    def equation(self, points: Tensor, u: Tensor, slopes: Tensor, bends: list[Tensor]) -> Tensor:
        return (bends[0] + bends[1] + u - (1 - 5 * math.pi**2) * self.solution(points))[:, None]


class HugeHelmholtz(WideHelmholtz):
    sizes = (2, *[260] * 4, 1)
    points, edge = sobol(600), _edges(-1, 100, closed=True)


class Supervised(nn.Module):
    """A regression. Calling it gives the predictions."""

    network: nn.Module
    inputs: Tensor
    targets: Tensor
    test_inputs: Tensor
    test_targets: Tensor
    batch_size = 500  # for the methods that take small batches

    def hold(self, dtype: torch.dtype, *data: Tensor) -> None:
        """Keep the data as buffers, so that they follow the module to another dtype."""
        for name, values in zip(
            ("inputs", "targets", "test_inputs", "test_targets"), data, strict=True
        ):
            self.register_buffer(name, values.to(dtype))

    def forward(self, inputs: Tensor) -> Tensor:
        return self.network(inputs)

    def loss(self, rows: Tensor | slice = slice(None)) -> Tensor:
        return nn.functional.mse_loss(self(self.inputs[rows]), self.targets[rows])

    @torch.no_grad()
    def error(self) -> float:
        """The relative L2 error."""
        return float((self(self.test_inputs) - self.test_targets).norm() / self.test_targets.norm())


class SixInputs(Supervised):
    """``sin(π x₁x₂) + x₅ cos(2x₃ + x₄) + x₆² exp(x₁x₃)`` on [−1, 1]⁶."""

    def __init__(self, count: int = 20000, width: int = 128) -> None:
        super().__init__()
        self.network = tanh_network(6, width, width, width, 1)
        draws = torch.Generator().manual_seed(0)
        x = 2 * torch.rand(count + 4000, 6, generator=draws, dtype=F64) - 1
        a, b, c, d, e, f = x.T
        y = ((math.pi * a * b).sin() + e * (2 * c + d).cos() + f * f * (a * c).exp())[:, None]
        self.hold(F64, x[:count], y[:count], x[count:], y[count:])


class _Sine(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return (30 * x).sin()


class Picture(Supervised):
    """scikit-image's cameraman at 128 × 128, by a SIREN in float32. The error is the fit's."""

    def __init__(self) -> None:
        from skimage.data import camera

        super().__init__()
        layers = [nn.Linear(a, b, dtype=torch.float32) for a, b in pairwise((2, 128, 128, 128, 1))]
        for layer in layers:  # as in V. Sitzmann and others, arXiv 2006.09661
            limit = 1 / 2 if layer is layers[0] else math.sqrt(6 / layer.in_features) / 30
            nn.init.uniform_(layer.weight, -limit, limit)
        self.network = nn.Sequential(*[m for layer in layers for m in (layer, _Sine())][:-1])
        grey = nn.functional.avg_pool2d(torch.tensor(camera())[None] / 127.5 - 1, 4).view(-1, 1)
        places = torch.cartesian_prod(*[torch.linspace(-1, 1, 128)] * 2)
        self.hold(torch.float32, places, grey, places, grey)


class Antiderivative(Supervised):
    """A DeepONet that maps a function at 50 places to its integral there, from 150 functions."""

    batch_size = 16  # functions

    def __init__(self) -> None:
        super().__init__()
        self.network, self.trunk = tanh_network(50, 40, 40), tanh_network(1, 40, 40)
        self.places: Tensor
        self.register_buffer("places", torch.linspace(0, 1, 50, dtype=F64)[:, None])
        waves = torch.arange(1, 9, dtype=F64)
        draws = torch.Generator().manual_seed(0)
        sizes = torch.randn(650, 8, generator=draws, dtype=F64) / waves
        angles = (waves - 0.5) * math.pi * self.places
        u, integral = sizes @ angles.cos().T, sizes @ (angles.sin() / ((waves - 0.5) * math.pi)).T
        self.hold(F64, u[:150], integral[:150], u[150:], integral[150:])

    def forward(self, inputs: Tensor) -> Tensor:
        return self.network(inputs) @ self.trunk(self.places).tanh().T
