"""The Gauss–Newton model of an objective, from the graph that its last evaluation left."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._autograd.tape import Tape
from .._batch.records import only_where, select, take
from .._batch.rows import Flag, Number, add, all_, any_, flags, not_, numbers
from .._objectives.base import Objective
from .._objectives.point import Point
from .assembly import Request, in_order
from .jacobians.routes import Block
from .model import Form, Model
from .ranks import shared_model
from .router import Router
from .squares.terms import find_squares

# A larger Jacobian's time goes to its arithmetic, which compiling does not shorten.
_COMPILED_VALUES = 1 << 18


@dataclass
class _Kept:
    ids: Tensor | None
    x: Tensor
    model: Model


class Linearizer:
    """It is given the graph of each call, and keeps that until the next."""

    def __init__(self, router: Router) -> None:
        self.router = router
        self._tape: Tape | None = None
        self._ids: Tensor | None = None  # the starts that the tape is for
        self._kept: _Kept | None = None

    def receive(self, tape: Tape | None, ids: Tensor | None) -> None:
        self._tape, self._ids = tape, ids

    def needs_tape(self, objective: Objective) -> bool:
        """Unless the model is small, and has a shortcut of its own."""
        small = self.router.form is not None and self.router.form.values <= _COMPILED_VALUES
        return not (small and objective.has_shortcut("Jacobian"))

    def model(self, objective: Objective, point: Point, request: Request) -> Model | None:
        """None means that ``max_eval`` forbids the call that it would take."""
        ids, kept = objective.counters.ids, self._kept
        known: Flag = False
        if kept is not None:
            rows, known = _match(kept.ids, kept.x, ids, point.x)
            kept = _Kept(ids, point.x, kept.model if rows is None else take(kept.model, rows))
        if kept is None or not all_(known):
            self._kept = None  # so that its matrices are freed before the next are made
            kept = kept if any_(known) else None
            model = self._fresh(objective, point, not_(known), request)
            if model is None:
                return None
            kept = _Kept(ids, point.x, model if kept is None else select(known, kept.model, model))
        self._kept = kept if kept.model.lasting else None
        return kept.model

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

        tensors, form = objective.by_shortcut("Jacobian", plain, point.x), self.router.form
        return None if form is None or tensors is None else form.filled(tensors)

    def _build(self, tape: Tape | None, request: Request) -> Model:
        if tape is None:
            raise RuntimeError("the loss is not defined where an earlier call gave a value")
        return self.router.model(tape, request)

    def _from_tape(
        self, objective: Objective, point: Point, needed: Flag, request: Request
    ) -> Model | None:
        rows: Tensor | None = None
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

        if objective.team is not None:
            return shared_model(build, point.x.shape[1], request, objective.team)
        return build() if rows is None else take(build(), rows)

    def probe(
        self, objective: Objective, point: Point, model: Model, step: Tensor, h: float, needed: Flag
    ) -> tuple[Tensor, Number]:
        """The changes of the weighted residuals and of the loss from ``x`` to ``x + h step``.

        They take a forward pass, and are NaN where it is not needed or not defined.
        """
        needed, x = needed & not_(objective.spent()), add(point.x, h, step.to(point.x.dtype))
        objective.domain.project(x, out=x)
        undefined = model.scales.new_full((len(x), 1 + model.scales.shape[1]), torch.nan)
        found = only_where(needed, undefined, self._at, objective, x, undefined)
        rise = found[:, :1] - model.loss
        if objective.decay is not None:
            rise = rise + 0.5 * (objective.decay * (x - point.x) * (x + point.x)).sum(1, True)
        return (found[:, 1:] - model.residuals) * model.scales, numbers(rise)

    def _at(self, objective: Objective, x: Tensor, like: Tensor) -> Tensor:
        """The loss, and then the residuals."""
        found = torch.empty_like(like)

        def loss() -> Tensor:
            objective.counters.add("n_eval")
            values = objective.by_shortcut("residuals", self._values, x)
            return found.copy_(*values or self._values(objective, x))[:, 0]

        found[:, 0] = objective.share(loss, len(x), like.dtype)
        return found

    def _values(self, objective: Objective, x: Tensor) -> list[Tensor]:
        """The loss and the residuals at ``x``, in the order of the model's, or NaN."""
        if (blocks := self._blocks(objective, x)) is None:
            return [x.new_full((len(x), 1), torch.nan)]
        like = x if x.is_mps else x.double()
        residuals = in_order([block.residuals for block in blocks], self.router.routes, like)
        return [torch.cat((objective.signed(blocks[0].tape.loss()).to(like), residuals), dim=1)]

    def _blocks(self, objective: Objective, x: Tensor) -> list[Block] | None:
        """The terms at ``x``, if they match those of the model."""
        if (tape := objective.record_loss(x)) is None:
            return None
        found, blocks = find_squares(tape, float(objective.signed(1.0))), []
        for place, size, axis in self.router.layout:
            if place >= len(found) or found[place].residuals.numel() != size * len(x):
                return None
            blocks.append(Block(tape, found[place], axis if len(x) > 1 else None))
        return blocks


def _match(
    have: Tensor | None, at: Tensor, want: Tensor | None, x: Tensor
) -> tuple[Tensor | None, Flag]:
    """The row of each wanted start among those that we have, and whether it is at ``x`` there."""
    if have is None or want is None or torch.equal(have, want):
        return None, at is x or flags((at == x).all(1))
    rows = have.new_zeros(int(max(have.max(), want.max())) + 1)
    rows[have] = torch.arange(len(have), device=have.device)
    rows = rows[want]
    return rows, flags((have[rows] == want) & (at[rows] == x).all(1))
