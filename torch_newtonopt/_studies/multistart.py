"""``multistart``: checks the arguments of a study, runs its starts, and returns the ``Study``."""

import os
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from statistics import mode
from typing import Any

import torch
from torch import Tensor, nn

from .._closures.modes import CallerModes
from .._constraints.constraint import Constraint, listed
from .._constraints.options import refuse_with_constraints
from .._loop.method import Method
from .._methods.lbfgs import LBFGS
from .._minimize.choice import choose_method, is_sum_of_squares
from .._objectives.domains import Box
from .._optim.bounds import inside
from .._optim.optimizer import Optimizer, configure
from .._optim.options import POSITIVE, integer
from .._result import Status
from .._torch_internals import untraced
from .constrained import add_graph, program_of, run_constrained
from .problems.buffers import fitted_buffers
from .problems.criterion import describe_criterion
from .problems.data import canonical_rows, checked_rows
from .problems.draws import all_seeded
from .problems.problem import make_problem
from .problems.starts import make_starts, module_bounds
from .results.names import describe_options
from .results.study import Study
from .running.job import Job
from .running.planning import make_plan, sample_rows, tried
from .running.resuming import describe_settings, resume, without_later_options
from .running.schedule import run_remaining
from .running.torch_class import TorchClassMethod
from .storage.checkpoint import Checkpoint
from .storage.table import data_digest

_SAMPLED_STARTS = 3  # for the choice of a method, so that one with odd data is outvoted
_SINGLE_RUN_OPTIONS = ("validation", "patience", "callback", "history")


@untraced
def multistart(
    fn: Callable[..., Tensor] | nn.Module,
    starts: Any,
    method: type[torch.optim.Optimizer] | None = None,
    *,
    loss: Callable[..., Tensor] | None = None,
    data: tuple[Any, Any] | None = None,
    each: Any = None,
    constraints: Sequence[Constraint] = (),
    init: tuple[Any, Any] | Callable[..., Any] | None = None,
    shape: int | Sequence[int] | None = None,
    sampling: str = "random",
    seed: int = 0,
    success: Callable[..., Any] | None = None,
    label: str | None = None,
    n_jobs: int | None = None,
    chunk_size: int | None = None,
    memory_limit: int = 512 << 20,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
    **options: Any,
) -> Study:
    """Run ``method`` from every start, with one vectorised evaluation for all that still run.

    A start succeeds when it reaches ``target_loss`` or passes ``success``; with neither given,
    when it converges.

    Args:
        fn: A function from one start to a scalar tensor, or a module, which is not changed.
        starts: A ``[count, ...]`` tensor, or a count. A module's starts are flat, in the order of
            its trainable parameters.
        method: An optimizer class. One from outside this library runs start by start. The
            default is chosen as in ``minimize``, and ``study.method`` names it.
        loss: For a module, a function of ``(outputs, targets)``; without ``data``, of the module.
        data: For a module, ``(inputs, targets)``, as tensors or arrays.
        each: Data with one row for each start: a tensor or a tuple of them, whose rows follow the
            start as arguments of ``fn`` and ``success``. For a module, ``(inputs, targets)``.
            ``study.x`` is differentiable with respect to those that require grad.
        constraints: For a function, conditions ``low ≤ g(x, *rows) ≤ high`` on each start.
        init: For a count, a uniform range ``(low, high)``, or a function that returns one start
            or redraws the module that it is given. A module's default is its own initialisation.
        shape: The shape of a function's start, for a range.
        sampling: How a range is filled: ``"random"``, ``"sobol"`` (a scrambled Sobol sequence) or
            ``"latin"`` (a Latin hypercube).
        seed: Fixes the drawn starts, and any random numbers in the loss.
        success: A test with the arguments of the loss, tried at every iteration.
        label: The name in tables and plots. The default is that of the class.
        n_jobs: Workers, as in joblib, whose active backend may be a Dask or Ray cluster.
        chunk_size: The most starts in one batch. The default follows from ``memory_limit``.
        memory_limit: The bytes of work space for one worker's batch.
        checkpoint: A file for the finished starts. The same call resumes from it.
        progress: Show a progress bar.
        **options: The options of ``method``. ``max_iter`` is for a whole run, 1000 by default.
            Each side of ``bounds`` may have a row for each start. ``max_time`` is for each start,
            and the starts of a batch use theirs at the same time.

    Examples:
        >>> import torch, torch_newtonopt as no
        >>> def wells(x):
        ...     return ((x * x - 1) ** 2 + x / 2).sum()
        >>> study = no.multistart(wells, 100, no.LBFGS, init=(-2, 2), shape=1)
        >>> study.success_rate, [round(loss, 3) for loss, count in study.minima()]
        (1.0, [-0.515, 0.483])
    """
    began = time.perf_counter()
    seed = integer(0)("seed", seed)
    chunk_size = integer(1).or_none()("chunk_size", chunk_size)
    memory_limit = int(POSITIVE("memory_limit", memory_limit))
    CallerModes.of(torch.device("cpu"), "multistart")  # before inference mode marks any tensor
    if each is not None and data is not None:
        raise TypeError("each takes the place of data: to share inputs, expand them to every start")
    for name in _SINGLE_RUN_OPTIONS:
        if options.get(name) not in (None, False):
            raise TypeError(
                f"multistart has no option {name!r}, which watches a single run: use minimize or "
                "an optimizer for each start, or end the starts by success= or max_time="
            )
    wants_graph, constraints = torch.is_grad_enabled(), listed(constraints)
    if constraints:
        refuse_with_constraints(success=success, checkpoint=checkpoint)
        if isinstance(fn, nn.Module):
            raise TypeError(
                "constraints go with a function: write the loss and the constraints as functions "
                "of the flat weights, with torch.func.functional_call"
            )
    saved = None if checkpoint is None else Checkpoint(checkpoint)
    if saved is not None:
        options = without_later_options(saved, method, options)
    problem = make_problem(fn, loss, data, success)
    given = make_starts(fn, starts, init, shape, seed, sampling)
    bounds = options.get("bounds")
    if isinstance(fn, nn.Module) and bounds is not None:
        bounds = module_bounds(fn, bounds, len(given))
    points, box = inside(given, bounds)
    modes = CallerModes.of(points.device, "multistart")
    rows = checked_rows(each, len(points), isinstance(fn, nn.Module))
    with modes.set_aside():
        # The default method depends on the loss, so LBFGS stands in until that has been called.
        first, first_options = (LBFGS, {}) if method is None else (method, options)
        configured, decay = _configure(first, points[0], first_options, box)
        job = Job(problem, configured, decay, seed, torch.get_default_dtype(), modes)
        job = replace(tried(job, points, rows), keeps_failures=saved is not None)
        if constraints:
            work = {"n_jobs": n_jobs, "chunk_size": chunk_size, "memory_limit": memory_limit}
            one_round = partial(multistart, seed=seed, progress=progress, **work)
            program = program_of(job, points, constraints, options)
            table, kind = run_constrained(program, points, one_round, method, options)
            seconds = time.perf_counter() - began
            label = kind.__name__ if label is None else str(label)
            criterion = describe_criterion(job.method.limits, None, program.maximize)
            described = describe_options(kind, options), data_digest(job.each)
            about_run = criterion, program.maximize, kind.__name__, *described
            study = Study(table, given, False, label, seconds, *about_run)
            if wants_graph:
                add_graph(study, program, points, each, bounds)
            return study
        if method is None:
            method = _default_method(job, points, options)
            configured, decay = _configure(method, points[0], options, box)
            job = replace(job, method=configured, decay=decay)
        limits, maximize = job.method.limits, job.method.maximize
        about: dict[str, Any] = {
            "label": method.__name__ if label is None else str(label),
            "method": method.__name__,
            "by_target": success is not None or limits.target_loss is not None,
            "maximize": maximize,
        }
        plan = make_plan(job, points, memory_limit)
        about["criterion"] = describe_criterion(limits, success, maximize)
        about["options"] = describe_options(method, options)
        about["each"] = data_digest(job.each)
        if saved is not None:
            each_rows = canonical_rows(rows, points, isinstance(fn, nn.Module))
            settings, defaults = describe_settings(method, options, success, given, each_rows, job)
            resume(saved, settings, defaults, plan, points, {**about, "starts": given.cpu()})
            began -= saved.seconds
        bar_label = about["label"] if progress else None
        table = run_remaining(plan, points, saved, chunk_size, n_jobs, bar_label, began)
        study = Study(table, given, seconds=time.perf_counter() - began, **about)
        _add_buffers(study, plan.job, points)
        if wants_graph:
            add_graph(study, program_of(job, points, (), options), points, each, bounds)
    return study


