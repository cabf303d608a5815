"""Truncated Newton: conjugate gradients on Hessian-vector products."""

from dataclasses import dataclass
from types import MappingProxyType
from typing import Never

import torch
from torch.optim.optimizer import ParamsT

from .._objectives.base import Objective, Point
from .._optimizer import Optimizer
from .._options import POSITIVE, integer, one_of
from .._rows import *
from .._rule import Direction, Rule, Step


@dataclass
class Forcing:
    k: Number = 0.0
    first_norm: Number = 0.0


@dataclass(frozen=True)
class InnerIterations(Rule[Forcing]):
    variant: str
    forcing: float | None
    max_inner: int | None

    Memory = Forcing

    def direction(self, memory: Forcing, point: Point, objective: Objective) -> Direction:
        product = objective.products(point)
        size = point.grad_norm
        memory.first_norm = maximum(memory.first_norm, size)
        if self.forcing is None:
            eta = 0.2 * minimum(0.5, sqrt(size / memory.first_norm))
        else:
            eta = minimum(self.forcing / maximum(memory.k, 1.0), size)
        n = point.x.shape[1]
        paper = self.variant != "reflect"
        p = q = torch.zeros_like(point.grad)
        r = s = -point.grad
        rr = dot(r, r)
        live = True
        steepest = False
        for i in range(self.max_inner or (20 * n if paper else n)):
            hs = product(s, live)
            kappa = dot(s, hs)
            live = live & (
                (kappa if self.variant == "tnnla" else abs(kappa))
                > (1e-8 * dot(s, s) if paper else 0.0)
            )
            if i == 0:
                steepest = not_(live)
            if not any_(live):
                break
            a = where(live, divide(dot(s, r), kappa), 0.0)
            p, q, r = add(p, a, s), add(q, abs(a), s), add(r, -a, hs)
            old, rr = rr, dot(r, r)
            live = live & (sqrt(rr) > eta * size) & (paper | (kappa > 0))
            if not any_(live):
                break
            s = where(live, add(r, divide(rr, old), s), 0.0)
        if self.variant == "tnnl":
            slope = dot(point.grad, p)
            q = where(abs(slope) >= 1e-8 * size * size, scale(p, where(slope < 0, 1.0, -1.0)), q)
        return Direction(where(steepest, -point.grad, q), 1.0, steepest)

    def update(self, memory: Forcing, step: Step) -> None:
        memory.k = memory.k + 1


class TruncatedNewton(Optimizer):
    """Newton's method from Hessian-vector products alone."""

    PAPER = MappingProxyType(
        {
            "variant": "tnnl",
            "forcing": 1e-3,
            "line_search": "nonmonotone",
            "window": 10,
            "decrease": 1e-3,
            "grad_tol": 1e-5,
        }
    )
    _RULE = InnerIterations
    _CHECKS = MappingProxyType(
        {
            "variant": one_of("reflect", "tnnl", "tnnla"),
            "forcing": POSITIVE.or_none(),
            "max_inner": integer(1).or_none(),
            "window": integer(0),
        }
    )

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        max_iter: int = 20,
        max_eval: int | None = None,
        grad_tol: float | None = None,
        target_loss: float | None = None,
        line_search: str | None = "nonmonotone",
        decrease: float | None = None,
        weight_decay: float = 0.0,
        variant: str = "reflect",
        forcing: float | None = None,
        max_inner: int | None = None,
        window: int = 10,
        **unknown: Never,
    ) -> None:
        super().__init__(params, locals())
