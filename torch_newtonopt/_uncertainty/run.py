"""``uncertainty``: reads the fits in the forms of ``minimize`` and ``multistart``."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, replace
from itertools import product
from typing import Any

import torch
from torch import Tensor, nn

from .._batch.rows import quietly
from .._closures.modes import CallerModes
from .._constraints.constraint import Constraint, Stacked, listed
from .._constraints.program import Program
from .._loop.method import Method
from .._methods.levenberg_marquardt import LevenbergMarquardt
from .._methods.regularized_newton import RegularizedNewton
from .._minimize.arguments import WithArguments
from .._minimize.choice import is_sum_of_squares
from .._minimize.points import Start, as_points
from .._optim.bounds import inside
from .._optim.optimizer import configure
from .._optim.options import one_of
from .._python_versions import add_note
from .._result import Result
from .._studies.problems.data import checked_rows
from .._studies.problems.draws import all_seeded
from .._studies.problems.problem import make_problem
from .._studies.problems.starts import make_starts, module_bounds
from .._studies.results.study import Study
from .._studies.running.job import Job
from .._studies.running.planning import make_plan, tried
from .._torch_internals import untraced
from .._warn import warn
from .constrained import eliminate, on_the_constraints
from .errors import Uncertainty, table, warnings_of
from .estimate import FACTORS, Estimate, estimate
from .refusals import check_covariance_size, naming_lack_of_memory, refuted

_MEMORY = 512 << 20  # bytes of work space for one batch


@untraced
def uncertainty(
    fn: Callable[..., Tensor] | nn.Module,
    x: Any = None,
    *,
    args: Any = (),
    each: Any = None,
    loss: Callable[..., Tensor] | None = None,
    data: tuple[Any, Any] | None = None,
    bounds: Any = None,
    constraints: Sequence[Constraint] = (),
    kind: str = "squares",
) -> Uncertainty:
    """Return the standard errors of the parameters ``x``, which minimize the loss.

    By default the covariance is ``s² (JᵀJ)⁻¹``, where ``J`` is the Jacobian of the weighted
    residuals, and ``s²`` the sum of their squares over their degrees of freedom.

    Args:
        fn: The function or the module that was fitted.
        x: A tensor, a list or a dict, as in ``minimize``. With ``each``, it has a row for each fit.
            A ``Result`` or a ``Study`` stands for its ``x``. A module's parameters are flat, as in
            ``multistart``, or a dict by name; None means its present ones.
        args: Further arguments of a function, as in ``minimize``. They follow the rows of ``each``.
        each: Data with one row for each fit, as in ``multistart``.
        loss: A module's loss, as in ``multistart``.
        data: A module's ``(inputs, targets)``, as in ``multistart``.
        bounds: The bounds that the fit was run with.
        constraints: Its constraints. Each one that is at a limit adds a degree of freedom.
        kind: What the loss is. ``"squares"``: a sum of squares with unknown noise, or its mean or
            root. ``"chi2"``: ``Σ (r/σ)²`` with known ``σ``. ``"nll"``: a negative log-likelihood,
            summed over the data.

    Examples:
        >>> import torch, torch_newtonopt as no
        >>> t, y = torch.tensor([[0, 1, 2, 3], [1.1, 2.9, 5.2, 6.8]], dtype=torch.float64)
        >>> def misfit(p):
        ...     return (p["slope"] * t + p["offset"] - y).square().sum()
        >>> result = no.minimize(misfit, {"slope": 0, "offset": 0})
        >>> round(no.uncertainty(misfit, result.x).std["slope"].item(), 3)
        0.091
    """
    one_of("squares", *FACTORS)("kind", kind)
    if each is not None and data is not None:
        raise TypeError("each takes the place of data: to share inputs, expand them to every fit")
    fits = _Fits(fn, x, each is not None)
    points = fits.points
    check_covariance_size(points[0].numel())
    problem = make_problem(fn, loss, data, None)
    constraints = listed(constraints)

    def bind(user_function: Callable[..., Tensor]) -> Callable[..., Tensor]:
        function = WithArguments(user_function, args, points)
        return lambda row, *own: function(fits.start.restore(row), *own)

    if isinstance(fn, nn.Module):
        if constraints:
            raise TypeError("constraints go with a function, and not with a module")
        if not (isinstance(args, tuple) and not args):
            raise TypeError("args go with a function: give a module data=(inputs, targets)")
    else:
        problem = replace(problem, loss=bind(fn))
    moved, box = inside(points, fits.bounds(fn, bounds))
    if ((moved != points) & points.isfinite()).any():
        raise ValueError("x lies outside the bounds: pass the result and the bounds of one fit")
    modes = CallerModes.of(points.device, "uncertainty")
    method = replace(configure(LevenbergMarquardt, points[0], {})[0], box=box)
    job = Job(problem, method, 0.0, 0, torch.get_default_dtype(), modes)
    with modes.set_aside(), quietly(points), naming_lack_of_memory():
        rows = checked_rows(each, len(points), isinstance(fn, nn.Module))
        try:
            job = tried(job, points, rows)
        except Exception as error:
            if points.ndim > 2 and not fits.several:
                add_note(error, "x was taken as one fit. If its rows are fits, pass the Study")
            raise
        if constraints:
            stacked = Stacked(constraints, bind, points[0], [data[0] for data in job.each])
            found = _constrained(job, points, kind, stacked)
        else:
            found = _joined(_estimates(job, points, kind))
    _refuse_if_all_fail(found, kind)
    for message in warnings_of(found, fits.names, fits.several):
        warn(message)
    return fits.errors(found)


def _joined(estimates: Iterator[Estimate]) -> Estimate:
    parts = list(estimates)
    return Estimate(*(torch.cat([getattr(p, f.name) for p in parts]) for f in fields(Estimate)))


def _constrained(job: Job, points: Tensor, kind: str, stacked: Stacked) -> Estimate:
    """Return the estimate of fits that can move only along their active constraints."""
    x, loss = points.flatten(1), job.problem.loss
    program = Program(job.surrounded(loss), stacked, points.shape[1:], job.box, False, 0, job.each)
    elimination = eliminate(program, x)
    assert isinstance(job.method, Method)
    restricted = replace(
        job,
        problem=replace(job.problem, loss=on_the_constraints(loss, stacked)),
        method=replace(job.method, box=elimination.fixing_basic(x, job.box)),
        each=(*job.each, elimination.steps, elimination.levels),
    )
    return elimination.extended(_joined(_estimates(restricted, points, kind)))


def _estimates(job: Job, points: Tensor, kind: str) -> Iterator[Estimate]:
    """Yield the estimates of one chunk of fits after another.

    The chunks are those of a study by a method that needs the same matrix: the Jacobian of a sum
    of squares, and otherwise the Hessian.
    """
    with all_seeded(job.seed, points.device):
        first = job.part(slice(1)).private().objective(points[:1])
        tape = first.record_loss(points[:1].flatten(1))
    if not is_sum_of_squares(tape, {}):
        newton = configure(RegularizedNewton, points[0], {"max_size": points[0].numel()})[0]
        job = replace(job, method=replace(newton, box=job.box))
    plan = make_plan(job, points, _MEMORY)
    size = plan.chunk_size if plan.job.batched else 1
    for begin in range(0, len(points), size):
        rows = slice(begin, begin + size)
        yield from _of_chunk(plan.job.part(rows).private(), points[rows], kind)


def _of_chunk(job: Job, points: Tensor, kind: str) -> Iterator[Estimate]:
    """Yield the estimates of some fits in their order, as a batch wherever a batch gives them."""

    def alone(row: int) -> Estimate:
        one = points[row : row + 1]
        return estimate(job.part(slice(row, row + 1)).objective(one), one.flatten(1), kind)

    found = None
    if len(points) > 1:
        with suppress(RuntimeError):  # one fit's failure, or vmap's; a real fault raises again
            found = estimate(job.for_vmap(points).objective(points), points.flatten(1), kind)
    if found is None:
        yield from map(alone, range(len(points)))
        return
    for row in found.refuted.nonzero()[:, 0].tolist():  # vmap gives a loss another graph
        for name, value in vars(alone(row)).items():
            getattr(found, name)[row] = value[0]
    yield found


def _refuse_if_all_fail(found: Estimate, kind: str) -> None:
    if found.undefined.all():
        raise ValueError(
            "the loss or its derivatives are NaN or infinite at x: pass the result of a fit that "
            "converged. A root has no derivative at a loss of zero: pass the squares themselves"
        )
    if (found.refuted | found.undefined).all():
        raise refuted(kind)
    if (found.too_few | found.undefined).all():
        count, n = int(found.residuals.max()), int((~found.fixed).sum(1).max())
        raise ValueError(
            f"too few residuals: {count} independent ones of nonzero weight leave no degree of "
            f"freedom to estimate the noise from, beside {n} parameters. Add data, or divide the "
            "residuals by their known errors and pass kind='chi2'"
        )


class _Fits:
    """The user's ``x`` as ``points`` with a leading axis of fits, and the way back to its form."""

    def __init__(self, fn: Any, x: Any, has_rows: bool) -> None:
        self.several = has_rows or isinstance(x, Study)
        x = x.x if isinstance(x, Result | Study) else x
        if isinstance(fn, nn.Module):
            trained = {name: p.detach() for name, p in fn.named_parameters() if p.requires_grad}
            x = trained if x is None else _in_order_of(trained, x)
            self.several |= not isinstance(x, Mapping) and as_points(x, "x").ndim > 1
        elif x is None:
            raise TypeError("uncertainty needs x, the parameters at which the fit ended")
        self.start, self.points = _rows(x) if self.several else _one(x)
        form = self.start.restore(self.start.values)
        parts = form if isinstance(form, dict) else {"x": form}
        if isinstance(fn, nn.Module):
            self.points, parts = make_starts(fn, self.points, None, None, 0), trained
        self.names = [
            f"{name}{list(place) if place else ''}"
            for name, part in parts.items()
            for place in product(*map(range, part.shape))
        ]

    def bounds(self, fn: Any, bounds: Any) -> Any:
        if bounds is not None and isinstance(fn, nn.Module):
            return module_bounds(fn, bounds, len(self.points))
        return self.start.bounds(bounds, len(self.points))

    def errors(self, found: Estimate) -> Uncertainty:
        std = found.covariance.diagonal(dim1=1, dim2=2).sqrt()
        correlation = (found.covariance / std.unsqueeze(1) / std.unsqueeze(2)).clamp_(-1, 1)
        correlation.masked_fill_(found.fixed.unsqueeze(1) | found.fixed.unsqueeze(2), 0)
        correlation.diagonal(dim1=1, dim2=2).masked_fill_(found.fixed, 1)
        std, *matrices = (
            part.to(self.points.dtype).to(self.points.device)
            for part in (std.view(self.points.shape), found.covariance, correlation)
        )
        text = table(found, self.points.flatten(1), self.names, self.several)
        if self.several:
            return Uncertainty(torch.vmap(self.start.restore)(std), matrices[0], matrices[1], text)
        return Uncertainty(self.start.restore(std[0]), matrices[0][0], matrices[1][0], text)


def _in_order_of(trained: Mapping[str, Tensor], x: Any) -> Any:
    if isinstance(x, Mapping) and x.keys() != trained.keys():
        raise ValueError(f"x must name the trained parameters {list(trained)}, got {list(x)}")
    return {name: x[name] for name in trained} if isinstance(x, Mapping) else x


def _one(x: Any) -> tuple[Start, Tensor]:
    start = Start(x)
    return start, torch.atleast_1d(start.values)[None]


def _rows(x: Any) -> tuple[Start, Tensor]:
    """Return the first fit and the points of all fits. The tensors of a dict are joined."""
    named = isinstance(x, Mapping)
    parts = (
        {k: as_points(v, f"x[{k!r}]") for k, v in x.items()} if named else {0: as_points(x, "x")}
    )
    counts = {part.shape[:1] for part in parts.values()}
    if len(counts) != 1 or counts == {()}:
        raise ValueError("with each, x must have one row for each fit, as study.x has")
    if not named:
        return Start(parts[0][0]), parts[0] if parts[0].ndim > 1 else parts[0][:, None]
    start = Start({key: part[0] for key, part in parts.items()})
    return start, torch.cat([part.reshape(len(part), -1) for part in parts.values()], dim=1)
