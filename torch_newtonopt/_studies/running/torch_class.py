"""Any other ``torch.optim`` class in a study, one start at a time, under the same stop rules."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._batch.rows import Number, magnitude
from ..._loop.probes import Floor, lower_point
from ..._loop.stopping import Goal, Limits, Outcome, stop_reason
from ..._objectives.base import Objective
from ..._objectives.point import Point
from ..._optim.optimizer import WHOLE_RUN, make_limits
from ..._optim.options import COMMON
from ..._result import CODES, RUNNING, Status


class _Stop(Exception):
    def __init__(self, outcome: Outcome) -> None:
        self.outcome = outcome


@dataclass
class _Progress:
    """Applies ``loss_tol`` to the lowest points of successive iterations, and the verdict."""

    loss_tol: float
    iteration: int = 0
    lowest: Point | None = None
    previous: Point | None = None
    refuted_at: Number = math.inf  # the gradient norm of the last claim that did not stand

    def verdict(self, objective: Objective, point: Point, first: Number, stalled: bool) -> float:
        """The status of a small gradient. After a refuted claim, that must halve for the next."""
        if stalled or point.grad_norm <= 0.5 * self.refuted_at:
            if lower_point(objective, point, Floor.of(point, first), True)[2] == math.inf:
                return CODES[Status.CONVERGED]
            self.refuted_at = point.grad_norm
        if stalled or objective.spent():
            return CODES[Status.STALLED if stalled else Status.EVALUATION_LIMIT]
        return RUNNING

    def stall(self, point: Point, iteration: int) -> Point | None:
        """The end of the last finished iteration, if that changed the loss too little."""
        if iteration == self.iteration:
            if self.lowest is None or not self.lowest.loss <= point.loss:
                self.lowest = point
            return None
        old, new = self.previous, self.lowest
        self.iteration, self.previous, self.lowest = iteration, new, point
        if not self.loss_tol or old is None or new is None:
            return None
        return (
            new if magnitude(new.loss - old.loss) <= self.loss_tol * magnitude(old.loss) else None
        )


@dataclass(frozen=True)
class TorchClassMethod:
    """A ``step`` is one iteration, unless the class has a ``max_iter`` and iterates by itself.

    The stop rules are tested at every evaluation, so the class gets credit for a trial point too.
    """

    kind: Callable[..., torch.optim.Optimizer]
    options: Mapping[str, Any]
    limits: Limits
    iterates: bool
    maximize: bool

    @classmethod
    def configure(cls, kind: Any, x0: Tensor, options: Mapping[str, Any]) -> "TorchClassMethod":
        accepted = inspect.signature(kind).parameters
        # The study supplies these two where the class lacks them.
        lacking = {k: v for k, v in (("loss_tol", 0.0), ("maximize", False)) if k not in accepted}
        open_ended = any(p.kind == p.VAR_KEYWORD for p in accepted.values())
        if open_ended:
            lacking.pop("maximize", None)
        stop = {k: COMMON[k](k, options.get(k, v)) for k, v in {**WHOLE_RUN, **lacking}.items()}
        own = {name: value for name, value in options.items() if name not in stop}
        if not open_ended and (unknown := [name for name in own if name not in accepted]):
            raise TypeError(
                f"{kind.__name__} has no option {unknown[0]!r}: in a study it takes "
                + ", ".join({**dict.fromkeys(list(accepted)[1:]), **stop})
            )
        default = accepted["maximize"].default is True if "maximize" in accepted else False
        maximize = bool(options.get("maximize", default))
        if "max_iter" in accepted:
            own["max_iter"] = stop["max_iter"]
            if "max_eval" in accepted:  # the study's own max_eval is the only one that binds
                own["max_eval"] = 100 * (stop["max_iter"] + 1)
        limits = make_limits({**stop, "maximize": maximize}, x0.dtype)
        return cls(kind, own, limits, "max_iter" in accepted, maximize)

    def run(
        self,
        objective: Objective,
        x: Tensor,
        shapes: tuple[torch.Size, ...],
        goal: Goal | None,
    ) -> Outcome:
        sizes = [shape.numel() for shape in shapes]
        parts = zip(x[0].split(sizes), shapes, strict=True)
        params = [part.view(shape).clone().requires_grad_() for part, shape in parts]
        optimizer = self.kind(params, **self.options)
        # A class that maximizes by itself takes the loss in the user's sign.
        sign = -1 if self.maximize and optimizer.defaults.get("maximize") else 1
        steps, progress = 0, _Progress(self.limits.loss_tol)
        first_loss: list[Number] = []

        def evaluate(trial: bool, stalled: bool = False) -> Tensor:
            point = objective.point(torch.cat([p.detach().view(1, -1) for p in params], dim=1))
            objective.count_start()
            first_loss[:] = first_loss or [point.loss]
            if (flat := progress.stall(point, iterations())) is not None and not stalled:
                point, stalled = flat, True
            status = stop_reason(
                self.limits, objective, point, -1 if trial else steps, stalled, first_loss[0], goal
            )
            if status == CODES[Status.CONVERGED] and self.limits.relative:
                status = progress.verdict(objective, point, first_loss[0], stalled)
                if status == RUNNING and not trial and steps >= self.limits.max_iter:
                    status = CODES[Status.ITERATION_LIMIT]
            # A line search may yet recover from a trial point that is not finite.
            recover = trial and status == CODES[Status.NON_FINITE] and not objective.spent()
            if status != RUNNING and not recover:
                raise _Stop(Outcome(point, status))
            for p, grad in zip(params, (sign * point.grad[0]).split(sizes), strict=True):
                p.grad = grad.view(p.shape)
            return x.new_tensor(sign * point.loss)

        def closure() -> Any:
            with torch.enable_grad():
                return evaluate(trial=self.iterates and objective.counters.counts["n_eval"] > 0)

        def iterations() -> int:
            state = optimizer.state.get(params[0], {}) if self.iterates else {}
            return state.get("n_iter", steps)

        try:
            while steps <= self.limits.max_iter:
                optimizer.step(closure)
                steps += 1
                if self.iterates:
                    steps = iterations()
                    evaluate(trial=False, stalled=steps < self.limits.max_iter)
        except _Stop as stop:
            objective.counters.counts["n_iter"] = iterations()
            return stop.outcome
        raise TypeError(f"{type(optimizer).__name__}.step does not call its closure")
