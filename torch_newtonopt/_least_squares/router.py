"""Chooses each term's route, and remembers it for as long as it passes its check."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch

from .._autograd.graph import probe_vector
from .._autograd.tape import Tape
from .._result import Term
from .._warn import warn
from .assembly import Request, RouteFailed, assemble
from .audit import REENTRANT, Audit, is_reentrant
from .jacobians.choice import may_be_diagonal, routes_for
from .jacobians.layout import Layouts
from .jacobians.routes import Block, ByRows, Diagonal, Route
from .model import Form, Model
from .solvers.choice import Size
from .squares.terms import Squares, find_squares

# A route is far slower than rows if it takes this many passes, over this many values in all.
_SLOW_PASSES, _SLOW_VALUES = 32, 500_000


class NoSquares(ValueError):
    def __init__(self) -> None:
        super().__init__(
            "LevenbergMarquardt found no square, norm, Huber loss or cross-entropy that depends on "
            "the parameters in this loss: use Broyden, which takes any smooth loss"
        )


@dataclass
class _Slot:
    place: int  # among the terms that the walk finds
    key: Any
    block: Block
    route: Route | Diagonal
    untried: Iterator[Route | Diagonal] | None = None  # None while the route is a remembered one

    def fall_back(self, cause: Exception | None) -> None:
        self.untried = self.untried or routes_for(self.block)
        if (route := next(self.untried, None)) is None:
            raise RuntimeError(_refusal(self.block.tape, cause)) from cause
        self.route = route


def _refusal(tape: Tape, cause: Exception | None) -> str:
    if is_reentrant(tape):
        return REENTRANT
    if "modified by an inplace operation" in str(cause):
        return (
            "LevenbergMarquardt needs the graph of each backward after the closure has returned, "
            "but the closure overwrites in place a tensor that one needs, such as a buffer that "
            "several chunks are copied into: give each chunk its own tensor, or use Broyden"
        )
    return f"LevenbergMarquardt cannot differentiate the residuals again ({cause}): use Broyden"


class Router:
    """It outlives a step, since new data seldom change the structure of a graph."""

    def __init__(self) -> None:
        self._known: dict[Any, tuple[int | None, Route | Diagonal]] = {}
        self._layouts = Layouts()
        self._audit, self._warned = Audit(), False
        self.layout: list[tuple[int, int, int | None]] = []  # of the terms that count
        self.routes: list[Route | Diagonal] = []
        self.terms: tuple[Term, ...] = ()
        self.solver = ""  # the name of the last one
        self.form: Form | None = None  # of the last model

    def planned(
        self, tape: Tape, sign: float, max_size: int
    ) -> list[tuple[Block, Route | Diagonal]]:
        """Each term with the route that would be tried first."""
        return [(slot.block, slot.route) for slot in self._slots(tape, sign, max_size, False)]

    def _slots(self, tape: Tape, sign: float, max_size: int, shared: bool) -> list[_Slot]:
        found = find_squares(tape, sign)
        if not (self._known or tape.batched):  # before any route is tried
            blocks = [Block(tape, term, None) for term in found if tape.reaches(term.residuals)]
            m = sum(block.residuals.numel() for block in blocks if not may_be_diagonal(block))
            Size(m, tape.x.shape[1], max_size, shared).check()
        slots: list[_Slot] = []
        for place, squares in enumerate(found):
            if (slot := self._slot(tape, place, squares, slots)) is not None:
                slots.append(slot)
        return slots

    def model(self, tape: Tape, request: Request) -> Model:
        slots = self._slots(tape, request.sign, request.max_size, request.shared)
        if not slots:
            raise RuntimeError(REENTRANT) if is_reentrant(tape) else NoSquares()
        while True:
            self.routes = [slot.route for slot in slots]
            try:
                model = assemble(
                    [slot.block for slot in slots], self.routes, request, self._layouts
                )
                break
            except RouteFailed as failure:
                for i in failure.terms:
                    slots[i].fall_back(failure.cause)
        self._audit.amend(model, tape)
        self.form = Form.of(model)
        known = {slot.key: (slot.block.axis, slot.route) for slot in slots}
        self._known = {**self._known, **known} if tape.batched else known
        if len(tape.x) > 1 or not (tape.batched and self.layout):
            self.layout = [(s.place, s.block.residuals.shape[1], s.block.axis) for s in slots]
        self.terms = tuple(
            Term(s.block.squares.kind, s.block.residuals.shape[1], s.route.name) for s in slots
        )
        for slot in slots:
            if slot.untried is not None:
                self._warn_if_slow(slot.block, slot.route)
        return model

    def _slot(self, tape: Tape, place: int, squares: Squares, earlier: list[_Slot]) -> _Slot | None:
        """A term with the route that served its like, or a new one. None if it is a constant."""
        # A route is for one structure of the graph. A batch keeps its routes as it shrinks.
        key: Any = place, squares.residuals.numel() // len(tape.x)
        block = Block(tape, squares, None) if len(tape.x) == 1 else None
        if block is not None:
            key = (
                place,
                squares.residuals.shape,
                tape.x.shape,
                tape.x.device,
                tuple(map(type, block.nodes)),
            )
        if key in self._known:
            axis, route = self._known[key]
            return _Slot(place, key, block or Block(tape, squares, axis), route)
        if not tape.reaches(squares.residuals):
            return None
        block = block or Block(tape, squares, _start_axis(tape, squares))
        like = (slot.route for slot in earlier if slot.key[1:] == key[1:])
        untried = routes_for(block, next(like, None))
        return _Slot(place, key, block, next(untried), untried)

    def _warn_if_slow(self, block: Block, route: Route | Diagonal) -> None:
        if not (self._warned or block.tape.batched) and (passes := slow_passes(block, route)):
            self._warned = True
            warn(
                f"the Jacobian of {block.residuals.shape[1]} residuals takes some {passes} passes "
                f"({route.name}), which is far slower than by rows, because {_cause(block)}. "
                "Broyden may be faster on this loss"
            )


def slow_passes(block: Block, route: Route | Diagonal) -> int:
    """The route's backward passes if it is far slower than rows, and otherwise zero."""
    plain = route.rest if isinstance(route, ByRows) else route
    passes = plain.passes(block) if isinstance(plain, Route) else 0
    return passes if passes >= _SLOW_PASSES and passes * block.survey.total >= _SLOW_VALUES else 0


def _cause(block: Block) -> str:
    if any("BatchNorm" in node.name() for node in block.nodes):
        return "BatchNorm in training mode couples the rows"
    return (
        "its rows are coupled (by a mean, a difference or a solve over the points, say), each "
        "point has very many outputs, or a parameter enters through an operation that has no rule "
        "for rows, such as indexing"
    )


def _start_axis(tape: Tape, squares: Squares) -> int:
    """The one axis of a batch's residuals along which no start reaches another's parameters."""
    r, starts = squares.residuals, len(tape.x)
    axes = [axis for axis, size in enumerate(r.shape) if size == starts]
    seeds = probe_vector(r.new_empty(1, r.numel())).view(r.shape)

    def separates(axis: int, parity: int) -> bool:
        others = torch.arange(parity, starts, 2, device=r.device)
        reached = tape.pull(r, seeds.index_fill(axis, others, 0))[others]
        return not reached.nan_to_num(0.0, 0.0, 0.0).any()

    found = [axis for axis in axes if separates(axis, 0) and (len(axes) == 1 or separates(axis, 1))]
    if len(found) != 1:
        raise RuntimeError("the residuals of the starts lie along no one axis")
    return found[0]
