"""Checks that the results in a checkpoint are those that this call of ``multistart`` would give.

Options are compared as text. Functions cannot be, so the loss and the success test are called at
stored points, and must give what they gave before.
"""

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
from ..storage.checkpoint import Checkpoint
from ..storage.table import Table, digest
from .chunks import run_chunk
from .job import Job
from .planning import Plan

_FINAL_LOSS_RTOL = 1e-3  # a batch and a single start round a final loss differently
_SAMPLED_STARTS = 4  # whose losses and shifts are stored, so their count is part of the format
_REPLAYS = 4  # successful starts that run again, if a file has no last failures


def without_later_options(
    saved: Checkpoint, method: Any, options: dict[str, Any]
) -> dict[str, Any]:
    """Return ``options`` without those that joined ``method.PAPER`` after ``saved`` was begun.

    A program that passes ``**method.PAPER`` gets the new options unawares when the library is
    updated, and one study must not mix two variants of a method.
    """
    paper, kept = getattr(method, "PAPER", {}), dict(options)
    for name in sorted(saved.later_options):
        if name in paper and options.get(name) is paper[name]:
            kept.pop(name, None)
            warn(
                f"the checkpoint {saved.path} is older than the option {name}, so its study goes "
                f"on with {name}={LATER_OPTIONS[name]}: for {name}={paper[name]}, choose another "
                "path"
            )
    return kept


def describe_settings(
    method: Any, options: dict[str, Any], success: Any, starts: Tensor, each: list[Tensor], job: Job
) -> tuple[dict[str, str], dict[str, str]]:
    """Return this call's settings, and the defaults, as the texts that a checkpoint compares.

    A default stands for a setting that a file does not name, as the file is older than the setting.
    """
    accepted = inspect.signature(method).parameters.items()
    defaults = {name: p.default for name, p in accepted if p.default is not p.empty}
    if method is torch.optim.Adam:  # a file from a later torch names this, which 2.6 lacks
        defaults.setdefault("decoupled_weight_decay", False)
    defaults = {"maximize": False, "loss_tol": 0.0, **defaults, **WHOLE_RUN, "success": None}
    given = {**defaults, **options, "success": success}
    settings = {
        "starts": digest({"starts": starts}),
        "dtype": str(starts.dtype),
        "method": f"{method.__module__.partition('.')[0]}.{method.__name__}",
        **{name: _describe(value) for name, value in given.items() if name not in UNSTORED},
    }
    implied = {name: _describe(value) for name, value in defaults.items()}
    box = job.box
    settings["bounds"] = "None" if box is None else digest({"low": box.low, "high": box.high})
    settings["each"] = digest({str(i): data for i, data in enumerate(each)}) if each else "None"
    implied["bounds"] = implied["each"] = "None"
    shift = options.get("shift")
    if callable(shift):  # a function is known by its values at the first starts
        firsts = starts[:_SAMPLED_STARTS].flatten(1)
        if box is not None:
            firsts = box.take(slice(_SAMPLED_STARTS)).project(firsts)
        with all_seeded(job.seed, starts.device):
            values = [torch.as_tensor(shift(x.clone()), device="cpu") for x in firsts]
        text = " ".join(f"{value.detach().double().norm():.5g}" for value in values)
        settings["the size of shift"] = implied["the size of shift"] = text
    return settings, implied


def _describe(value: Any) -> str:
    if callable(value):
        return getattr(value, "__qualname__", type(value).__name__)
    return repr(float(value) if isinstance(value, int | float) else value)


def resume(
    saved: Checkpoint,
    settings: dict[str, str],
    defaults: dict[str, str],
    plan: Plan,
    starts: Tensor,
    about: dict[str, Any],
) -> None:
    """Begin the checkpoint, and refuse it if the user's functions do not give its results."""
    job = plan.job.plain()
    losses = job.part(slice(_SAMPLED_STARTS)).losses(starts[:_SAMPLED_STARTS])
    saved.begin(settings, defaults, losses, about)
    for table in saved.tables:
        if _final_losses_differ(job, table, starts, losses):
            raise saved.refusal("belongs to another loss, model or data")
        if _success_differs(job, table, starts, plan.chunk_size):
            raise saved.refusal("belongs to a study that differs in success: its test changed")


def _final_losses_differ(job: Job, table: Table, starts: Tensor, first_losses: Tensor) -> bool:
    """Return whether the loss at two stored final points differs from the stored loss.

    The losses at the starts have been compared already, but a change may show only near a minimum.
    """
    rows = table["loss"].isfinite().nonzero().view(-1)[:2]
    if job.modes.autocast or not len(rows):  # in low precision a batch rounds too differently
        return False
    points = table["x"][rows].to(starts.device).view(-1, *starts.shape[1:])
    now = job.part(table["start"][rows].numpy()).losses(points)
    rounding = torch.finfo(starts.dtype).eps ** 0.5 * first_losses.nan_to_num(0, 0, 0).abs().max()
    return not torch.allclose(now, table["loss"][rows], rtol=_FINAL_LOSS_RTOL, atol=float(rounding))


def _success_differs(job: Job, table: Table, starts: Tensor, size: int) -> bool:
    """Return whether the target or the success test would now stop the stored starts elsewhere.

    The test is tried on ``size`` points at a time: on the final points, and on the last failures.
    """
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
    # A batch and a single start round differently, and the stored run may have been either. So a
    # point counts only if it disagrees both ways.
    job = job.private()
    for width in (size if job.batched else 1, 1):
        if len(points) == 0:
            break
        wrong = _test_points(job, points, rows, starts, width) != passed
        points, passed, rows = points[wrong], passed[wrong], rows[wrong]
    return len(points) > 0


def _test_points(job: Job, points: Tensor, rows: Tensor, starts: Tensor, width: int) -> Tensor:
    """Return a mask of the flat ``points`` that pass the success test, tried ``width`` at a time.

    ``rows`` names the start whose data go with each point.
    """
    shaped = points.to(starts.device).view(len(points), *starts.shape[1:])
    parts = zip(shaped.split(width), rows.split(width), strict=True)
    try:
        return torch.cat([job.part(some.numpy()).passes(x) for x, some in parts])
    except RuntimeError:  # vmap may fail on a branch that planning did not meet
        if width == 1:
            raise
        return _test_points(job, points, rows, starts, 1)


def _test_is_random(job: Job, starts: Tensor) -> bool:
    with all_seeded(job.seed, starts.device):
        before = generator_states()
        replace(job.private(), seeding=None).passes(starts[:1])
        return generator_states() != before


def _passes_sooner(job: Job, table: Table, starts: Tensor, reached: Tensor) -> bool:
    """Run a few successful starts again, and return whether one now passes the test earlier.

    An earlier stop counts only if, without the test, the run still ends at the stored point.
    """
    for row in reached.nonzero().view(-1)[:_REPLAYS].tolist():
        start = starts[int(table["start"][row])].unsqueeze(0)
        steps = int(table["n_iter"][row])
        limits = replace(job.method.limits, max_iter=steps)
        short = replace(job, method=replace(job.method, limits=limits))
        if run_chunk(short, start)[0]["n_iter"] < steps:
            untested = replace(short, problem=replace(job.problem, success=None))
            if torch.allclose(run_chunk(untested, start)[0]["x"][0], table["x"][row]):
                return True
    return False
