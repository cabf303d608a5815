"""Gives a running method the Gauss–Newton model at its point, with few calls of the loss.

A model comes from the first of these that has it: the model kept from the last request, compiled
code, the graph that the last evaluation left, or a new call of the loss.
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._autograd.tape import Tape
from .._batch.records import take
from .._batch.rows import (
    Column,
    Flag,
    all_,
    any_,
    column,
    flags,
    for_each,
    index,
    indices,
    mask,
    not_,
)
from .._devices import put_rows
from .._objectives.base import Objective
from .._objectives.compiled import compiled_part
from .._objectives.point import Point
from .._result import Term
from .advice import RedrawCheck, SlowRunHint
from .audit import Audit
from .balance import traces
from .jacobians.idle import IdleParameters
from .linearization import DenseJacobian, Linearization, Terms
from .model import Model, Request, with_solver
from .ranks import shared_model
from .regimes import Regime, is_network
from .reweighting import with_barriers, with_weights
from .router import Router, check_size
from .solvers.direct import Direct
from .squares.terms import SQUARES, Squares, find_squares
from .state import LevenbergMarquardtMemory as Memory

# A larger Jacobian's time goes to its arithmetic, which compiling does not shorten.
_COMPILED_VALUES = 1 << 18
_VECTORS = "diagonal", "columns", "residuals", "scales", "loss"  # of a Model


class _Outline(NamedTuple):
    """A model without its tensors. ``filled`` gives a dense model from new ones."""

    terms: Terms
    solver: Any  # the class of its System
    partial: bool
    network: bool
    regime: Regime
    side: int  # of the square matrix that an exact solver would factor
    compilable: bool

    @classmethod
    def of(cls, model: Model) -> "_Outline":
        dense = isinstance(model.jacobian, DenseJacobian)
        small = model.terms.m * model.columns.shape[1] <= _COMPILED_VALUES
        compilable = dense and small and model.still is None and model.idle is None
        kinds = model.partial, model.network, model.regime
        return cls(model.terms, type(model.system), *kinds, model.side, compilable)

    @staticmethod
    def tensors(model: Model) -> list[Tensor]:
        assert isinstance(model.system, Direct)
        assert isinstance(model.jacobian, DenseJacobian)
        vectors = [getattr(model, name) for name in _VECTORS]
        return [model.system.matrix, model.jacobian.matrix, *vectors]

    def filled(self, tensors: list[Any]) -> Model:
        return Model(
            terms=self.terms,
            system=self.solver(tensors[0]),
            jacobian=DenseJacobian(tensors[1]),
            partial=self.partial,
            network=self.network,
            regime=self.regime,
            side=self.side,
            **dict(zip(_VECTORS, tensors[2:], strict=True)),
        )


@dataclass
class _AcrossSteps:
    router: Router = field(default_factory=Router)
    audit: Audit = field(default_factory=Audit)
    outline: _Outline | None = None  # of the last model
    reweighted: bool = False  # its weights change with the run, which compiled code cannot follow
    weighable: list[bool] = field(default_factory=list)  # which of its terms are plain squares
    sign: float = 1.0
    term_losses: list[Tensor | None] = field(default_factory=list)  # at a single start's point
    hint: SlowRunHint = field(default_factory=SlowRunHint)
    redraws: RedrawCheck = field(default_factory=RedrawCheck)


class _Kept(NamedTuple):
    ids: Column | None  # the numbers of its starts; None outside a batch
    x: Tensor
    model: Model


class Linearizer:
    """Builds models. It keeps the graph of the latest call, and the last model, for reuse."""

    def __init__(self, lasting: _AcrossSteps) -> None:
        self._lasting = lasting
        self._tape: Tape | None = None
        self._tape_ids: Column | None = None  # the starts that the tape is for
        self._kept: _Kept | None = None
        self._first: Point | None = None  # where this step began
        self._idle = IdleParameters()

    @classmethod
    def for_run(cls, cache: dict[str, Any]) -> "Linearizer":
        """Return a linearizer whose routes are kept in ``cache``, for later steps."""
        return cls(cache.setdefault("linearizer", _AcrossSteps()))

    def details(self, weights: Tensor | None) -> dict[str, Any]:
        """Return the ``terms`` and the ``solver`` of the last model, for a ``Result``."""
        outline, losses = self._lasting.outline, self._lasting.term_losses
        if outline is None:
            return {"terms": (), "solver": ""}
        known = {k: loss for k, loss in enumerate(losses) if loss is not None}
        values = torch.stack([*known.values()]).tolist() if known else []
        loss = dict(zip(known, values, strict=True))
        weight = dict(enumerate([] if weights is None else weights[0].tolist()))
        terms = tuple(
            Term(kind, size, route.name, weight.get(k, 1.0), loss.get(k, math.nan))
            for k, kind, size, _, route in outline.terms
        )
        return {"terms": terms, "solver": outline.solver.name}

    def accept(self, point: Point) -> None:
        """Take note that the latest call has given the run's next point."""
        tape, lasting = self._tape, self._lasting
        single = tape is not None and not tape.batched
        lasting.redraws.last = point if single else None
        lasting.term_losses = _losses(tape, lasting.sign) if tape and single else []

    def traces(self, model: Model, objective: Objective) -> Tensor:
        return traces(model, objective, self._lasting.weighable)

    def hint_if_slow(self, model: Model, objective: Objective, point: Point) -> None:
        """Count an iteration of a single start, and point to ``balance`` where that would help."""
        hint = self._lasting.hint
        if objective.counters.ids is None and hint.is_due(float(point.loss)):
            hint.consider(self.traces(model, objective))

    def forget(self) -> None:
        """Drop the kept model, as the weights of its terms have changed."""
        self._kept = None

    @property
    def regime(self) -> Regime:
        """The regime of the last model."""
        assert self._lasting.outline is not None
        return self._lasting.outline.regime

    @property
    def term_count(self) -> int:
        """The number of terms in the last loss, with those that no parameter enters."""
        return len(self._lasting.weighable)

    def receive(self, tape: Tape | None, ids: Column | None) -> None:
        self._tape, self._tape_ids = tape, ids

    def idle(self, ids: Column | None) -> Tensor | None:
        return self._idle.mask(ids)

    def needs_tape(self, objective: Objective) -> bool:
        """Return whether the next model needs a graph, since no compiled code gives it."""
        outline = self._lasting.outline
        if outline is None or not outline.compilable or self._lasting.reweighted:
            return True
        code = compiled_part(objective)
        return code is None or not code.offers("Jacobian")

    def linearize(
        self, objective: Objective, point: Point, state: Memory, max_size: int, rescales: bool
    ) -> Model | None:
        """Return the model at ``point``, or None if ``max_eval`` forbids the call for it."""
        ids, self._first = objective.counters.ids, self._first or point
        known, old = self._recall(ids, point.x)
        self._kept = None  # so that its matrices are freed before the next are made
        model = old
        if not all_(known):
            sign, shared = float(objective.signed(1.0)), objective.ranks is not None
            weights = state.term_weights
            request = Request(sign, max_size, state, shared, rescales, state.predicted, weights)
            model = self._fresh(objective, point, not_(known), request)
            if model is not None and old is not None:
                model = _merged(model, index(indices(known), point.x), old)
        # A parameter that has had an effect may have lost it on a saddle, and must stay free.
        for columns in (None if model is None else model.columns, state.largest_columns):
            if columns is not None:
                self._idle.keep_only(ids, columns)
        if model is not None and model.lasting:
            self._kept = _Kept(ids, point.x, model)
        return model

    def _recall(self, ids: Column | None, x: Tensor) -> tuple[Flag, Model | None]:
        """Return which starts are where the kept model was made, and the model of those starts."""
        kept = self._kept
        # A single start that has not moved still has the same tensor, which saves a comparison.
        if kept is None or (ids is None and kept.x is not x):
            return False, None
        rows, known = _match(kept.ids, kept.x, ids, x)
        if all_(known):
            return known, kept.model if rows is None else _some_starts(kept.model, rows)
        if not any_(known):
            return known, None
        some = indices(known)
        return known, _some_starts(kept.model, some if rows is None else rows[some])

    def _fresh(
        self, objective: Objective, point: Point, needed: Flag, request: Request
    ) -> Model | None:
        """Return a new model with weight decay, which is right for the ``needed`` starts."""
        model = None if self.needs_tape(objective) else self._compiled(objective, point, request)
        model = model or self._from_tape(objective, point, needed, request)
        if model is None:
            return None
        objective.counters.add("n_hessian", needed)
        if (decay := objective.decay) is None:
            return model
        return replace(model, diagonal=model.diagonal + decay, columns=model.columns + decay)

    def _compiled(self, objective: Objective, point: Point, request: Request) -> Model | None:
        def plain(objective: Objective, x: Tensor) -> list[Tensor]:
            return _Outline.tensors(self._model(objective.record_loss(x), request))

        code = compiled_part(objective)
        tensors = None if code is None else code.run_uncounted("Jacobian", plain, point.x)
        outline = self._lasting.outline
        if tensors is None or outline is None or not outline.compilable:
            return None
        return outline.filled(tensors)

    def _from_tape(
        self, objective: Objective, point: Point, needed: Flag, request: Request
    ) -> Model | None:
        rows: Column | None = None
        on_tape: Flag = False
        if self._tape is not None:
            rows, on_tape = _match(self._tape_ids, self._tape.x, objective.counters.ids, point.x)
        if not all_(on_tape | not_(needed)):
            if any_(objective.spent()):
                return None
            rows, self._tape = None, None
            objective.counters.add("n_eval")

        if self._tape is not None and rows is not None:
            # For each start of the tape, its row in the request. Any row serves one that has none.
            owners, found = (
                np.zeros(len(self._tape.x), np.int64),
                for_each(on_tape, len(rows))[:, 0],
            )
            owners[rows[found]] = np.flatnonzero(found)
            request = replace(
                request,
                last_decrease=take(request.last_decrease, owners),
                term_weights=take(request.term_weights, owners),
            )

        def use_tape() -> Tape | None:
            tape = self._tape or objective.record_loss(point.x)
            self._tape = None
            if tape is not None and point is self._first and not tape.batched:
                self._lasting.redraws.begin_step(point, tape, _squares(tape, request.sign))
            return tape

        if objective.ranks is None:
            model = self._model(use_tape(), request)
            if model.idle is not None and not model.partial:
                idle = model.idle if rows is None else take(model.idle, rows)
                self._idle.add(objective.counters.ids, idle & mask(needed, idle))
            return model if rows is None else _some_starts(model, rows)
        model = shared_model(
            lambda: self._linearization(_defined(use_tape()), request),
            point.x,
            request,
            objective.ranks,
        )
        self._lasting.outline = _Outline.of(model)
        return model

    def _model(self, tape: Tape | None, request: Request) -> Model:
        tape = _defined(tape)
        model = with_solver(self._linearization(tape, request), request, tape.batched)
        self._lasting.outline = _Outline.of(model)
        return model

    def _linearization(self, tape: Tape, request: Request) -> Linearization:
        lasting, found = self._lasting, _squares(tape, request.sign)
        if lasting.outline is None and not tape.batched:
            check_size(tape, found, request.max_size, request.shared)
        one_sided = [term.inactive_weights is not None for term in found]
        lasting.weighable = [s.kind in SQUARES and s.inactive_weights is None for s in found]
        lasting.reweighted = any(one_sided) or request.term_weights is not None
        lasting.sign = request.sign
        lasting.term_losses = [] if tape.batched else _losses(tape, request.sign)
        known = None if lasting.outline is None else lasting.outline.terms
        if any(one_sided) and known is not None:
            decreases = column(request.last_decrease, tape.x).nan_to_num_(0.0, 0.0).clamp_min_(0)
            found = with_barriers(found, known, decreases)
        if request.term_weights is not None and request.term_weights.shape[1] == len(found):
            found = with_weights(found, known, request.term_weights)
        network = is_network(tape)
        storage = partial(request.storage, n=tape.x.shape[1], batched=tape.batched, network=network)
        linearization = self._lasting.router.linearize(tape, found, request.sign, storage, network)
        return self._lasting.audit.amended(linearization, tape)


