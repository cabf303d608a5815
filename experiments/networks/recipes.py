"""The wave and Allen–Cahn with networks and points that suit them, for an error of 1e-5."""

import math

import torch
from torch import Tensor, nn

from experiments.networks.equations import PI, AllenCahn, Wave, xavier
from experiments.networks.physics import tanh_network


class Sine(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return x.sin()


class SineWave(Wave):
    """One layer of sines with large weights, each of which is a plane wave."""

    def __init__(self, hidden: tuple[int, ...] = (128,)) -> None:
        super().__init__(hidden)
        first = self.network[0]
        assert isinstance(first, nn.Linear)
        nn.init.normal_(first.weight, std=10)
        nn.init.uniform_(first.bias, -PI, PI)
        self.network[1] = Sine()


class ConstrainedAllenCahn(AllenCahn):
    """``u = u₀(x) + k(x, t) + t N(cos πx, sin πx, t)`` is periodic and starts from ``u₀``.

    As a periodic function, ``u₀`` has a kink ``2|d|`` at the distance ``d`` from ``x = ±1``, which
    no network resolves. ``k`` is what diffusion alone does to that kink.
    """

    _POOL = 4  # candidates for each point

    def __init__(self, hidden: tuple[int, ...] = (24, 24, 24, 24)) -> None:
        super().__init__()
        self.network = xavier(tanh_network(3, *hidden, 1))

    def u(self, points: Tensor) -> Tensor:
        x, t = points.unbind(1)
        width = (4e-4 * t + 1e-30).sqrt()
        z = (1 - x.abs()) / width
        kink = 2 * width * ((-z * z).exp() / math.sqrt(PI) - z * z.erfc())
        cosine = (PI * x).cos()
        return x * x * cosine + kink + t * super().u(torch.stack((cosine, (PI * x).sin(), t), 1))

    def residuals(self) -> list[Tensor]:
        return [self.equation()]

    def draw(self, count: int) -> None:
        """Draw points with chances in proportion to ``|r| + mean |r|``."""
        super().draw(self._POOL * count)
        sizes = self.equation().detach().abs()
        chosen = torch.multinomial(sizes + sizes.mean(), count)
        self.inside = self.inside.detach()[chosen].requires_grad_()
