"""Tries the user's code before a study, to find how its starts can run."""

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
from ..._devices import chunk_for
from ..._least_squares.squares.terms import live_squares
from ..._objectives.function import over_starts
from ..._tracing.agreement import roughly_equal
from ..._tracing.kinds import Untraceable
from ..._warn import warn
from ..problems.data import as_rows
from ..problems.draws import all_seeded, generator_states, seeded
from ..problems.on_module import REMEDY
from .chunks import first_line, loop_warning
from .job import Job
from .torch_class import TorchClassMethod

_LARGEST_CHUNK = 16384
_LOOPED_CHUNK = 16
# Beyond this many values, a graph leaves the cache, and each call has its pages mapped anew.
_BLOCK_VALUES, _LEAST_BLOCK = 1 << 22, 16
_SEARCHED_ROWS = 4096
_FIRST = slice(1)
# What a start holds at once, with room to spare: its graph with two backward passes, its data as
# the batch shrinks, and the vectorised passes that form a Jacobian.
_GRAPH_COPIES, _DATA_COPIES, _JACOBIAN_COPIES = 6, 3, 16
_BUSY_VALUES = 1 << 22  # the work space of a batch whose arithmetic outweighs its fixed costs
# Beyond this much work for a start, its own Jacobian by rows beats its share of a batched one.
_LARGEST_BATCHED_JACOBIAN = 1_000_000


class Plan(NamedTuple):
    job: Job
    chunk_size: int
    warning: str | None = None  # that vmap cannot serve a method that could use it
    least_chunk: int = 1  # below this, a batch's time goes mostly to its fixed costs


def make_plan(job: Job, starts: Tensor, memory_limit: int) -> Plan:
    """For a job that has been ``tried``."""
    rows = sample_rows(job, starts)
    plan = _plan(job.part(rows), take(starts, rows), memory_limit)
    return plan._replace(job=replace(plan.job, each=job.each, method=job.method))


def sample_rows(job: Job, starts: Tensor, count: int = 2) -> Column:
    """A few starts to try the user's code on, with finite data if there are any."""
    usable = torch.ones(min(len(starts), _SEARCHED_ROWS), dtype=torch.bool, device=starts.device)
    for data in (starts, *job.each):
        finite = compact(data[: len(usable)]).isfinite()
        usable &= finite.reshape(len(finite), -1).all(1)
    return np.argsort(~usable.numpy(force=True), kind="stable")[:count]


def tried(job: Job, starts: Tensor, each: tuple[Any, ...]) -> Job:
    """After one call of the user's code: the job with data that it takes, and with its draws."""
    with all_seeded(job.seed, starts.device):
        before = generator_states()
        job = _runnable(job, starts, each)
        in_torch, elsewhere = (a != b for a, b in zip(before, generator_states(), strict=True))
    return replace(job, seeding=all_seeded if elsewhere else seeded if in_torch else None)


def _plan(job: Job, starts: Tensor, memory_limit: int) -> Plan:
    looped = replace(job, batched=False, seeding=job.seeding or (None if starts.is_cpu else seeded))
    with all_seeded(job.seed, starts.device):
        for fn in job.problem.on_module():
            fn.examine(
                starts[0], [data[0] for data in job.each], partial(looped.surround, starts.device)
            )
        if isinstance(job.method, TorchClassMethod):
            return Plan(looped, _LOOPED_CHUNK)
        rule = job.method.rule
        try:
            graph = _graph_size(batch := job.private(), starts)
        except Exception as error:  # it has just run without vmap, so vmap is the cause
            try:
                job = replace(job, traced=True, seeding=looped.seeding)
                graph = _graph_size(batch := _through_traces(job.private(), starts), starts)
            except Exception:
                return Plan(looped, _LOOPED_CHUNK, loop_warning(first_line(error)))
    values = rule.footprint(starts[0].numel()) + _GRAPH_COPIES * graph
    values += _DATA_COPIES * sum(data[0].numel() for data in job.each)
    if rule.linearizes:
        with all_seeded(job.seed, starts.device):
            alone, together = (
                _squares(job.private().part(_FIRST), starts[:1]),
                _squares(batch, starts),
            )
        m, n = sum(size for _, size in alone), starts[0].numel()
        if min(m, n) * graph > _LARGEST_BATCHED_JACOBIAN or not alone:
            return Plan(looped, _LOOPED_CHUNK)
        if together != alone:
            reason = "under vmap the loss shows other squares"
            return Plan(looped, _LOOPED_CHUNK, loop_warning(reason))
        values += _JACOBIAN_COPIES * m * n
    size = memory_limit // (values * starts.element_size())
    job = replace(job, block=max(chunk_for(_BLOCK_VALUES, starts) // graph, _LEAST_BLOCK))
    return Plan(job, max(1, min(size, _LARGEST_CHUNK)), None, _BUSY_VALUES // values)


def _through_traces(job: Job, starts: Tensor) -> Job:
    """The job on its traces, if they give the real losses and gradients at these starts."""
    traced = job.for_vmap(starts)
    real, found = job.plain().points(starts), traced.points(starts)
    eps = torch.finfo(job.modes.autocast or starts.dtype).eps
    ours, true = ([as_tensor(p.loss, len(starts)), p.grad] for p in (found, real))
    if not roughly_equal(true, ours, eps):
        raise Untraceable("its trace has another gradient")
    return traced


def _runnable(job: Job, starts: Tensor, each: tuple[Any, ...]) -> Job:
    """The job with the first form of its data that runs, the given one before all."""
    errors = []
    for variant, warning in _variants(job, starts, each):
        row = sample_rows(variant, starts, 1)
        trial, start = variant.part(row).private(), take(starts, row)
        try:
            trial.objective(start).point(start.flatten(1))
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
        cause.add_note(f"The loss was given a start of shape {tuple(starts.shape[1:])}.")
    if (
        isinstance(cause, AttributeError | TypeError)
        and job.problem.on_module()
        and (each or len(errors) > 1)
    ):
        cause.add_note(f"To read what forward stores on the module, {REMEDY}.")
    raise cause


def _variants(job: Job, starts: Tensor, each: tuple[Any, ...]) -> Iterator[tuple[Job, str | None]]:
    functions = job.problem.on_module()
    if each:
        for rows, warning in forms(each, starts, "each", keep_tensors=not functions):
            yield replace(job, each=as_rows(rows)), warning
        return
    yield job, None
    if functions and functions[0].data is not None:
        for data, warning in forms(functions[0].data, starts, "data", keep_tensors=False):
            variant = job.private()
            for fn in variant.problem.on_module():
                fn.data = data
            yield variant, warning


def _graph_size(job: Job, starts: Tensor) -> int:
    """The values in one start's graph. It raises what ``vmap`` raises."""
    flat, shape = starts.flatten(1), starts.shape[1:]
    losses = over_starts(
        job.surrounded(job.problem.loss), flat.clone().requires_grad_(), shape, job.each
    )
    if job.problem.success is not None:
        job.passes(starts)
    return max(survey([losses]).total // len(flat), 1)


def _squares(job: Job, starts: Tensor) -> list[tuple[str, int]]:
    """The kind of each term of the loss, and its size for one start."""
    tape = job.objective(starts).record_loss(starts.flatten(1))
    found = [] if tape is None else live_squares(tape, 1.0)
    return sorted((term.kind, term.residuals.numel() // len(starts)) for term in found)