def _squares(tape: Tape, sign: float) -> list[Squares]:
    if "squares" not in tape.memo:
        tape.memo["squares"] = find_squares(tape, sign)
    return tape.memo["squares"]


def _losses(tape: Tape, sign: float) -> list[Tensor | None]:
    """Return ``½ Σ w r²`` of each term in the user's sign, or None for one that is no square."""
    if "losses" not in tape.memo:
        tape.memo["losses"] = [
            (s.weights * s.residuals.detach().square()).sum(dtype=tape.x.dtype) * (sign / 2)
            if s.kind in ("square", "variance")
            else None
            for s in _squares(tape, sign)
        ]
    return tape.memo["losses"]


def _defined(tape: Tape | None) -> Tape:
    if tape is None:
        raise RuntimeError("the loss is not defined where an earlier call gave a value")
    return tape


def _match(
    have: Column | None, at: Tensor, want: Column | None, x: Tensor
) -> tuple[Column | None, Flag]:
    """Find the starts ``want``, which are at ``x``, among the starts ``have``, which are ``at``.

    Return the row of each, or None if both lists are the same, and whether it is at the same point.
    """
    if have is None or want is None or np.array_equal(have, want):
        return None, at is x or flags((at == x).all(1))
    rows = np.zeros(max(have.max(), want.max()) + 1, np.int64)
    rows[have] = np.arange(len(have))
    rows = rows[want]
    return rows, (have[rows] == want)[:, None] & flags((take(at, rows) == x).all(1))


def _some_starts(model: Model, rows: Column) -> Model:
    return _Outline.of(model).filled(take(_Outline.tensors(model), rows))


def _merged(fresh: Model, rows: Tensor, old: Model) -> Model:
    """Return the model ``fresh`` with ``old`` in these rows. It takes over fresh's tensors."""
    tensors = []
    for whole, part in zip(_Outline.tensors(fresh), _Outline.tensors(old), strict=True):
        own = whole.contiguous() if 0 in whole.stride() else whole
        tensors.append(put_rows(own, rows, part))
    return _Outline.of(fresh).filled(tensors)
