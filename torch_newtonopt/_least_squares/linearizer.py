"""Gives a running method the Gauss–Newton model at its point, with few calls of the loss.

A model comes from the first of these that has it: the model kept from the last request, compiled
code, the graph that the last evaluation left, or a new call of the loss.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._autograd.tape import Tape
from .._batch.records import only_where, take
from .._batch.rows import Column, Flag, add, all_, any_, flags, for_each, index, indices, not_
from .._devices import widest
from .._objectives.base import Objective
from .._objectives.compiled import compiled_part
from .._objectives.point import Point
from .._result import Term
from .audit import Audit
from .linearization import DenseJacobian, Linearization, Terms
from .model import Model, Request, with_solver
from .ranks import shared_model
from .regimes import Regime, is_network
from .router import Router, check_size
from .solvers.direct import Direct
from .squares.terms import find_squares
from .state import LevenbergMarquardtMemory as Memory
from .walls import with_barriers

# A larger Jacobian's time goes to its arithmetic, which compiling does not shorten.
_COMPILED_VALUES = 1 << 18
_VECTORS = "diagonal", "columns", "residuals", "scales", "loss"  # of a Model


class _Outline(NamedTuple):
    """A model without its tensors. ``filled`` gives a dense model from new ones."""

    terms: Terms
    solver: Any  # the class of its System
    partial: bool
    regime: Regime
    side: int  # of the square matrix that an exact solver would factor
    compilable: bool

    @classmethod
    def of(cls, model: Model) -> "_Outline":
        dense = isinstance(model.jacobian, DenseJacobian)
        small = model.terms.m * model.columns.shape[1] <= _COMPILED_VALUES
        compilable = dense and small and model.still is None
        solver = type(model.system)
        return cls(model.terms, solver, model.partial, model.regime, model.side, compilable)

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
            regime=self.regime,
            side=self.side,
            **dict(zip(_VECTORS, tensors[2:], strict=True)),
        )


@dataclass
class _AcrossSteps:
    router: Router = field(default_factory=Router)
    audit: Audit = field(default_factory=Audit)
    outline: _Outline | None = None  # of the last model
    one_sided: bool = False  # its barriers change with the run, which compiled code cannot follow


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

    @classmethod
    def for_run(cls, cache: dict[str, Any]) -> "Linearizer":
        """Return a linearizer whose routes are kept in ``cache``, for later steps."""
        return cls(cache.setdefault("linearizer", _AcrossSteps()))

    def details(self) -> dict[str, Any]:
        """Return the ``terms`` and the ``solver`` of the last model, for a ``Result``."""
        outline = self._lasting.outline
        if outline is None:
            return {"terms": (), "solver": ""}
        terms = tuple(Term(term.kind, term.size, term.route.name) for term in outline.terms)
        return {"terms": terms, "solver": outline.solver.name}

    @property
    def regime(self) -> Regime:
        """The regime of the last model."""
        assert self._lasting.outline is not None
        return self._lasting.outline.regime

    def receive(self, tape: Tape | None, ids: Column | None) -> None:
        self._tape, self._tape_ids = tape, ids

    def needs_tape(self, objective: Objective) -> bool:
        """Return whether the next model needs a graph, since no compiled code gives it."""
        outline = self._lasting.outline
        if outline is None or not outline.compilable or self._lasting.one_sided:
            return True
        code = compiled_part(objective)
        return code is None or not code.offers("Jacobian")

    def linearize(
        self, objective: Objective, point: Point, state: Memory, max_size: int, rescales: bool
    ) -> Model | None:
        """Return the model at ``point``, or None if ``max_eval`` forbids the call for it."""
        ids = objective.counters.ids
        known, old = self._recall(ids, point.x)
        self._kept = None  # so that its matrices are freed before the next are made
        model = old
        if not all_(known):
            sign, shared = float(objective.signed(1.0)), objective.ranks is not None
            request = Request(sign, max_size, state, shared, rescales, state.predicted)
            model = self._fresh(objective, point, not_(known), request)
            if model is not None and old is not None:
                model = _merged(model, index(indices(known), point.x), old)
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
            decreases, own = np.zeros((len(self._tape.x), 1)), for_each(on_tape, len(rows))[:, 0]
            decreases[rows[own]] = for_each(request.last_decrease, len(rows))[own]
            request = replace(request, last_decrease=decreases)

        def use_tape() -> Tape | None:
            tape = self._tape or objective.record_loss(point.x)
            self._tape = None
            return tape

        if objective.ranks is None:
            model = self._model(use_tape(), request)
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
        found = find_squares(tape, request.sign)
        if self._lasting.outline is None and not tape.batched:
            check_size(tape, found, request.max_size, request.shared)
        self._lasting.one_sided = any(term.inactive_weights is not None for term in found)
        if self._lasting.one_sided and (outline := self._lasting.outline) is not None:
            found = with_barriers(found, outline.terms, request.last_decrease, len(tape.x))
        network = is_network(tape)
        storage = partial(request.storage, n=tape.x.shape[1], batched=tape.batched, network=network)
        linearization = self._lasting.router.linearize(tape, found, request.sign, storage)
        return self._lasting.audit.amended(replace(linearization, network=network), tape)

    def probe(
        self, objective: Objective, point: Point, model: Model, step: Tensor, h: float, needed: Flag
    ) -> tuple[Tensor, Tensor]:
        """Return the changes of the weighted residuals and the loss from ``x`` to ``x + h step``.

        They take a forward pass, and are NaN for a start where they are not needed or not defined.
        """
        needed = needed & not_(objective.spent())
        x = add(point.x, h, step.to(point.x.dtype))
        objective.domain.project(x, out=x)
        evaluate = partial(_evaluate, model.terms)
        loss, residuals = only_where(needed, _undefined(x), evaluate, objective, x)
        rise = loss - model.loss
        if objective.decay is not None:
            rise = rise + 0.5 * (objective.decay * (x - point.x) * (x + point.x)).sum(1, True)
        return (residuals - model.residuals).mul_(model.scales), rise


def _defined(tape: Tape | None) -> Tape:
    if tape is None:
        raise RuntimeError("the loss is not defined where an earlier call gave a value")
    return tape


def _evaluate(terms: Terms, objective: Objective, x: Tensor) -> list[Tensor]:
    """Return the loss at ``x``, averaged over the ranks, and this rank's residuals there."""
    plain = partial(_loss_and_residuals, terms)
    found: list[Tensor] = []

    def loss() -> Tensor:
        objective.counters.add("n_eval")
        code = compiled_part(objective)
        compiled = None if code is None else code.run("residuals", plain, x)
        found.extend(compiled or plain(objective, x))
        return found[0]

    return [objective.share(loss, len(x), widest(x)), found[1]]


def _loss_and_residuals(terms: Terms, objective: Objective, x: Tensor) -> list[Tensor]:
    """Call the loss at ``x``. Return NaN if it is not defined there, or has other terms."""
    tape = objective.record_loss(x)
    blocks = None if tape is None else terms.find_in(tape, float(objective.signed(1.0)))
    if tape is None or blocks is None:
        return _undefined(x)
    like = x.to(widest(x))
    residuals = terms.join([block.residuals for block in blocks], like)
    return [objective.signed(tape.loss()).to(like), residuals]


def _undefined(x: Tensor) -> list[Tensor]:
    """Return NaN for the loss and for the residuals of each start."""
    return [x.new_full((len(x), 1), torch.nan, dtype=widest(x))] * 2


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
        tensors.append(own.index_copy_(0, rows, part))
    return _Outline.of(fresh).filled(tensors)
