"""Burgers' equation, u_t + u u_x = (0.01/pi) u_xx from -sin(pi x), to high accuracy.

The network builds in the initial condition and the period, so the loss is the equation's residual
alone. The points are drawn again before each step, more of them where that residual is large.
"""

import argparse
import math
import time
from itertools import pairwise

import torch
from torch import Tensor, nn

import torch_newtonopt as no

VISCOSITY = 0.01 / math.pi
F64 = torch.float64

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seconds", type=float, default=180, help="of training (default: 180)")
parser.add_argument("--layers", type=int, nargs="+", default=[30, 30, 30, 30], help="their widths")
parser.add_argument("--points", type=int, default=6000)
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--picture", help="a PNG file for the solution and its error")
args = parser.parse_args()

torch.manual_seed(args.seed)
sizes = pairwise([3, *args.layers, 1])
network = nn.Sequential(*[m for a, b in sizes for m in (nn.Linear(a, b), nn.Tanh())][:-1]).double()


def solution(x: Tensor, t: Tensor) -> Tensor:
    sine, cosine = (math.pi * x).sin(), (math.pi * x).cos()
    return t * network(torch.stack((t, cosine, sine), dim=1))[:, 0] - sine


def residual(points: Tensor) -> Tensor:
    x, t = (column.clone().requires_grad_() for column in points.T)
    u = solution(x, t)
    u_x, u_t = torch.autograd.grad(u.sum(), (x, t), create_graph=True)
    (u_xx,) = torch.autograd.grad(u_x.sum(), x, create_graph=True)
    return u_t + u * u_x - VISCOSITY * u_xx


def draw(count: int) -> Tensor:
    """A pick from six times as many points, a quarter of which crowd toward the shock at x = 0."""
    x, t = torch.rand(2, 6 * count, dtype=F64)
    x = 2 * x - 1
    x[::4] = x[::4] ** 3
    candidates = torch.stack((x, t), dim=1)
    size = torch.cat([residual(part).detach().abs() for part in candidates.split(2000)])
    return candidates[torch.multinomial(size / size.mean() + 1, count)]


def cole_hopf(x: Tensor, t: Tensor) -> Tensor:
    """The true solution. A softmax holds weights that span forty orders of magnitude."""
    z = torch.linspace(-13, 13, 521, dtype=F64)
    angle = math.pi * (x[:, None] - (4 * VISCOSITY * t[:, None]).sqrt() * z)
    return -((-z * z - angle.cos() / (2 * math.pi * VISCOSITY)).softmax(1) * angle.sin()).sum(1)


def closure() -> Tensor:
    optimizer.zero_grad()
    loss = residual(points).square().mean()
    loss.backward()
    return loss


grid = torch.cartesian_prod(
    torch.linspace(-1, 1, 256, dtype=F64), torch.linspace(0, 1, 101, dtype=F64)
).T
truth = cole_hopf(*grid)
optimizer = no.LevenbergMarquardt(network.parameters(), max_iter=5)
seconds = 0.0
while seconds < args.seconds:
    began = time.perf_counter()
    points = draw(args.points)
    optimizer.step(closure)
    seconds += time.perf_counter() - began
    error = solution(*grid).detach() - truth
    relative = error.norm() / truth.norm()
    print(
        f"{seconds:7.1f} s   loss {closure().item():.2e}   relative error {relative:.2e}",
        flush=True,
    )
print(f"largest error: {error.abs().max():.2e}")

if args.picture:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    titles = "The network's solution", f"Its error (relative L2 norm {relative:.1e})"
    for axes, values, title in zip(
        figure.subplots(1, 2), (truth + error, error), titles, strict=True
    ):
        reach = float(values.abs().max())
        style = {
            "origin": "lower",
            "aspect": "auto",
            "cmap": "RdBu_r",
            "vmin": -reach,
            "vmax": reach,
        }
        figure.colorbar(axes.imshow(values.view(256, 101).numpy(), extent=(0, 1, -1, 1), **style))
        axes.set(title=title, xlabel="t", ylabel="x")
    figure.savefig(args.picture, dpi=110)
