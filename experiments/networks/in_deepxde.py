"""Problems that are written with DeepXDE, whose import sets torch's default dtype."""

import contextlib
import io
import math
import os
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

os.environ.setdefault("DDE_BACKEND", "pytorch")
import deepxde as dde


class InDeepXDE(nn.Module):
    """A compiled ``dde.Model``, with the loss that its own training step takes."""

    precision = "float64"

    def __init__(self) -> None:
        super().__init__()
        with contextlib.redirect_stdout(io.StringIO()):
            dde.config.set_default_float(self.precision)
            seed = torch.initial_seed()
            dde.config.set_random_seed(0)  # the points are the same for every start
            data = self.data()
            torch.manual_seed(seed)
            self.network = self.net()
            self._model = dde.Model(data, self.network)
            self._model.compile("adam", lr=0.0)
        self._batch = data.train_next_batch()

    def data(self) -> Any:
        raise NotImplementedError

    def net(self) -> Any:
        raise NotImplementedError

    def loss(self) -> Tensor:
        inputs, targets, auxiliary = self._batch
        return self._model.outputs_losses_train(inputs, targets, auxiliary)[1].sum()

    def _error(self, inputs: Any, truth: np.ndarray) -> float:
        return float(np.linalg.norm(self._model.predict(inputs) - truth) / np.linalg.norm(truth))


class Kovasznay(InDeepXDE):
    """Steady Navier–Stokes flow at Re = 20: three outputs, three equations and three conditions."""

    viscosity = 1 / 20
    domain = dde.geometry.Rectangle([-0.5, -0.5], [1, 1.5])

    def solution(self, x: np.ndarray) -> np.ndarray:
        half = 0.5 / self.viscosity
        rate = half - math.sqrt(half**2 + 4 * math.pi**2)
        decay, angle = np.exp(rate * x[:, :1]), 2 * np.pi * x[:, 1:]
        v = rate / (2 * np.pi) * decay * np.sin(angle)
        return np.hstack((1 - decay * np.cos(angle), v, (1 - decay**2) / 2))

    def equations(self, x: Tensor, y: Tensor) -> list[Tensor]:
        def slope(i: int, j: int) -> Tensor:
            return dde.grad.jacobian(y, x, i=i, j=j)

        def momentum(i: int) -> Tensor:
            laplacian = sum(dde.grad.hessian(y, x, component=i, i=j, j=j) for j in range(2))
            carried = y[:, :1] * slope(i, 0) + y[:, 1:2] * slope(i, 1)
            return carried + slope(2, i) - self.viscosity * laplacian

        return [momentum(0), momentum(1), slope(0, 0) + slope(1, 1)]

    def data(self) -> Any:
        def condition(i: int) -> Any:
            def applies(x: np.ndarray, on_boundary: bool) -> bool:
                return on_boundary and (i < 2 or bool(np.isclose(x[0], 1)))

            return dde.icbc.DirichletBC(
                self.domain, lambda x: self.solution(x)[:, i : i + 1], applies, component=i
            )

        return dde.data.PDE(self.domain, self.equations, [*map(condition, range(3))], 1200, 200)

    def net(self) -> Any:
        return dde.nn.FNN([2, *[50] * 4, 3], "tanh", "Glorot normal")

    def error(self) -> float:
        grid = self.domain.random_points(2000, "Hammersley")
        return self._error(grid, self.solution(grid))


class InverseDiffusion(InDeepXDE):
    """Finds ``κ = 0.05`` and ``ρ = 0.7`` in ``u_t = κ u_xx + ρ u`` from readings, in float32."""

    precision, truth = "float32", (0.05, 0.7)
    domain = dde.geometry.GeometryXTime(dde.geometry.Interval(-1, 1), dde.geometry.TimeDomain(0, 1))

    def solution(self, points: np.ndarray) -> np.ndarray:
        (kappa, rho), (x, t) = self.truth, np.hsplit(points, 2)
        modes = (
            np.exp((rho - kappa * (k * np.pi) ** 2) * t) * np.sin(k * np.pi * x) for k in (1, 2)
        )
        return np.asarray(sum(modes))

    def equation(self, x: Tensor, u: Tensor) -> Tensor:
        kappa, rho = self.coefficients
        return dde.grad.jacobian(u, x, j=1) - kappa * dde.grad.hessian(u, x) - rho * u

    def data(self) -> Any:
        self.coefficients = nn.Parameter(torch.tensor([0.2, 0.0]))
        seen = self.domain.random_points(100)
        conditions = [
            dde.icbc.DirichletBC(self.domain, self.solution, lambda _, on_boundary: on_boundary),
            dde.icbc.IC(self.domain, self.solution, lambda _, at_first: at_first),
            dde.icbc.PointSetBC(seen, self.solution(seen)),
        ]
        return dde.data.TimePDE(self.domain, self.equation, conditions, 2000, 100, 100)

    def net(self) -> Any:
        return dde.nn.FNN([2, *[40] * 3, 1], "tanh", "Glorot normal")

    def error(self) -> float:
        """The largest of the errors of ``u``, ``κ`` and ``ρ``."""
        grid = self.domain.random_points(2000, "Hammersley")
        misses = np.abs(np.array(self.coefficients.tolist()) / self.truth - 1)
        return max(self._error(grid, self.solution(grid)), float(misses.max()))


class PoissonOperator(InDeepXDE):
    """A physics-informed DeepONet for ``−u'' = f`` on [0, 1], with terms for each of 100 cubics."""

    domain = dde.geometry.Interval(0, 1)
    space = dde.data.PowerSeries(N=4)
    sensors = np.linspace(0, 1, 10)[:, None]

    def data(self) -> Any:
        def equation(x: Tensor, u: Tensor, f: Tensor) -> Tensor:
            return dde.grad.hessian(u, x) + f

        ends = dde.icbc.DirichletBC(self.domain, lambda _: 0, lambda _, on_boundary: on_boundary)
        problem = dde.data.PDE(self.domain, equation, ends, 30, 2)
        return dde.data.PDEOperatorCartesianProd(problem, self.space, self.sensors, 100)

    def net(self) -> Any:
        return dde.nn.DeepONetCartesianProd(
            [10, 64, 64, 32], [1, 64, 64, 32], "tanh", "Glorot normal"
        )

    def error(self) -> float:
        """On 200 other cubics."""
        factors = np.random.default_rng(0).uniform(-1, 1, (200, 4))
        x, powers = np.linspace(0, 1, 101)[:, None], np.arange(4)
        truth = factors @ ((x - x ** (powers + 2)) / ((powers + 1) * (powers + 2))).T
        return self._error((self.space.eval_batch(factors, self.sensors), x), truth)
