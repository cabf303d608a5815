"""Solve a damped oscillator, u'' + u' + 16.25 u = 0 with u(0) = 1 and u'(0) = −0.5."""

import torch
from torch import Tensor, nn

import torch_newtonopt as no

torch.manual_seed(0)
model = nn.Sequential(nn.Linear(1, 12), nn.Tanh(), nn.Linear(12, 12), nn.Tanh(), nn.Linear(12, 1))
model.double()
t = torch.linspace(0, 2, 80, dtype=torch.float64).unsqueeze(1).requires_grad_()
optimizer = no.Broyden(model.parameters(), max_iter=2000, target_loss=1e-8)


def derivative(u: Tensor) -> Tensor:
    return torch.autograd.grad(u.sum(), t, create_graph=True)[0]


def closure() -> Tensor:
    optimizer.zero_grad()
    u = model(t)
    speed = derivative(u)
    residual = derivative(speed) + speed + 16.25 * u
    loss = residual.square().mean() + (u[0, 0] - 1) ** 2 + (speed[0, 0] + 0.5) ** 2
    loss.backward()
    return loss


optimizer.step(closure)
print(optimizer.result)
print(f"largest error: {(model(t) - (-t / 2).exp() * (4 * t).cos()).abs().max().item():.1e}")
