"""The Gauss–Newton model of an objective, from the graph that its last evaluation left."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from .._batch.records import only_where, select, take
from .._batch.rows import Flag, add, all_, any_, flags, not_, times
from .._closures.tape import Tape
from .._objectives.base import Objective, Point
from .jacobians.router import Router
from .jacobians.routes import Block, Route
from .model import Model, in_order
from .solvers.direct import Normal
from .squares.terms import find_squares

# A larger Jacobian's time goes to its arithmetic, which compiling does not shorten.
_COMPILED_VALUES = 1 << 18


@dataclass
class _Kept:
    ids: Tensor | None
    x: Tensor
    model: Model


class Linearizer:
    """An objective that has one keeps the graph of each call in ``tape``, until the next."""

    def __init__(self, router: Router | None = None) -> None:
        self.router = router or Router()
        self.tape: Tape | None = None
        self.ids: Tensor | None = None  # the starts that the tape is for
        self._kept: _Kept | None = None

    def needs_tape(self, objective: Objective) -> bool:
        """Whether a compiled evaluation would only put off the call that the next model takes."""
        return objective.grain is not None and not self._compiles(objective)

    def _compiles(self, objective: Objective) -> bool:
        form, compiled = self.router.form, objective.compiled
        small = form is not None and form.values <= _COMPILED_VALUES
        return small and compiled is not None and compiled.offers("Jacobian")

    def model(self, objective: Objective, point: Point, max_size: int) -> Model | None:
        """None means that ``max_eval`` forbids the call that it would take."""
        ids, kept = objective.tally.ids, self._kept
        known: Flag = False
        if kept is not None:
            rows, known = _match(kept.ids, kept.x, ids, point.x)
            kept = _Kept(ids, point.x, kept.model if rows is None else take(kept.model, rows))
        if kept is None or not all_(known):
            self._kept = None  # so that its matrices are freed before the next are made
            kept = kept if any_(known) else None
            model = self._fresh(objective, point, not_(known), max_size)
            if model is None:
                return None
            kept = _Kept(ids, point.x, model if kept is None else select(known, kept.model, model))
        self._kept = kept
        return kept.model

    def _fresh(
        self, objective: Objective, point: Point, needed: Flag, max_size: int
    ) -> Model | None:
        model = self._compiled(objective, point, max_size) if self._compiles(objective) else None
        model = model or self._from_tape(objective, point, needed, max_size)
        if model is None:
            return None
        objective.tally.add("n_hessian", needed)
        if objective.decay is not None:
            model.diagonal = model.diagonal + objective.decay
            model.columns = model.columns + objective.decay
        return model

    def _compiled(self, objective: Objective, point: Point, max_size: int) -> Model | None:
        def plain(objective: Objective, x: Tensor) -> list[Tensor]:
            return self._build(objective, objective.record_loss(x), max_size).tensors()

        tensors, form = objective.shortcut("Jacobian", plain, point.x), self.router.form
        return None if tensors is None or form is None else form.filled(tensors)

    def _build(self, objective: Objective, tape: Tape | None, max_size: int) -> Model:
        if tape is None:
            raise RuntimeError("the loss is not defined where an earlier call gave a value")
        return self.router.model(tape, float(objective.signed(1.0)), max_size, objective.shared)

    def _from_tape(
        self, objective: Objective, point: Point, needed: Flag, max_size: int
    ) -> Model | None:
        rows: Tensor | None = None
        there: Flag = False
        if self.tape is not None:
            rows, there = _match(self.ids, self.tape.x, objective.tally.ids, point.x)
        if not all_(there | not_(needed)):
            if any_(objective.spent()):
                return None
            rows, self.tape = None, None
            objective.tally.add("n_eval")
        built: list[Model] = []

        def build() -> Tensor:
            tape, self.tape = self.tape or objective.record_loss(point.x), None
            built.append(model := self._build(objective, tape, max_size))
            if not objective.shared:
                return model.diagonal
            return torch.cat((model.system.matrix[0], model.diagonal))

        n = point.x.shape[1]
        mean = objective.share(build, n * n + n, torch.float64)
        model = built[0] if rows is None else take(built[0], rows)
        if not objective.shared:
            return model
        system, diagonal = Normal(mean[None, :-1]), mean[-1:]
        columns = system.diagonal() + diagonal
        return replace(model, system=system, diagonal=diagonal, columns=columns, partial=True)

    def bend(
        self, objective: Objective, point: Point, model: Model, v: Tensor, h: float, needed: Flag
    ) -> Tensor:
        """``Jᵀ r''``, where ``r''`` is the weighted residuals' second derivative along ``v``.

        It comes from the residuals at ``x + h v``, and is NaN where those cannot be had.
        """
        needed, undefined = needed & not_(objective.spent()), torch.full_like(v, torch.nan)
        return only_where(needed, undefined, partial(self._bend, h), objective, point, model, v)

    def _bend(
        self, h: float, objective: Objective, point: Point, model: Model, v: Tensor
    ) -> Tensor:
        x = add(point.x, h, v.to(point.x.dtype))
        if objective.box is not None:
            objective.box.project(x, out=x)

        def pulled() -> Tensor:
            objective.tally.add("n_eval")
            if model.jacobian is not None:
                fast = objective.shortcut("residuals", self._residuals, x)
                (there,) = fast or self._residuals(objective, x)
                return times((there.to(v) - model.residuals) * model.scales, model.jacobian)
            # The Jacobian was too large to keep, so the graph at x is made once more.
            values = [block.residuals.detach() for block in self._blocks(objective, x) or ()]
            if not values or any_(objective.spent()):
                return torch.full_like(v, torch.nan)
            objective.tally.add("n_eval")
            if (here := self._blocks(objective, point.x)) is None:
                return torch.full_like(v, torch.nan)
            terms = zip(here, values, self.router.routes, strict=True)
            parts = (
                b.pull((r - b.residuals.detach()) * b.scales)
                for b, r, route in terms
                if isinstance(route, Route)
            )
            return sum(parts, torch.zeros_like(v))

        return 2 / h * (objective.share(pulled, v.numel(), v.dtype) / h - model.system.times(v))

    def _residuals(self, objective: Objective, x: Tensor) -> list[Tensor]:
        """Those at ``x`` in the order of the model's, or NaN."""
        if (blocks := self._blocks(objective, x)) is None:
            return [x.new_full((len(x), 1), torch.nan)]
        like = x if x.is_mps else x.double()
        return [in_order([block.residuals for block in blocks], self.router.routes, like)]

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
