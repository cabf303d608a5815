"""``minimize``: a whole run on a plain function."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from .._closures.modes import CallerModes
from .._loop.driver import Driver
from .._loop.method import State
from .._loop.progress_bar import progress_bar
from .._loop.stopping import Outcome, report
from .._objectives.function import FunctionObjective
from .._objectives.point import Point
from .._optim.bounds import inside
from .._optim.optimizer import Optimizer, configure
from .._result import CODES, Result, Status
from .._torch_internals import untraced
from .._tracing.compiled import Programs
from .arguments import WithArguments
from .choice import choose_method
from .points import Start


@untraced
def minimize(
    fn: Callable[..., Tensor],
    x0: Any,
    method: type[Optimizer] | None = None,
    *,
    args: Any = (),
    callback: Callable[[Result], object] | None = None,
    history: bool = False,
    progress: bool = False,
    **options: Any,
) -> Result:
    """Minimize ``fn`` from ``x0``.

    Args:
        fn: Maps a point in the form of ``x0``, and then ``args``, to a scalar tensor.
        x0: The start, which is not changed: a tensor, a list, or a dict of those. Its dtype and
            device are those of the run.
        method: An optimizer class of this library. The default is ``LevenbergMarquardt`` for a sum
            of squares whose Jacobian is worth its cost, else ``Broyden``, or ``LBFGS`` above 5000
            values; see ``result.method``.
        args: Further arguments of ``fn``. What is not a tuple is one argument. Arrays become
            tensors if ``fn`` cannot take them as they are.
        callback: Called with the result so far after each step. It may raise ``StopIteration``,
            which ends the run with the status ``stopped``.
        history: Keep the result at the start and after each step in ``result.history``.
        progress: Show a progress bar.
        **options: The options of ``method``. ``max_iter`` is for the whole run, 1000 by default.
            With a dict as ``x0``, ``bounds`` may be a dict of pairs.

    Examples:
        >>> import torch_newtonopt as no
        >>> result = no.minimize(lambda x: (10 * x - x.log()).sum(), [0.5], no.Shamanskii)
        >>> print(result.status, round(result.x.item(), 6))
        converged 0.1
    """
    start = Start(x0)
    (values,), box = inside(start.values[None], start.bounds(options.pop("bounds", None)))
    function = WithArguments(fn, args, values)
    modes = CallerModes.of(values.device, "minimize")
    loss = modes.around(lambda x: function(start.restore(x)))
    probes = method is None and options.get("max_eval") != 1
    if method is None:
        with modes.set_aside():
            probe = FunctionObjective(loss, values.unsqueeze(0), 0.0, None)
            method = choose_method(probe if probes else None, values.view(1, -1), options)
    settings, decay = configure(method, values, options)
    settings = replace(settings, box=box).for_run()
    budget, rule = settings.limits.max_eval, settings.rule
    plain = FunctionObjective(
        loss, values.unsqueeze(0), decay, budget, maximize=settings.maximize, reader=rule.reader
    )
    plain.counters.add("n_eval", probes)
    objective = settings.wrap(plain, Programs("function"))
    path: list[Result] = []

    def result_of(outcome: Outcome) -> Result:
        result = report(outcome, objective, method=settings.name, **rule.details(state.rule))
        return replace(result, x=start.restore(result.x.clone()))

    def so_far(point: Point) -> Result:
        result = result_of(Outcome(point, CODES[Status.RUNNING]))
        if history:
            path[result.n_iter :] = [result]  # a run that is taken again replaces its entries
        return result

    def observe(point: Point) -> None:
        result = so_far(point)
        if advance is not None:
            advance(point)
        if callback is not None:
            callback(result)

    with progress_bar(settings, progress) as advance, modes.set_aside():
        state = State.at(objective.point(values.view(1, -1)), settings)
        objective.count_start()
        so_far(state.point)
        observed = history or progress or callback is not None
        outcome = Driver(settings, objective, on_step=observe if observed else None).run(state)
    result = result_of(outcome)
    return replace(result, history=(*path[:-1], result)) if history else result
