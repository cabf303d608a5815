"""Our optimizers and the peers, each as a function that trains until the meter stops it.

The peers' own tolerances are off and their budgets unlimited, so none gives up early.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import torch
import torchmin
import torchzero as tz
from torch import Tensor
from torch.nn.utils import parameters_to_vector

import torch_newtonopt as no
from experiments.benchmarks.meter import MANY, Meter
from experiments.benchmarks.residual_sides import least_squares, torch_levenberg_marquardt


@dataclass(frozen=True)
class Side:
    name: str
    train: Callable[[Meter], None]
    dense: bool = False  # it keeps an n × n matrix
    ours: bool = False
    residuals: bool = False  # it runs only on a task that has them as a function
    compiled: bool = False  # timed warm, and so kept apart from the others


def _ours(kind: Any, meter: Meter, **options: Any) -> None:
    optimizer = kind(meter.params, max_iter=MANY, **options)
    optimizer.step(partial(meter.closure, optimizer))


def _compiled(kind: Any, steps: int, meter: Meter) -> None:
    """The meter sees only the real calls, where each step begins and ends."""
    optimizer = kind(meter.params, max_iter=steps, compile=True)
    for _ in range(MANY):
        optimizer.param_groups[0]["target_loss"] = meter.next_loss
        optimizer.step(partial(meter.closure, optimizer))


def unlimited_lbfgs(params: Iterable[Tensor], history: int) -> torch.optim.LBFGS:
    return torch.optim.LBFGS(
        params,
        max_iter=MANY,
        max_eval=MANY,
        tolerance_grad=0,
        tolerance_change=0,
        history_size=history,
        line_search_fn="strong_wolfe",
    )


def _torch_lbfgs(history: int, meter: Meter) -> None:
    optimizer = unlimited_lbfgs(meter.params, history)
    optimizer.step(partial(meter.closure, optimizer))


def _adam(lr: float, meter: Meter) -> None:
    optimizer = torch.optim.Adam(meter.params, lr, fused=True)
    for _ in range(MANY):
        optimizer.step(partial(meter.closure, optimizer))


class _ForScipy:
    """NumPy callbacks with exact derivatives: one graph for each point, and vectorised Hessians."""

    def __init__(self, meter: Meter) -> None:
        self._meter, self._params = meter, meter.params
        self._flat = parameters_to_vector(self._params).detach()
        torch.nn.utils.vector_to_parameters(self._flat, self._params)  # they become its views
        self.x = self._flat.numpy()
        self._graph: Tensor | None = None

    def _gradient(self, x: np.ndarray, create_graph: bool) -> tuple[float, Tensor]:
        self.x[:], self._graph = x, None
        loss = self._meter.loss()
        grads = torch.autograd.grad(loss, self._params, create_graph=create_graph)
        return loss.item(), torch.cat([grad.reshape(-1) for grad in grads])

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        loss, gradient = self._gradient(x, create_graph=False)
        return loss, gradient.numpy()

    def product(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        if self._graph is None or not np.array_equal(x, self.x):
            self._graph = self._gradient(x, create_graph=True)[1]
        parts = torch.autograd.grad(
            self._graph,
            self._params,
            torch.from_numpy(v),
            retain_graph=True,
            is_grads_batched=v.ndim == 2,
        )
        return torch.cat([part.reshape(*v.shape[:-1], -1) for part in parts], dim=-1).numpy()

    def hessian(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [self.product(x, v) for v in np.array_split(np.eye(len(x)), -(-len(x) // 128))]
        )


def _scipy(method: str, meter: Meter, **options: Any) -> None:
    f = _ForScipy(meter)
    scipy.optimize.minimize(
        f.value_and_gradient,
        f.x.copy(),
        method=method,
        jac=True,
        hess=f.hessian if method == "trust-exact" else None,
        hessp=f.product if method == "Newton-CG" else None,
        options={"maxiter": MANY, **options},
    )


def _torchmin(method: str, meter: Meter, **options: Any) -> None:
    optimizer = torchmin.Minimizer(meter.params, method, max_iter=MANY, options=options)

    def closure() -> Tensor:  # this library calls backward itself
        optimizer.zero_grad()
        return meter.loss()

    optimizer.step(closure)


def _torchzero(modules: Callable[[], list[Any]], meter: Meter) -> None:
    optimizer = tz.Optimizer(meter.params, *modules())

    def closure(backward: bool = True) -> Tensor:
        return meter.closure(optimizer) if backward else meter.loss()

    for _ in range(MANY):
        optimizer.step(closure)


def _our_side(kind: Any, dense: bool = False, suffix: str = "", **options: Any) -> Side:
    return Side(kind.__name__ + suffix, partial(_ours, kind, **options), dense, ours=True)


_EXACT: dict[str, Any] = {"gtol": 0, "xtol": 0, "gtd_tol": 0}
SIDES = [
    _our_side(no.LevenbergMarquardt, dense=True),
    _our_side(no.Shamanskii, dense=True),
    _our_side(no.Shamanskii, dense=True, suffix=" period=1", period=1),
    _our_side(no.Broyden, dense=True),
    _our_side(no.TruncatedNewton),
    _our_side(no.LBFGS),
    _our_side(no.LkQN),
    _our_side(no.ConjugateGradient),
    _our_side(no.SDAS),
    *(
        Side(
            f"{kind.__name__} compiled", partial(_compiled, kind, steps), dense, True, compiled=True
        )
        for kind, steps, dense in [
            (no.LevenbergMarquardt, 10, True),
            (no.Broyden, 200, True),
            (no.LBFGS, 200, False),
            (no.ConjugateGradient, 200, False),
        ]
    ),
    Side("torch LBFGS 10", partial(_torch_lbfgs, 10)),
    Side("torch LBFGS 100", partial(_torch_lbfgs, 100)),
    Side("torch Adam 0.01", partial(_adam, 0.01)),
    Side("scipy BFGS", partial(_scipy, "BFGS", gtol=0), dense=True),
    Side("scipy L-BFGS-B", partial(_scipy, "L-BFGS-B", gtol=0, ftol=0, maxfun=MANY)),
    Side("scipy Newton-CG", partial(_scipy, "Newton-CG", xtol=0)),
    Side("scipy trust-exact", partial(_scipy, "trust-exact", gtol=0), dense=True),
    *(
        Side(f"scipy least_squares {m}", partial(least_squares, m), residuals=True)
        for m in ("trf", "lm")
    ),
    Side("torch-levenberg-marquardt", torch_levenberg_marquardt, residuals=True),
    Side("torchmin bfgs", partial(_torchmin, "bfgs", **_EXACT), dense=True),
    Side("torchmin l-bfgs", partial(_torchmin, "l-bfgs", **_EXACT)),
    Side("torchmin newton-cg", partial(_torchmin, "newton-cg", xtol=0)),
    Side("torchzero BFGS", partial(_torchzero, lambda: [tz.m.BFGS(), tz.m.Backtracking()]), True),
    Side(
        "torchzero Newton LM",
        partial(_torchzero, lambda: [tz.m.LevenbergMarquardt(tz.m.Newton())]),
        True,
    ),
    Side("torchzero LBFGS", partial(_torchzero, lambda: [tz.m.LBFGS(), tz.m.Backtracking()])),
    Side("torchzero NewtonCGSteihaug", partial(_torchzero, lambda: [tz.m.NewtonCGSteihaug()])),
]
