"""``minimize``: a whole run on a plain function."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._closures.modes import CallerModes
from .._closures.referenced import named_modules
from .._constraints.constraint import Constraint, Stacked, listed
from .._constraints.options import refuse_with_constraints, sign_and_decay
from .._constraints.program import Program
from .._implicit.reads import Lookout, refuse_tangent
from .._implicit.solution import differentiable
from .._implicit.tensor import map_tensors, tensors_in
from .._loop.driver import Driver
from .._loop.method import State
from .._loop.progress_bar import progress_bar
from .._loop.undisturbed import side_effects_undone
from .._loop.watch import Watch, Watchers
from .._objectives.domains import Box
from .._objectives.function import FunctionObjective
from .._optim.bounds import inside
from .._optim.optimizer import Optimizer, configure
from .._optim.options import COMMON
from .._result import Result
from .._torch_internals import untraced
from .._tracing.compiled import Programs
from .arguments import WithArguments
from .choice import choose_method
from .constrained import minimize_constrained
from .points import Start


@untraced
def minimize(
    fn: Callable[..., Tensor],
    x0: Any,
    method: type[Optimizer] | None = None,
    *,
    args: Any = (),
    constraints: Sequence[Constraint] = (),
    validation: Callable[[Any], Any] | None = None,
    callback: Callable[[Result], object] | None = None,
    history: bool = False,
    progress: bool = False,
    **options: Any,
) -> Result:
    """Minimize ``fn`` from ``x0``.

    If ``fn`` or a constraint reads a tensor that requires grad, through ``args`` or otherwise, then
    ``result.x`` is differentiable with respect to it.

    Args:
        fn: Maps a point in the form of ``x0``, and then ``args``, to a scalar tensor.
        x0: The start, which is not changed: a tensor, a list, or a dict of those. Its dtype and
            device are those of the run.
        method: An optimizer class of this library. The default is ``LevenbergMarquardt`` for a sum
            of squares whose Jacobian is worth its cost, else ``Broyden``, or ``LBFGS`` above 5000
            values; see ``result.method``.
        args: Further arguments of ``fn``. What is not a tuple is one argument. Arrays become
            tensors if ``fn`` cannot take them as they are.
        constraints: Conditions ``low ≤ g(x, *args) ≤ high``, which ``x0`` need not meet. With them,
            ``callback`` and ``history`` see each round of the outer loop, and not each step.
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
    wants_graph, constraints = torch.is_grad_enabled(), listed(constraints)
    start, bounds = Start(x0), options.pop("bounds", None)
    (values,), box = inside(start.values[None], start.bounds(bounds))
    modes = CallerModes.of(values.device, "minimize")
    lookout = Lookout()

    def bind(user_function: Callable[..., Tensor]) -> Callable[[Tensor], Tensor]:
        function = WithArguments(user_function, args, values)
        of_values = modes.around(lambda x: refuse_tangent(function(start.restore(x))))
        return lookout.watching(of_values) if wants_graph else of_values

    def validate(x: Tensor) -> Any:
        assert validation is not None
        modules = [*named_modules(fn), *named_modules(validation)]
        with side_effects_undone(modules, x.device), modes.cast():
            return validation(start.restore(x[0].clone().requires_grad_()))

    def one_round(
        loss: Callable[[Tensor], Tensor],
        x: Tensor,
        own: dict[str, Any],
        default: type[Optimizer] | None,
    ) -> Result:
        nobody = Watchers(None, None, None, None)
        return _run(
            loss, x, method or default, box, own, nobody, False, time.perf_counter(), torch.clone
        )

    with modes.set_aside():
        loss, stacked = bind(fn), Stacked(constraints, bind, values)
        program = Program(loss, stacked, values.shape, box, *sign_and_decay(options))
        if constraints:
            refuse_with_constraints(validation=validation)
            result = minimize_constrained(
                program, values, one_round, options, start.restore, callback, history, progress
            )
        else:
            records: list[Result] | None = [] if history else None
            watchers = Watchers(None if validation is None else validate, callback, records, None)
            result = _run(
                loss, values, method, box, options, watchers, progress, began, start.restore
            )
        variable_bounds = [side for side in tensors_in(bounds) if side.requires_grad]
        reads = lookout.saw_a_variable() or stacked.limits_need_grad or variable_bounds
        if wants_graph and reads:
            return _with_graph(result, program, start, variable_bounds)
    return result


def _run(
    loss: Callable[[Tensor], Tensor],
    values: Tensor,
    method: type[Optimizer] | None,
    box: Box | None,
    options: dict[str, Any],
    watchers: Watchers,
    progress: bool,
    began: float,
    user_form: Callable[[Tensor], Any],
) -> Result:
    """Return the result of one run without constraints. ``user_form`` shapes its flat ``x``."""
    probes = method is None and options.get("max_eval") != 1
    if method is None:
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
    with progress_bar(settings, progress) as advance:
        watchers = replace(watchers, progress=advance)
        watch = Watch(settings, objective, watchers, began, user_form=user_form)
        state = State.at(objective.point(values.view(1, -1)), settings)
        objective.count_start()
        outcome = Driver(settings, objective, watch=watch).run(state)
    return watch.result(state, outcome)


def _with_graph(result: Result, program: Program, start: Start, bounds: list[Tensor]) -> Result:
    """Return ``result`` with an ``x`` that is differentiable by what the program reads."""
    x = start.flatten(result.x)
    multipliers = [program.sign * part.reshape(1, -1) for part in result.multipliers]
    joined = torch.cat([x[:, :0], *multipliers], dim=1)
    x = differentiable(program, start.values, x, [result.status], joined, bounds)
    # Autograd forbids changes in place to the views that split makes.
    return replace(result, x=map_tensors(torch.clone, start.restore(x[0])))
