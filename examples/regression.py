"""Fit a small network to a curve, with the closure that ``torch.optim.LBFGS`` takes."""

import torch
from torch import Tensor, nn

import torch_newtonopt as no

torch.manual_seed(0)
x = torch.linspace(-1, 1, 200, dtype=torch.float64).unsqueeze(1)
y = 1 / (1 + 25 * x**2)
model = nn.Sequential(nn.Linear(1, 12), nn.Tanh(), nn.Linear(12, 1)).double()
optimizer = no.Broyden(model.parameters(), max_iter=100, target_loss=1e-9)


def closure() -> Tensor:
    optimizer.zero_grad()
    loss = nn.functional.mse_loss(model(x), y)
    loss.backward()
    return loss


for _ in range(30):
    optimizer.step(closure)
    result = optimizer.result
    assert result is not None
    print(f"iteration {result.n_iter:4}  loss {result.loss:.2e}")
    if result.status != no.Status.ITERATION_LIMIT:
        break
print(f"largest error: {(model(x) - y).abs().max().item():.1e}")
