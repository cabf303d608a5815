"""The wave and Allen–Cahn with networks and points that suit them, for an error of 1e-5."""

import torch
from torch import Tensor, nn

from experiments.networks.equations import PI, AllenCahn, Wave, xavier
from experiments.networks.physics import tanh_network


class Sine(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return x.sin()


class SineWave(Wave):
    """The first layer has sines and large weights, so the network oscillates from the start."""

    def __init__(self, hidden: tuple[int, ...] = (64, 32)) -> None:
        super().__init__(hidden)
        first = self.network[0]
        assert isinstance(first, nn.Linear)
        nn.init.normal_(first.weight, std=10)
        nn.init.uniform_(first.bias, -PI, PI)
        self.network[1] = Sine()


class PeriodicAllenCahn(AllenCahn):
    """The network sees ``(cos πx, sin πx, t)``, and points crowd where the residuals are large."""

    _POOL = 4  # candidates for each point

    def __init__(self, hidden: tuple[int, ...] = (24, 24, 24, 24)) -> None:
        super().__init__()
        self.network = xavier(tanh_network(3, *hidden, 1))

    def u(self, points: Tensor) -> Tensor:
        x, t = points.unbind(1)
        return super().u(torch.stack(((PI * x).cos(), (PI * x).sin(), t), 1))

    def residuals(self) -> list[Tensor]:
        return self.equation_and_start()

    def draw(self, count: int) -> None:
        super().draw(self._POOL * count)
        equation, start = self.residuals()
        self.inside = _by_residual(self.inside.detach(), equation, count).requires_grad_()
        self._along = _by_residual(self._along, start, count // 10)


def _by_residual(points: Tensor, residuals: Tensor, count: int) -> Tensor:
    """Return ``count`` points, drawn with chances in proportion to ``|r| + mean |r|``."""
    sizes = residuals.detach().abs()
    return points[torch.multinomial(sizes + sizes.mean(), count)]
