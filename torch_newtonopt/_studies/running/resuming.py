"""Whether the results in a checkpoint are those that this call would give."""

import inspect
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..._optim.optimizer import WHOLE_RUN
from ..._optim.options import LATER_OPTIONS
from ..._optim.stored import UNSTORED
from ..._result import CODES, Status
from ..._warn import warn
from ..problems.draws import all_seeded, generator_states
from ..storage.checkpoint import Checkpoint, named_settings
from ..storage.table import Table, digest
from .chunks import run_chunk
from .job import Job
from .planning import Plan

_SAME_END = 1e-3  # of a final loss, which a batch and one start round differently
_REPLAYS = 4


def as_begun(path: Any, method: Any, options: dict[str, Any]) -> dict[str, Any]:
    """``options`` without those that joined ``method.PAPER`` after the checkpoint was begun.

    The program that began it passes them unawares, and one study must not mix two methods.
    """
    paper = getattr(method, "PAPER", {})
    later = {k for k in LATER_OPTIONS if k in paper and options.get(k) is paper[k]}
    if not later or (named := named_settings(path)) is None:
        return options
    for name in sorted(later - named):
        warn(
            f"the checkpoint {path} is older than the option {name}, so its study goes on with "
            f"{name}={LATER_OPTIONS[name]}: for {name}={paper[name]}, choose another path"
        )
    return {name: value for name, value in options.items() if name not in later - named}


def settings_of(
    method: Any, options: dict[str, Any], success: Any, starts: Tensor, each: list[Tensor], job: Job
) -> tuple[dict[str, str], dict[str, str]]:
    """What a checkpoint must agree with, as text, and what holds where it names no value."""
    accepted = inspect.signature(method).parameters.items()
    defaults = {name: p.default for name, p in accepted if p.default is not p.empty}
    defaults = {"maximize": False, "loss_tol": 0.0, **defaults, **WHOLE_RUN, "success": None}
    given = {
        k: v for k, v in {**defaults, **options, "success": success}.items() if k not in UNSTORED
    }
    settings = {
        "starts": digest({"starts": starts}),
        "dtype": str(starts.dtype),
        "method": f"{method.__module__.partition('.')[0]}.{method.__name__}",
        **{name: _describe(value) for name, value in given.items()},
    }
    unnamed = {name: _describe(value) for name, value in defaults.items()}
    box = job.box
    settings["bounds"] = "None" if box is None else digest({"low": box.low, "high": box.high})
    settings["each"] = digest({str(i): data for i, data in enumerate(each)}) if each else "None"
    unnamed["bounds"] = unnamed["each"] = "None"
    if callable(shift := options.get("shift")):
        firsts = (
            starts[:4].flatten(1)
            if box is None
            else box.take(slice(4)).project(starts[:4].flatten(1))
        )
        with all_seeded(job.seed, starts.device):
            values = [torch.as_tensor(shift(x.clone()), device="cpu") for x in firsts]
        text = " ".join(f"{value.detach().double().norm():.5g}" for value in values)
        settings["the size of shift"] = unnamed["the size of shift"] = text
    return settings, unnamed


def _describe(value: Any) -> str:
    if callable(value):
        return getattr(value, "__qualname__", type(value).__name__)
    return repr(float(value) if isinstance(value, int | float) else value)


def open_checkpoint(
    path: Any,
    settings: dict[str, str],
    defaults: dict[str, str],
    plan: Plan,
    starts: Tensor,
    about: dict[str, Any],
) -> Checkpoint:
    """The checkpoint, once the user's functions have been held against its results."""
    job = plan.job.plain()
    losses = job.part(slice(4)).losses(starts[:4])
    saved = Checkpoint(path, settings, defaults, losses, about)
    for table in saved.tables:
        if _ends_differ(job, table, starts, losses):
            raise saved.refusal("belongs to another loss, model or data")
        if _success_differs(job, table, starts, plan.chunk_size):
            raise saved.refusal("belongs to a study that differs in success: its test changed")
    return saved


def _ends_differ(job: Job, table: Table, starts: Tensor, first_losses: Tensor) -> bool:
    """A change of the loss may show only near its minima."""
    rows = table["loss"].isfinite().nonzero().view(-1)[:2]
    if job.modes.autocast or not len(rows):  # in low precision a batch rounds too differently
        return False
    then = table["loss"][rows]
    now = job.part(table["start"][rows].numpy()).losses(
        table["x"][rows].to(starts.device).view(-1, *starts.shape[1:])
    )
    rounding = torch.finfo(starts.dtype).eps ** 0.5 * first_losses.nan_to_num(0, 0, 0).abs().max()
    return not torch.allclose(now, then, rtol=_SAME_END, atol=float(rounding))


def _success_differs(job: Job, table: Table, starts: Tensor, size: int) -> bool:
    """Whether the target or the success test would not stop the starts where they stopped."""
    reached = table["status"] == CODES[Status.TARGET_REACHED]
    by_loss = torch.zeros_like(reached)
    if (target := job.method.limits.target_loss) is not None:
        by_loss = (-table["loss"] if job.method.maximize else table["loss"]) <= target
    tested = ~by_loss & (table["status"] != CODES[Status.NON_FINITE])
    if job.problem.success is None:
        return bool(reached[tested].any())
    points, passed, rows = table["x"][tested], reached[tested], table["start"][tested]
    if "misses" in table:
        points = torch.cat((points, table["misses"]))
        passed = torch.cat((passed, passed.new_zeros(len(table["misses"]))))
        # Files that do not name the starts of their last failures are from studies without each=.
        rows = torch.cat((rows, table.get("missed by", rows.new_zeros(len(table["misses"])))))
    elif _test_is_random(job, starts):
        return False  # a file without last failures does not tell which draws its test had
    elif _passes_sooner(job, table, starts, reached):
        return True
    # Rounding differs between a batch and one start, and either may have given the verdict.
    job = job.private()
    for width in (size if job.batched else 1, 1):
        wrong = _verdicts(job, points, rows, starts, width) != passed
        points, passed, rows = points[wrong], passed[wrong], rows[wrong]
    return len(points) > 0


def _verdicts(job: Job, points: Tensor, rows: Tensor, starts: Tensor, width: int) -> Tensor:
    shaped = points.to(starts.device).view(len(points), *starts.shape[1:])
    parts = zip(shaped.split(width), rows.split(width), strict=True) if len(points) else ()
    try:
        found = [job.part(some.numpy()).passes(x) for x, some in parts]
    except RuntimeError:
        if width == 1:
            raise
        return _verdicts(job, points, rows, starts, 1)
    return torch.cat([points.new_zeros(0, dtype=torch.bool), *found])


def _test_is_random(job: Job, starts: Tensor) -> bool:
    with all_seeded(job.seed, starts.device):
        before = generator_states()
        replace(job.private(), seeding=None).passes(starts[:1])
        return generator_states() != before


def _passes_sooner(job: Job, table: Table, starts: Tensor, reached: Tensor) -> bool:
    """Run a few successes again. An earlier stop counts only if their path is the stored one."""
    for row in reached.nonzero().view(-1)[:_REPLAYS].tolist():
        start, steps = starts[int(table["start"][row])].unsqueeze(0), int(table["n_iter"][row])
        limits = replace(job.method.limits, max_iter=steps)
        short = replace(job, method=replace(job.method, limits=limits))
        if run_chunk(short, start)[0]["n_iter"] < steps:
            untested = replace(short, problem=replace(job.problem, success=None))
            if torch.allclose(run_chunk(untested, start)[0]["x"][0], table["x"][row]):
                return True
    return False
