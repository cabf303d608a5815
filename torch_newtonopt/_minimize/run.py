"""``minimize``: a whole run on a plain function."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from .._closures.modes import CallerModes
from .._closures.referenced import named_modules
from .._loop.driver import Driver
from .._loop.method import State
from .._loop.progress_bar import progress_bar
from .._loop.undisturbed import side_effects_undone
from .._loop.watch import Watch, Watchers
from .._objectives.function import FunctionObjective
from .._optim.bounds import inside
from .._optim.optimizer import Optimizer, configure
from .._optim.options import COMMON
from .._result import Result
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
    validation: Callable[[Any], Any] | None = None,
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
        validation: Maps a point in the form of ``x0`` to the loss on other data. The run ends after
            ``patience`` iterations without a gain in it, and always returns the best point.
        callback: Called with the result so far after each step. It may raise ``StopIteration``,
            which ends the run with the status ``stopped``.
        history: Keep the result at the start and after each step in ``result.history``.
        progress: Show a progress bar.
        **options: The options of ``method``. ``max_iter``, 1000 by default, and ``max_time`` are
            for the whole run. With a dict as ``x0``, ``bounds`` may be a dict of pairs.

    Examples:
        >>> import torch_newtonopt as no
        >>> result = no.minimize(lambda x: (10 * x - x.log()).sum(), [0.5], no.Shamanskii)
        >>> print(result.status, round(result.x.item(), 6))
        converged 0.1
    """
    began = time.perf_counter()
    COMMON["validation"]("validation", validation)
    COMMON["callback"]("callback", callback)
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

    def validate(x: Tensor) -> Any:
        assert validation is not None
        modules = [*named_modules(fn), *named_modules(validation)]
        with side_effects_undone(modules, x.device), modes.cast():
            return validation(start.restore(x[0].clone().requires_grad_()))

    with progress_bar(settings, progress) as advance, modes.set_aside():
        watchers = Watchers(
            None if validation is None else validate, callback, [] if history else None, advance
        )
        watch = Watch(settings, objective, watchers, began, user_form=start.restore)
        state = State.at(objective.point(values.view(1, -1)), settings)
        objective.count_start()
        outcome = Driver(settings, objective, watch=watch).run(state)
    return watch.result(state, outcome)
