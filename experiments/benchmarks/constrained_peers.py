"""SciPy's two methods for constraints, with exact derivatives and tight tolerances."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.optimize
import torch
from scipy.sparse.linalg import LinearOperator
from torch import Tensor

import torch_newtonopt as no

Function = Callable[[Tensor], Tensor]
OPTIONS = {
    "SLSQP": {"ftol": 1e-10, "maxiter": 3000},
    # A gtol may end it on the central path, before its barrier has fallen.
    "trust-constr": {"gtol": 0.0, "xtol": 1e-10, "barrier_tol": 1e-10, "maxiter": 3000},
}
_LARGEST_DENSE = 100  # variables, above which a Hessian is given by its products


def _on_arrays(fn: Callable[..., Tensor]) -> Callable[..., np.ndarray]:
    return lambda *arrays: fn(*map(torch.tensor, arrays)).detach().numpy()


def _jacobian(fn: Function) -> Callable[..., np.ndarray]:
    return _on_arrays(lambda x: torch.autograd.functional.jacobian(fn, x, vectorize=True))


def _hessian(fn: Function, x: np.ndarray) -> Any:
    """Return the Hessian of ``fn``: a matrix, or an operator whose products share one graph."""
    leaf = torch.tensor(x, requires_grad=True)
    if len(x) <= _LARGEST_DENSE:
        return torch.autograd.functional.hessian(fn, leaf).numpy()
    (gradient,) = torch.autograd.grad(fn(leaf), leaf, create_graph=True)

    def product(v: Tensor) -> Tensor:
        return torch.autograd.grad(gradient, leaf, v.view(-1), retain_graph=True)[0]

    return LinearOperator((len(x), len(x)), _on_arrays(product), dtype=np.float64)


def by_scipy(
    method: str,
    loss: Function,
    x0: Tensor,
    constraints: Sequence[no.Constraint],
    bounds: tuple[Tensor, Tensor] | None = None,
    seconds: float = math.inf,
) -> tuple[Tensor, bool]:
    """Return where SciPy ends within ``seconds`` of process time, and whether it claims success."""
    deadline = time.process_time() + seconds
    second_order = method == "trust-constr"

    def stop_in_time(intermediate_result: Any) -> None:
        if time.process_time() > deadline:
            raise StopIteration

    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        leaf = torch.tensor(x, requires_grad=True)
        value = loss(leaf)
        return value.item(), torch.autograd.grad(value, leaf)[0].numpy()

    def converted(c: no.Constraint) -> scipy.optimize.NonlinearConstraint:
        def hessian(x: np.ndarray, v: np.ndarray) -> Any:
            return _hessian(lambda x: c.g(x) @ torch.tensor(v), x)

        low, high = -math.inf if c.low is None else c.low, math.inf if c.high is None else c.high
        derivatives = _jacobian(c.g), hessian if second_order else None
        return scipy.optimize.NonlinearConstraint(_on_arrays(c.g), low, high, *derivatives)

    bounded = bounds is not None and any(side.isfinite().any() for side in bounds)
    box = scipy.optimize.Bounds(*(side.numpy() for side in bounds)) if bounds and bounded else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of singular Jacobians on the way
        result = scipy.optimize.minimize(
            value_and_gradient,
            x0.numpy(),
            method=method,
            jac=True,
            hess=(lambda x: _hessian(loss, x)) if second_order else None,
            bounds=box,
            constraints=[converted(constraint) for constraint in constraints],
            callback=stop_in_time,
            options=OPTIONS[method],
        )
    return torch.tensor(result.x), bool(result.success)
