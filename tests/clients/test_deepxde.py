"""DeepXDE, installed and run. It gets its own process, as its import sets torch's defaults."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]

INVERSE_PROBLEM = """
import deepxde as dde
import numpy as np
import torch
import torch_newtonopt as no

dde.config.set_default_float("float64")
dde.config.set_random_seed(0)
kappa = dde.Variable(1.0)


def equation(x, u):
    return kappa * dde.grad.hessian(u, x) + 2 * np.pi**2 * torch.sin(np.pi * x)


seen, grid = np.linspace(-1, 1, 12)[:, None], np.linspace(-1, 1, 101)[:, None]
readings = dde.icbc.PointSetBC(seen, np.sin(np.pi * seen))
data = dde.data.PDE(dde.geometry.Interval(-1, 1), equation, [readings], 40, anchors=seen)
model = dde.Model(data, dde.nn.FNN([1, 12, 12, 1], "tanh", "Glorot normal"))
optimizer = no.LevenbergMarquardt([*model.net.parameters(), kappa])
model.compile(optimizer, external_trainable_variables=[kappa])
model.train(iterations=8)
print(kappa.item(), abs(model.predict(grid) - np.sin(np.pi * grid)).max())
"""

TRUE_SOLUTIONS = """
import numpy as np
from experiments.networks.in_deepxde import InverseDiffusion, Kovasznay

x, (dx, dy) = np.random.default_rng(0).uniform(0, 1, (20, 2)), 1e-4 * np.eye(2)


def derivatives(f):
    slopes = [(f(x + d) - f(x - d)) / 2e-4 for d in (dx, dy)]
    return f(x), slopes, [(f(x + d) - 2 * f(x) + f(x - d)) / 1e-8 for d in (dx, dy)]


flow, inverse = Kovasznay(), InverseDiffusion()
w, (w_x, w_y), bends = derivatives(flow.solution)
carried = (w[:, :1] * w_x + w[:, 1:2] * w_y - flow.viscosity * sum(bends))[:, :2]
momentum = carried + np.stack((w_x[:, 2], w_y[:, 2]), 1)
u, (_, u_t), (u_xx, _) = derivatives(inverse.solution)
kappa, rho = inverse.truth
mass = w_x[:, 0] + w_y[:, 1]
print(abs(momentum).max() + abs(mass).max(), abs(u_t - kappa * u_xx - rho * u).max())
"""


def output_of(*arguments, folder):
    environment = {**os.environ, "DDE_BACKEND": "pytorch", "PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, *arguments],
        capture_output=True,
        text=True,
        timeout=300,
        cwd=folder,
        env=environment,
    )
    assert done.returncode == 0, done.stderr
    assert "Jacobian" not in done.stderr  # no warning of a slow route
    return done.stdout.splitlines()


@pytest.mark.slow
def test_levenberg_marquardt_solves_an_inverse_problem(tmp_path):
    kappa, error = map(float, output_of("-c", INVERSE_PROBLEM, folder=tmp_path)[-1].split())
    assert abs(kappa - 2) < 1e-5
    assert error < 1e-5


@pytest.mark.slow
def test_kronecker_adam_solves_an_inverse_problem(tmp_path):
    script = INVERSE_PROBLEM.replace("LevenbergMarquardt", "KroneckerAdam")
    script = script.replace("iterations=8", "iterations=1000")
    kappa, error = map(float, output_of("-c", script, folder=tmp_path)[-1].split())
    assert abs(kappa - 2) < 1e-2
    assert error < 1e-2


@pytest.mark.slow
def test_the_example_trains_a_wide_network(tmp_path):
    example = ROOT / "examples" / "deepxde_helmholtz.py"
    *_, solver, error = output_of(example, "--points", "300", folder=tmp_path)
    assert solver == "50 iterations by principal columns"
    assert float(error.split()[-1]) < 0.05


@pytest.mark.slow
def test_the_benchmarks_solutions_solve_their_equations(tmp_path):
    flow, inverse = map(float, output_of("-c", TRUE_SOLUTIONS, folder=tmp_path)[-1].split())
    assert flow < 1e-5  # by differences
    assert inverse < 1e-5
