"""A 5 x 100 network on Helmholtz's equation, u_xx + u_yy + u = q, trained through DeepXDE.

The problem is defined as for any other optimizer. Only the argument of ``compile`` is ours.
It needs ``pip install deepxde``.
"""

import argparse
import os

import numpy as np
import torch
from torch import Tensor

import torch_newtonopt as no

os.environ.setdefault("DDE_BACKEND", "pytorch")
import deepxde as dde

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=10, help="of five iterations each (default: 10)")
parser.add_argument("--points", type=int, default=2000, help="inside the square (default: 2000)")
args = parser.parse_args()

dde.config.set_default_float("float64")
dde.config.set_random_seed(0)


def solution(x: np.ndarray) -> np.ndarray:
    return np.sin(np.pi * x[:, :1]) * np.sin(2 * np.pi * x[:, 1:])


def equation(x: Tensor, u: Tensor) -> Tensor:
    source = (1 - 5 * np.pi**2) * torch.sin(np.pi * x[:, :1]) * torch.sin(2 * np.pi * x[:, 1:])
    return dde.grad.hessian(u, x, i=0, j=0) + dde.grad.hessian(u, x, i=1, j=1) + u - source


square = dde.geometry.Rectangle([-1, -1], [1, 1])
edges = dde.icbc.DirichletBC(square, solution, lambda _, on_boundary: on_boundary)
data = dde.data.PDE(square, equation, edges, args.points, args.points // 10, solution=solution)
network = dde.nn.FNN([2, *[100] * 5, 1], "tanh", "Glorot normal")
model = dde.Model(data, network)

optimizer = no.LevenbergMarquardt(network.parameters(), max_iter=5)
model.compile(optimizer, metrics=["l2 relative error"])
model.train(iterations=args.steps, display_every=1)

assert optimizer.result is not None
unseen = square.random_points(5000)
print(f"{optimizer.result.n_iter} iterations by {optimizer.result.solver}")
print(f"largest error: {abs(model.predict(unseen) - solution(unseen)).max():.2e}")
