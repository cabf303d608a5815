"""Tries the user's code on a few starts, to decide how a study runs.

The starts run as a batch under ``vmap`` if it can run the loss, else as a batch on a trace of the
loss, else one by one. The size of the loss's graph decides how many starts fit in one chunk.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._arrays import forms, likeliest_cause
from ..._autograd.graph import survey
from ..._batch.expanded import compact
from ..._batch.records import take
from ..._batch.rows import Column, as_tensor
from ..._closures.mistakes import is_outside_domain
from ..._devices import chunk_for
from ..._least_squares.squares.terms import live_squares
from ..._objectives.function import over_starts
from ..._python_versions import add_note
from ..._rounding import roughly_equal
from ..._tracing.kinds import Untraceable
from ..._warn import warn
from ..problems.data import require_tensors
from ..problems.draws import all_seeded, generator_states, seeded
from ..problems.on_module import REMEDY
from .chunks import first_line, loop_warning
from .job import Job
from .torch_class import TorchClassMethod

_LARGEST_CHUNK = 16384  # starts in one batch
_LOOPED_CHUNK = 16  # starts that a worker is handed at a time, if they run one by one
# A graph of more values leaves the cache, and each call has its pages mapped anew. So vmap takes a
# chunk in blocks of about this size, but of no fewer than _LEAST_BLOCK starts.
_BLOCK_VALUES, _LEAST_BLOCK = 1 << 22, 16
_SEARCHED_ROWS = 4096  # the starts among which to look for some with finite data
# The copies that a start holds at once, with room to spare: of its graph during two backward
# passes, of its data as the batch shrinks, and of its Jacobian during the passes that form it.
_GRAPH_COPIES, _DATA_COPIES, _JACOBIAN_COPIES = 6, 3, 16
_EFFICIENT_VALUES = 1 << 22  # the work space of a batch whose arithmetic outweighs its fixed costs
# Beyond this much work for one start, forming its Jacobian alone is faster than in a batch.
_LARGEST_BATCHED_JACOBIAN = 1_000_000


class Plan(NamedTuple):
    """The job as it is to run, and the most starts that one chunk may hold."""

    job: Job
    chunk_size: int
    warning: str | None = None  # says why vmap cannot run the loss
    least_chunk: int = 1  # a smaller batch spends most of its time on fixed costs


def make_plan(job: Job, starts: Tensor, memory_limit: int) -> Plan:
    """Return the plan for a job that ``tried`` has returned, within ``memory_limit`` bytes."""
    rows = sample_rows(job, starts)
    plan = _plan(job.part(rows), take(starts, rows), memory_limit)
    return plan._replace(job=replace(plan.job, each=job.each, method=job.method))


def sample_rows(job: Job, starts: Tensor, count: int = 2) -> Column:
    """Return the rows of ``count`` starts to try the user's code on, with finite data if any."""
    usable = torch.ones(min(len(starts), _SEARCHED_ROWS), dtype=torch.bool, device=starts.device)
    for data in (starts, *job.each):
        finite = compact(data[: len(usable)]).isfinite()
        usable &= finite.reshape(len(finite), -1).all(1)
    return np.argsort(~usable.numpy(force=True), kind="stable")[:count]


def tried(job: Job, starts: Tensor, each: tuple[Any, ...]) -> Job:
    """Call the user's code at one start, and return the job adapted to what that shows.

    The job gets its data in a form that the code accepts, and seeding for the generators that the
    code draws from.
    """
    with all_seeded(job.seed, starts.device):
        before = generator_states()
        job = _with_accepted_data(job, starts, each)
        torch_drew, others_drew = (a != b for a, b in zip(before, generator_states(), strict=True))
    if others_drew:
        return replace(job, seeding=all_seeded)
    return replace(job, seeding=seeded if torch_drew else None)


