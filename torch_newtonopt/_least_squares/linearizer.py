"""The Gauss–Newton model of an objective, from the graph that its last evaluation left."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._autograd.tape import Tape
from .._batch.records import only_where, overwritten, take
from .._batch.rows import Column, Flag, add, all_, any_, flags, indices, not_
from .._devices import widest
from .._objectives.base import Objective
from .._objectives.compiled import compiled_part
from .._objectives.point import Point
from .assembly import Request, in_order
from .jacobians.routes import Block
from .model import Form, Model
from .ranks import shared_model
from .router import Router
from .solvers.base import SolverState
from .squares.terms import find_squares

# A larger Jacobian's time goes to its arithmetic, which compiling does not shorten.
_COMPILED_VALUES = 1 << 18


@dataclass
class _Kept:
    ids: Column | None
    x: Tensor
    model: Model


class Linearizer:
    """It is given the graph of each call, and keeps that until the next."""

    def __init__(self, router: Router) -> None:
        self.router = router
        self._tape: Tape | None = None
        self._ids: Column | None = None  # the starts that the tape is for
        self._kept: _Kept | None = None

    @classmethod
    def for_run(cls, cache: dict[str, Any]) -> "Linearizer":
        """Return a linearizer whose routes are kept in ``cache``, for later steps."""
        return cls(cache.setdefault("router", Router()))

    def details(self) -> dict[str, Any]:
        """Return the ``terms`` and the ``solver`` of the last model, for a ``Result``."""
        return {"terms": self.router.terms, "solver": self.router.solver}

    def linearize(
        self, objective: Objective, point: Point, state: SolverState, max_size: int, rescales: bool
    ) -> Model | None:
        """Return the model at ``point``, or None if ``max_eval`` forbids the call for it."""
        sign, shared = float(objective.signed(1.0)), objective.ranks is not None
        return self.model(objective, point, Request(sign, max_size, state, shared, rescales))

    def receive(self, tape: Tape | None, ids: Column | None) -> None:
        self._tape, self._ids = tape, ids

    def needs_tape(self, objective: Objective) -> bool:
        """Unless the model is small, and has a shortcut of its own."""
        small = self.router.form is not None and self.router.form.values <= _COMPILED_VALUES
        return not (small and (code := compiled_part(objective)) and code.offers("Jacobian"))

    def model(self, objective: Objective, point: Point, request: Request) -> Model | None:
        """None means that ``max_eval`` forbids the call that it would take."""
        ids, kept = objective.counters.ids, self._kept
        rows: Column | None = None
        known: Flag = False
        if kept is not None and (
            ids is not None or kept.x is point.x
        ):  # one start keeps its tensor
            rows, known = _match(kept.ids, kept.x, ids, point.x)
        if kept is not None and all_(known):
            model = kept.model if rows is None else take(kept.model, rows)
        else:
            old = None
            if kept is not None and any_(known):
                old = take(kept.model, indices(known) if rows is None else rows[indices(known)])
            self._kept = kept = None  # so that its matrices are freed before the next are made
            if (fresh := self._fresh(objective, point, not_(known), request)) is None:
                return None
            model = fresh if old is None else overwritten(fresh, indices(known), old)
        self._kept = _Kept(ids, point.x, model) if model.lasting else None
        return model

    def _fresh(
        self, objective: Objective, point: Point, needed: Flag, request: Request
    ) -> Model | None:
        model = None if self.needs_tape(objective) else self._by_shortcut(objective, point, request)
        model = model or self._from_tape(objective, point, needed, request)
        if model is None:
            return None
        objective.counters.add("n_hessian", needed)
        self.router.solver = model.system.name
        if objective.decay is not None:
            model.diagonal = model.diagonal + objective.decay
            model.columns = model.columns + objective.decay
        return model

    def _by_shortcut(self, objective: Objective, point: Point, request: Request) -> Model | None:
        def plain(objective: Objective, x: Tensor) -> list[Tensor]:
            return Form.tensors(self._build(objective.record_loss(x), request))

        code = compiled_part(objective)
        tensors, form = code and code.run("Jacobian", plain, point.x), self.router.form
        return None if form is None or tensors is None else form.filled(tensors)

    def _build(self, tape: Tape | None, request: Request) -> Model:
        if tape is None:
            raise RuntimeError("the loss is not defined where an earlier call gave a value")
        return self.router.model(tape, request)

    def _from_tape(
        self, objective: Objective, point: Point, needed: Flag, request: Request
    ) -> Model | None:
        rows: Column | None = None
        there: Flag = False
        if self._tape is not None:
            rows, there = _match(self._ids, self._tape.x, objective.counters.ids, point.x)
        if not all_(there | not_(needed)):
            if any_(objective.spent()):
                return None
            rows, self._tape = None, None
            objective.counters.add("n_eval")

        def build() -> Model:
            tape, self._tape = self._tape or objective.record_loss(point.x), None
            return self._build(tape, request)

        if objective.ranks is not None:
            return shared_model(build, point.x, request, objective.ranks)
        return build() if rows is None else take(build(), rows)

    def probe(
        self, objective: Objective, point: Point, model: Model, step: Tensor, h: float, needed: Flag
    ) -> tuple[Tensor, Tensor]:
        """The changes of the weighted residuals and of the loss from ``x`` to ``x + h step``.

        They take a forward pass, and are NaN where it is not needed or not defined.
        """
        needed, x = needed & not_(objective.spent()), add(point.x, h, step.to(point.x.dtype))
        objective.domain.project(x, out=x)
        loss, residuals = only_where(needed, [_undefined(x)] * 2, self._at, objective, x)
        rise = loss - model.loss
        if objective.decay is not None:
            rise = rise + 0.5 * (objective.decay * (x - point.x) * (x + point.x)).sum(1, True)
        return (residuals - model.residuals).mul_(model.scales), rise

    def _at(self, objective: Objective, x: Tensor) -> list[Tensor]:
        """The loss of all ranks, and this one's residuals."""
        found: list[Tensor] = []

        def loss() -> Tensor:
            objective.counters.add("n_eval")
            values = (code := compiled_part(objective)) and code.run("residuals", self._values, x)
            found.extend(values or self._values(objective, x))
            return found[0]

        return [objective.share(loss, len(x), widest(x)), found[1]]

    def _values(self, objective: Objective, x: Tensor) -> list[Tensor]:
        """The loss and the residuals at ``x``, in the order of the model's, or NaN."""
        tape, sign = objective.record_loss(x), float(objective.signed(1.0))
        if tape is None or (blocks := blocks_like(self.router, tape, sign)) is None:
            return [_undefined(x)] * 2
        like = x.to(widest(x))
        residuals = in_order([block.residuals for block in blocks], self.router.routes, like)
        return [objective.signed(tape.loss()).to(like), residuals]


def blocks_like(router: Router, tape: Tape, sign: float) -> list[Block] | None:
    """The terms of another call, if they match those of the router's last model."""
    found, blocks, starts = find_squares(tape, sign), [], len(tape.x)
    for place, size, axis in router.layout:
        if place >= len(found) or found[place].residuals.numel() != size * starts:
            return None
        blocks.append(Block(tape, found[place], axis if starts > 1 else None))
    return blocks


def _undefined(x: Tensor) -> Tensor:
    return x.new_full((len(x), 1), torch.nan, dtype=widest(x))


def _match(
    have: Column | None, at: Tensor, want: Column | None, x: Tensor
) -> tuple[Column | None, Flag]:
    """The row of each wanted start among those that we have, and whether it is at ``x`` there."""
    if have is None or want is None or np.array_equal(have, want):
        return None, at is x or flags((at == x).all(1))
    rows = np.zeros(max(have.max(), want.max()) + 1, np.int64)
    rows[have] = np.arange(len(have))
    rows = rows[want]
    return rows, (have[rows] == want)[:, None] & flags((take(at, rows) == x).all(1))
