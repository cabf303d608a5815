"""One ``Optimizer.step``: take up the stored run, go on with it, and store it again."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from torch.nn.parameter import is_lazy

from .._batch.rows import finite, read
from .._closures.calls import Calls
from .._closures.diagnostics import Diagnostics
from .._closures.modes import CallerModes
from .._closures.parameters import Parameters
from .._closures.ranks import Skipped
from .._closures.wrappers import DataParallelism
from .._loop.driver import Driver
from .._loop.method import Method, State
from .._loop.progress_bar import progress_bar
from .._loop.stopping import Outcome, report
from .._objectives.base import Objective
from .._objectives.closure import ClosureObjective
from .._objectives.counters import Counters
from .._objectives.point import Point
from .._objectives.projected import Projected, WeightsChanged
from .._result import CODES, RUNNING, Result, Status
from .._rounding import LONG_SUM
from .._tracing.compiled import Programs
from .stored import UNSTORED, pack, unpack

# A change of any other option between steps empties the method's memory.
_ADJUSTABLE = {
    *("lr", "max_iter", "max_eval", "grad_tol", "loss_tol", "target_loss", "max_size"),
    *UNSTORED,
}


@dataclass
class Live:
    """What an optimizer keeps between steps, but does not store.

    It is one object, so that a wrapper which copies the optimizer's attributes shares it.
    """

    result: Result | None = None
    parallelism: DataParallelism = field(default_factory=DataParallelism)
    cache: dict[str, Any] = field(default_factory=dict)  # the rule's
    programs: Programs = field(default_factory=lambda: Programs("closure"))


class Stepper:
    """Runs one step on ``stored``, the dict in which an optimizer keeps its run."""

    def __init__(
        self,
        stored: dict[str, Any],
        groups: list[dict[str, Any]],
        method: Method,
        options: Mapping[str, Any],
    ) -> None:
        self._stored, self._method, self._params = stored, method, Parameters(groups)
        everything = [p for group in groups for p in group["params"]]
        # The memory is valid for as long as this stays the same.
        self._setup = {
            **{name: value for name, value in options.items() if name not in _ADJUSTABLE},
            "sizes": [0 if is_lazy(p) else p.numel() * p.requires_grad for p in everything],
            "dtypes": sorted({str(p.dtype) for p in self._params.tensors}),
        }
        # A change of these gives a run that has stalled another try.
        self._stall_options = [options["lr"], options["loss_tol"]]
        self._shows_progress = options["progress"]
        self.result: Result | None = None

    def step(self, closure: Callable[[], Any], live: Live, modes: CallerModes) -> Any:
        """Return the closure's first loss. Whatever is raised, the last accepted point is kept."""
        stored = self._stored
        method = self._method = self._method.for_run(live.cache)
        counters = Counters(stored.get("counts"))
        diagnostics = Diagnostics(**stored.get("findings", {}))
        if not self._unchanged_setup():  # new parts of the graph may come into play
            diagnostics.exact, diagnostics.single = diagnostics.exact and None, None
        calls = Calls(closure, self._params, diagnostics, live.parallelism, modes)
        budget, reader = method.limits.max_eval, method.rule.reader
        plain = ClosureObjective(calls, counters, diagnostics, budget, method.maximize, reader)
        objective = Projected(method.wrap(plain, live.programs), plain)
        state = None
        try:
            if (point := _first_point(objective, plain)) is None:
                return None
            if finite(point.loss + point.grad_norm):
                state = self._resume(point, objective)
                raised = stored.pop("raised", None)  # the trial at which the last step failed
                if raised is not None and raised.shape == point.x.shape:
                    plain.avoid(raised)
                with progress_bar(method, self._shows_progress) as advance:
                    outcome = self._run(
                        Driver(method, objective, on_step=advance), objective, state
                    )
            else:
                objective.count_start()
                outcome = Outcome(point, CODES[Status.NON_FINITE])
            details = method.rule.details(method.rule.Memory() if state is None else state.rule)
            self.result = report(outcome, objective, method=method.name, **details)
            return calls.first_loss
        except Exception:
            trial = plain.trial
            if state is not None and trial is not None and not trial.equal(state.point.x):
                stored["raised"] = trial
            raise
        finally:
            plain.end(None if state is None else state.point)
            stored.update(counts=counters.counts, findings=dict(vars(diagnostics)))
            if state is not None:
                stored.update(pack(state), setup=self._setup, stall_options=self._stall_options)

    def _run(self, driver: Driver, objective: Objective, state: State) -> Outcome:
        try:
            return driver.run(state)
        except WeightsChanged:  # raised at most once: what was learned before it does not hold
            point = state.point if objective.spent() else objective.point(state.point.x.clone())
            state.restart(point, self._method)
            return driver.run(state)

    def _unchanged_setup(self) -> bool:
        setup = self._stored.get("setup")
        return setup is not None and all(self._setup.get(k) == v for k, v in setup.items())

    def _resume(self, point: Point, objective: Objective) -> State:
        """Return the state to go on with: the stored one, as far as it still holds at ``point``."""
        if not self._unchanged_setup():
            objective.count_start()
            return State.at(point, self._method)
        state = unpack(self._stored, self._method, point.x)
        if _on_same_data(point, state):
            state.point = point
            if self._stall_options != self._stored["stall_options"]:
                state.progress.idle_steps, state.progress.verdict = 0.0, RUNNING
        else:
            objective.count_start()
            state.rebase(point, self._method)
        return state


def _on_same_data(new: Point, state: State) -> bool:
    """Return whether x is the stored point, and gives its loss and gradient up to rounding."""
    old, progress = state.point, state.progress
    # A small loss or gradient is a difference of terms about as large as it was at first.
    loss, first_loss = float(old.loss), float(progress.first_loss)
    terms = math.sqrt(abs(loss) * max(abs(loss), min(abs(first_loss), 1.0)))
    if not abs(float(new.loss) - loss) <= LONG_SUM * new.eps * terms:
        return False
    moved, change = read(
        *((a - b).abs().amax(1, True) for a, b in ((new.x, old.x), (new.grad, old.grad)))
    )
    first = progress.first_grad_norm if finite(progress.first_grad_norm) else 0.0
    return bool(moved == 0 and change <= LONG_SUM * new.eps * max(old.grad_norm, first, terms))


def _first_point(objective: Objective, plain: ClosureObjective) -> Point | None:
    """Evaluate the present weights. Return None if the closure skips this step."""
    if plain.ranks is not None:
        plain.ranks.check_same(plain.start)
    try:
        return objective.point(plain.start.clone())
    except Skipped:
        return None
