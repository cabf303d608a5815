"""One ``Optimizer.step``: take up the stored run, go on with it, and store it again."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor
from torch.nn.parameter import is_lazy

from .._batch.rows import finite, read
from .._closures.calls import Calls
from .._closures.diagnostics import Diagnostics
from .._closures.modes import CallerModes
from .._closures.parameters import Parameters
from .._closures.ranks import Skipped
from .._closures.referenced import named_modules
from .._closures.wrappers import DataParallelism
from .._loop.driver import Driver
from .._loop.method import Method, State
from .._loop.progress_bar import progress_bar
from .._loop.stopping import Outcome
from .._loop.undisturbed import side_effects_undone, weights_at
from .._loop.validation import Best
from .._loop.watch import Watch, Watchers
from .._objectives.base import Objective
from .._objectives.closure import ClosureObjective
from .._objectives.counters import Counters
from .._objectives.point import Point
from .._objectives.projected import Projected, WeightsChanged
from .._result import CODES, RUNNING, Result, Status
from .._rounding import LONG_SUM
from .._tracing.compiled import Programs
from .._warn import warn
from .stored import UNSTORED, pack, unpack, with_markers

# A change of any other option between steps empties the method's memory.
_ADJUSTABLE = {
    *("lr", "max_iter", "max_eval", "grad_tol", "loss_tol", "target_loss", "max_size"),
    *("max_time", "patience", *UNSTORED),
}
_LOST_VALIDATION = (
    "this optimizer was pickled or copied, which leaves out its validation function, so it now "
    "trains without one: set optimizer.param_groups[i]['validation'] again in each group"
)


@dataclass
class Live:
    """What an optimizer keeps between steps, but does not store.

    It is one object, so that a wrapper which copies the optimizer's attributes shares it.
    """

    result: Result | None = None
    parallelism: DataParallelism = field(default_factory=DataParallelism)
    cache: dict[str, Any] = field(default_factory=dict)  # the rule's
    programs: Programs = field(default_factory=lambda: Programs("closure"))
    history: list[Result] = field(default_factory=list)
    seconds: float = 0.0  # spent in steps
    validation: Callable[[], Any] | None = None  # the function of the last step

    def forget_run(self) -> None:
        """Drop what belongs to the steps so far, since another state has been loaded."""
        self.result, self.history, self.seconds, self.validation = None, [], 0.0, None


class Stepper:
    """Runs one step on ``stored``, the dict in which an optimizer keeps its run."""

    def __init__(
        self,
        stored: dict[str, Any],
        groups: list[dict[str, Any]],
        method: Method,
        options: Mapping[str, Any],
    ) -> None:
        self._began, self._options = time.perf_counter(), options
        self._stored, self._method, self._params = stored, method, Parameters(groups)
        everything = [p for group in groups for p in group["params"]]
        # The memory is valid for as long as this stays the same.
        self._setup = {
            **with_markers({k: v for k, v in options.items() if k not in _ADJUSTABLE}),
            "sizes": [0 if is_lazy(p) else p.numel() * p.requires_grad for p in everything],
            "dtypes": sorted({str(p.dtype) for p in self._params.tensors}),
        }
        # A change of these gives a run that has stalled another try.
        self._stall_options = [options["lr"], options["loss_tol"]]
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
        state = watch = None
        try:
            if (point := _first_point(objective, plain)) is None:
                return None
            defined = finite(point.loss + point.grad_norm)
            with progress_bar(method, self._options["progress"] and bool(defined)) as advance:
                watchers = self._watchers(closure, live, modes, diagnostics, advance)
                watch = Watch(method, objective, watchers, self._began, live.seconds)
                if defined:
                    state, new_data = self._resume(point, objective)
                    watch.best = self._stored_best(live, plain.start, new_data)
                    raised = stored.pop("raised", None)  # the trial at which the last step failed
                    if raised is not None and raised.shape == point.x.shape:
                        plain.avoid(raised)
                    outcome = self._run(Driver(method, objective, watch=watch), objective, state)
                else:
                    objective.count_start()
                    outcome = Outcome(point, CODES[Status.NON_FINITE])
            self.result = watch.result(state or State.at(point, method), outcome)
            return calls.first_loss
        except Exception:
            trial = plain.trial
            if state is not None and trial is not None and not trial.equal(state.point.x):
                stored["raised"] = trial
            raise
        finally:
            live.seconds += time.perf_counter() - self._began
            plain.end(None if state is None else state.point)
            stored.update(counts=counters.counts, findings=dict(vars(diagnostics)))
            if state is not None:
                stored.update(pack(state), setup=self._setup, stall_options=self._stall_options)
                stored.pop("best", None)
                if watch is not None and watch.best is not None:
                    stored["best"] = dict(vars(watch.best))
                live.validation = self._options["validation"]

    def _watchers(
        self,
        closure: Callable[[], Any],
        live: Live,
        modes: CallerModes,
        diagnostics: Diagnostics,
        advance: Callable[[Result], None] | None,
    ) -> Watchers:
        """Return the user's functions, wrapped so that they see the run's weights, and no more."""
        validation, callback = self._options["validation"], self._options["callback"]
        if self._stored.pop("lost_validation", False) and validation is None:
            warn(_LOST_VALIDATION)

        def call_at(x: Tensor, function: Callable[..., Any], *arguments: Any) -> Any:
            modules = [*named_modules(closure), *named_modules(function)]
            with (
                weights_at(self._params, x),
                side_effects_undone(modules, x.device, diagnostics.compiled),
                modes.cast(),
            ):
                return function(*arguments)

        return Watchers(
            None if validation is None else lambda x: call_at(x, validation),
            None if callback is None else lambda result: call_at(result.x, callback, result),
            live.history if self._options["history"] else None,
            advance,
        )

    def _stored_best(self, live: Live, weights: Tensor, new_data: bool) -> Best | None:
        """Return the earlier steps' best point, unless the user has since changed the run."""
        stored, validation = self._stored, self._options["validation"]
        if validation is None or "best" not in stored or not self._unchanged_setup():
            return None
        if live.validation not in (None, validation):
            return None
        if not stored["point"]["x"].to(weights).equal(weights):
            return None
        best = Best(**stored["best"])
        return replace(best, x=best.x.to(weights)).resumed(self._method.patience, new_data)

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

    def _resume(self, point: Point, objective: Objective) -> tuple[State, bool]:
        """Return the stored state, as far as it holds at ``point``, and whether data are new."""
        if not self._unchanged_setup():
            objective.count_start()
            return State.at(point, self._method), True
        state = unpack(self._stored, self._method, point.x)
        same_data = _on_same_data(point, state)
        if same_data:
            state.point = point
            if self._stall_options != self._stored["stall_options"]:
                state.progress.idle_steps, state.progress.verdict = 0.0, RUNNING
        else:
            objective.count_start()
            state.rebase(point, self._method)
        return state, not same_data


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