def _default_method(job: Job, starts: Tensor, options: dict[str, Any]) -> type[Optimizer]:
    """Return the method that ``minimize`` would choose for a typical start.

    With ``each=``, the loss may be a sum of squares for some starts only. A few are sampled, and
    the choice is made at one that agrees with their majority.
    """
    with all_seeded(job.seed, starts.device):
        probes = []
        for row in sample_rows(job, starts, _SAMPLED_STARTS).tolist():
            one = slice(row, row + 1)
            probes.append((job.part(one).private().objective(starts[one]), starts[one].flatten(1)))
        typical = probes[0]
        if len(probes) == _SAMPLED_STARTS:
            votes = [is_sum_of_squares(probe.record_loss(x), options) for probe, x in probes]
            typical = probes[votes.index(mode(votes))]
        return choose_method(*typical, options)


def _add_buffers(study: Study, job: Job, starts: Tensor) -> None:
    """Give a module's study the buffers that go with its best start, for ``load_best``."""
    functions = job.problem.on_module()
    if functions and study.best.status != Status.NON_FINITE:
        row = study._best_row()
        best, own = study.x[row].to(starts.device), [data[row] for data in job.each]
        surround = partial(job.surround, starts.device)
        study._buffers = fitted_buffers(functions[0], best, starts[row], own, surround)


def _configure(
    method: Any, x0: Tensor, options: dict[str, Any], box: Box | None
) -> tuple[Method | TorchClassMethod, float]:
    """Return the method set up with these options and bounds, and its weight decay.

    An optimizer class from outside this library applies any weight decay by itself.
    """
    torch_class = isinstance(method, type) and issubclass(method, torch.optim.Optimizer)
    if torch_class and not issubclass(method, Optimizer):
        return TorchClassMethod.configure(method, x0, options), 0.0
    configured, decay = configure(method, x0, {**options, "bounds": None})
    return replace(configured, box=box), decay