def _plan(job: Job, starts: Tensor, memory_limit: int) -> Plan:
    """Return the plan that a trial of ``vmap`` on these sample starts leads to."""
    # Draws on another device do not show in generator_states, so there a loop is always seeded.
    looped = replace(job, batched=False, seeding=job.seeding or (None if starts.is_cpu else seeded))
    with all_seeded(job.seed, starts.device):
        own = [data[0] for data in job.each]
        for fn in job.problem.on_module():
            fn.check_outer_model(starts[0], own, partial(looped.surround, starts.device))
        if isinstance(job.method, TorchClassMethod):
            return Plan(looped, _LOOPED_CHUNK)
        rule, batch = job.method.rule, job.private()
        try:
            graph_size = _graph_size(batch, starts)
        except Exception as error:  # the loss has just run without vmap, so vmap is the cause
            job = replace(job, traced=True, seeding=looped.seeding)
            try:
                batch = _checked_traces(job.private(), starts)
                graph_size = _graph_size(batch, starts)
            except Exception:
                return Plan(looped, _LOOPED_CHUNK, loop_warning(first_line(error)))
    # The values that one start holds in memory:
    values = rule.footprint(starts[0].numel()) + _GRAPH_COPIES * graph_size
    values += _DATA_COPIES * sum(data[0].numel() for data in job.each)
    if rule.linearizes:
        with all_seeded(job.seed, starts.device):
            alone = _squared_terms(job.private().part(slice(1)), starts[:1])
            together = _squared_terms(batch, starts)
        m, n = sum(size for _, size in alone), starts[0].numel()
        if min(m, n) * graph_size > _LARGEST_BATCHED_JACOBIAN or not alone:
            return Plan(looped, _LOOPED_CHUNK)
        if together != alone:
            reason = "under vmap the loss shows other squares"
            return Plan(looped, _LOOPED_CHUNK, loop_warning(reason))
        values += _JACOBIAN_COPIES * m * n
    size = memory_limit // (values * starts.element_size())
    job = replace(job, block=max(chunk_for(_BLOCK_VALUES, starts) // graph_size, _LEAST_BLOCK))
    return Plan(job, max(1, min(size, _LARGEST_CHUNK)), None, _EFFICIENT_VALUES // values)


def _checked_traces(job: Job, starts: Tensor) -> Job:
    """Return the job on traces. Raise ``Untraceable`` if they miss the real loss or gradient."""
    traced = job.for_vmap(starts)
    real, replayed = job.plain().points(starts), traced.points(starts)
    eps = torch.finfo(job.modes.autocast or starts.dtype).eps
    ours, true = ([as_tensor(p.loss, len(starts)), p.grad] for p in (replayed, real))
    if not roughly_equal(true, ours, eps):
        raise Untraceable("its trace has another gradient")
    return traced


def _with_accepted_data(job: Job, starts: Tensor, each: tuple[Any, ...]) -> Job:
    """Return the job with the first form of its data on which the loss and the test run.

    If they run on none, raise the error that most likely names the cause.
    """
    errors = []
    for variant, warning in _data_variants(job, starts, each):
        row = sample_rows(variant, starts, 1)
        trial, start = variant.part(row).private(), take(starts, row)
        try:
            if math.isnan(trial.objective(start).point(start.flatten(1)).loss):
                _check_domain(variant.private(), starts)
            if trial.problem.success is not None:
                trial.passes(start)
        except Exception as error:
            errors.append(error)
        else:
            if warning is not None:
                warn(warning)
            return variant
    cause = likeliest_cause(errors)
    if isinstance(cause, IndexError | RuntimeError | ValueError):
        add_note(cause, f"The loss was given a start of shape {tuple(starts.shape[1:])}.")
    has_data = each or len(errors) > 1
    if isinstance(cause, AttributeError | TypeError) and job.problem.on_module() and has_data:
        add_note(cause, f"To read what forward stores on the module, {REMEDY}.")
    raise cause


def _check_domain(job: Job, starts: Tensor) -> None:
    """Raise torch's complaint if every start lies outside the domain of a function in the loss.

    The cause is then likely in the data, and a study of nothing but failures would not name it.
    """
    loss = job.surrounded(job.problem.loss)
    for row, start in enumerate(starts):
        try:
            loss(start.clone().requires_grad_(), *(data[row] for data in job.each))
        except Exception as error:
            if is_outside_domain(error):
                if row == len(starts) - 1:
                    raise
                continue
        return


def _data_variants(
    job: Job, starts: Tensor, each: tuple[Any, ...]
) -> Iterator[tuple[Job, str | None]]:
    """Yield the job with each conversion of its data, and the warning that the conversion needs."""
    functions = job.problem.on_module()
    if each:
        for rows, warning in forms(each, starts, "each", keep_tensors=not functions):
            yield replace(job, each=require_tensors(rows)), warning
        return
    yield job, None
    if functions and functions[0].data is not None:
        for data, warning in forms(functions[0].data, starts, "data", keep_tensors=False):
            variant = job.private()
            for fn in variant.problem.on_module():
                fn.data = data
            yield variant, warning


def _graph_size(job: Job, starts: Tensor) -> int:
    """Return the number of values in one start's autograd graph, or raise what ``vmap`` raises."""
    flat = starts.flatten(1).clone().requires_grad_()
    losses = over_starts(job.surrounded(job.problem.loss), flat, starts.shape[1:], job.each)
    if job.problem.success is not None:
        job.passes(starts)
    return max(survey([losses]).total // len(flat), 1)


def _squared_terms(job: Job, starts: Tensor) -> list[tuple[str, int]]:
    """Return the kind of each squared term of the loss, and its residuals' count for one start."""
    tape = job.objective(starts).record_loss(starts.flatten(1))
    found = [] if tape is None else live_squares(tape, 1.0)
    return sorted((term.kind, term.residuals.numel() // len(starts)) for term in found)
