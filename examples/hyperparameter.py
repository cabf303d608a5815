"""Learn the regularization weight of a logistic regression from its loss on validation data."""

import torch
from torch import Tensor
from torch.nn.functional import softplus

import torch_newtonopt as no

torch.manual_seed(0)
features = torch.randn(400, 30, dtype=torch.float64)
truth = torch.randn(30, dtype=torch.float64) / 3
labels = 2 * torch.bernoulli((features @ truth).sigmoid()) - 1
training, validation = (labels[:, None] * features).split([100, 300])


def training_loss(w: Tensor, weight: Tensor) -> Tensor:
    return softplus(-training @ w).sum() + weight * w.square().sum()


def validation_loss(log_weight: Tensor) -> Tensor:
    fit = no.minimize(training_loss, torch.zeros_like(truth), args=(log_weight.exp(),))
    return softplus(-validation @ fit.x).mean()  # fit.x is differentiable by log_weight


result = no.minimize(validation_loss, -3.0, history=True)
print(f"{result.status} after {result.n_eval} fits, at the weight {result.x.exp():.3f}")
print(f"validation loss: from {result.history[0].loss:.3f} to {result.loss:.3f}")
