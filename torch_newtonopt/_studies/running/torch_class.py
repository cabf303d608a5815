"""Runs another library's optimizer in a study, one start at a time, under our stop rules.

Such a class has its own loop, which our driver cannot run. So the rules of ``stopping.py`` are
tested inside the closure that it calls, and an exception ends its run.
"""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..._batch.rows import Number, magnitude
from ..._loop.polishing import Origin, polish
from ..._loop.stopping import Budget, Goal, Limits, Outcome, Progress, stop_reason
from ..._objectives.base import Objective
from ..._objectives.point import Point
from ..._optim.optimizer import WHOLE_RUN, make_limits
from ..._optim.options import COMMON
from ..._result import CODES, RUNNING, Status
from .recorder import Recorder

# Other classes stop by their own tolerances, short of the last digits. They are at a minimum if it
# lies within this share of each parameter's size, and the square of it of the loss's.
_NEAR = 1e-3


@dataclass(frozen=True)
class TorchClassMethod:
    """A ``torch.optim`` class with its own options, and the study's limits."""

    kind: Callable[..., torch.optim.Optimizer]
    options: Mapping[str, Any]
    limits: Limits
    iterates: bool  # it has a max_iter, as LBFGS has; otherwise each step is one iteration
    maximize: bool

    @classmethod
    def configure(cls, kind: Any, x0: Tensor, options: Mapping[str, Any]) -> "TorchClassMethod":
        """Divide the user's options between the class and the study."""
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
        recorder: Recorder,
    ) -> Outcome:
        """Run from the flat ``x``, which the class sees as parameters of these shapes."""
        parts = zip(x[0].split([shape.numel() for shape in shapes]), shapes, strict=True)
        params = [part.view(shape).clone().requires_grad_() for part, shape in parts]
        return _Run(self, objective, params, goal, recorder).to_end()


class _Stop(Exception):
    def __init__(self, outcome: Outcome) -> None:
        self.outcome = outcome


class _Run:
    """One start. The rules are tested at every evaluation, so a trial point can succeed too."""

    def __init__(
        self,
        method: TorchClassMethod,
        objective: Objective,
        params: list[Tensor],
        goal: Goal | None,
        recorder: Recorder,
    ) -> None:
        self._method, self._objective, self._params, self._goal = method, objective, params, goal
        self._recorder = recorder
        self._optimizer = method.kind(params, **method.options)
        self._budget, self._counts = Budget.of(method.limits, objective), objective.counters.counts
        self._first: Point | None = None
        self._refuted_norm: Number = math.inf  # the gradient norm of the last claim that fell
        self._lowest: dict[int, Point] = {}  # of each of the last iterations, for loss_tol

    def to_end(self) -> Outcome:
        max_iter = self._method.limits.max_iter
        try:
            while self._counts["n_iter"] <= max_iter:
                self._optimizer.step(self._closure)
                self._counts["n_iter"] += 1
                if self._method.iterates:
                    self._counts["n_iter"] = self._iterations()
                    self._evaluate(trial=False, stalled=self._counts["n_iter"] < max_iter)
        except _Stop as stop:
            self._counts["n_iter"] = self._iterations()
            return stop.outcome
        raise TypeError(f"{type(self._optimizer).__name__}.step does not call its closure")

    def _iterations(self) -> int:
        state = self._optimizer.state.get(self._params[0], {}) if self._method.iterates else {}
        return state.get("n_iter", self._counts["n_iter"])

    @torch.enable_grad()
    def _closure(self) -> Any:
        point = self._evaluate(trial=self._method.iterates and self._first is not None)
        # A class that maximizes by itself takes the loss in the user's sign.
        sign = -1 if self._method.maximize and self._optimizer.defaults.get("maximize") else 1
        # Torch's search fails with an IndexError if a loss of NaN comes with a small gradient.
        factor = math.nan if math.isnan(point.loss) else sign
        grads = (factor * point.grad[0]).split([p.numel() for p in self._params])
        for p, grad in zip(self._params, grads, strict=True):
            p.grad = grad.view(p.shape)
        return point.x.new_tensor(sign * point.loss)

    def _evaluate(self, trial: bool, stalled: bool = False) -> Point:
        """Return the point at the present parameters, or raise ``_Stop`` if the run ends there."""
        objective = self._objective
        point = objective.point(torch.cat([p.detach().view(1, -1) for p in self._params], dim=1))
        objective.count_start()
        first = self._first = self._first or point
        if (last := self._stalled_by_loss_tol(point)) is not None and not stalled:
            point, stalled = last, True
        # A trial belongs to an iteration that is under way, which may be finished.
        budget = replace(self._budget, last_iteration=math.inf) if trial else self._budget
        progress = Progress(first.loss, point.loss, point.grad_norm, math.inf if stalled else 0.0)
        self._recorder(objective, point)
        claimed = stop_reason(budget, objective, point, progress, self._goal)
        status = claimed.status
        if claimed.awaits_verdict:
            otherwise = CODES[Status.STALLED] if stalled else budget.status(objective, point)
            status = CODES[Status.CONVERGED] if self._at_minimum(point, stalled) else otherwise
        # A line search may yet recover from a loss that is not finite, but not from such weights.
        may_recover = trial and status == CODES[Status.NON_FINITE] and not objective.spent()
        if status != RUNNING and not (may_recover and point.x.isfinite().all()):
            raise _Stop(Outcome(point, status))
        return point

    def _at_minimum(self, point: Point, stalled: bool) -> bool:
        """Return whether Newton steps converge close to ``point``. The class does not get them.

        After a small gradient has been refuted, the next to be examined must be half as large.
        """
        if not stalled and point.grad_norm > 0.5 * self._refuted_norm:
            return False
        assert self._first is not None
        self._refuted_norm, origin = point.grad_norm, Origin(self._first.x, self._first.loss)
        end = polish(self._objective, point, origin)
        sizes = torch.maximum(end.point.x.abs(), (end.point.x - origin.x).abs())
        near = ((end.point.x - point.x).abs() <= _NEAR * sizes).all()
        left, gain = point.loss - end.point.loss, origin.loss - end.point.loss
        low = left <= _NEAR**2 * max(float(gain), abs(float(end.point.loss)))
        return bool(end.status == CODES[Status.CONVERGED] and near and low)

    def _stalled_by_loss_tol(self, point: Point) -> Point | None:
        """Return the end of the iteration that has just finished, if it gained below loss_tol."""
        iteration, lowest = self._iterations(), self._lowest
        if iteration in lowest:
            if not lowest[iteration].loss <= point.loss:
                lowest[iteration] = point
            return None
        self._lowest = dict([*[*lowest.items()][-2:], (iteration, point)])
        if not self._method.limits.loss_tol or len(lowest) < 2:
            return None
        *_, old, new = lowest.values()
        gained = magnitude(new.loss - old.loss) > self._method.limits.loss_tol * magnitude(old.loss)
        return None if gained or not math.isfinite(new.loss - old.loss) else new
