"""The peers that need residuals in place of a closure. Both get per-point Jacobians by ``vmap``."""

from typing import Any

import numpy as np
import scipy.optimize
import torch
import torch_levenberg_marquardt as tlm
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from experiments.benchmarks.meter import MANY, Meter
from experiments.networks.pointwise import Pointwise


def _problem(meter: Meter) -> Pointwise:
    assert isinstance(meter.model, Pointwise)
    return meter.model


def tlm_trainer(model: nn.Module) -> Any:
    """With Cholesky, its fastest solver, and a lower floor for the damping than its own."""
    damping = tlm.damping.StandardDampingStrategy(min_value=1e-16)
    return tlm.training.LevenbergMarquardtModule(
        model, tlm.loss.MSELoss(), damping, solve_method="cholesky"
    )


def torch_levenberg_marquardt(meter: Meter) -> None:
    problem = _problem(meter)
    trainer = tlm_trainer(problem)
    zeros = torch.zeros_like(problem(problem.points))
    for _ in range(MANY):
        meter.note(float(trainer.training_step(problem.points, zeros)[1]))


def least_squares(method: str, meter: Meter) -> None:
    problem = _problem(meter)
    flat = parameters_to_vector(meter.params).detach()
    vector_to_parameters(flat, meter.params)  # they become its views

    @torch.no_grad()
    def residuals(x: np.ndarray) -> np.ndarray:
        flat.copy_(torch.from_numpy(x))
        values = problem(problem.points).flatten()
        meter.note(float(values.square().mean()))
        return values.numpy()

    def at_point(params: dict[str, Tensor], point: Tensor) -> Tensor:
        return torch.func.functional_call(problem, params, point[None])[0]

    def jacobian(x: np.ndarray) -> np.ndarray:
        flat.copy_(torch.from_numpy(x))
        params = {name: p.detach() for name, p in problem.named_parameters()}
        blocks = torch.vmap(torch.func.jacrev(at_point), (None, 0))(params, problem.points)
        columns = [block.reshape(block.shape[:2].numel(), -1) for block in blocks.values()]
        return torch.cat(columns, dim=1).numpy()

    tolerances = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    scipy.optimize.least_squares(
        residuals,
        flat.numpy().copy(),
        jacobian,
        method=method,
        x_scale=1.0,
        max_nfev=MANY,
        **tolerances,
    )
