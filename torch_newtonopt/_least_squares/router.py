"""Chooses a route to each term's Jacobian, and remembers it for as long as it passes its check.

A route is a way to compute rows of the Jacobian (``jacobians/routes.py``). ``routes_for`` offers
them fastest first, and a term whose route fails moves on to the next.
"""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass

import torch

from .._autograd.graph import probe_vector
from .._autograd.tape import Tape
from .._warn import warn
from .assembly import RouteFailed, Storage, assemble
from .audit import REENTRANT, is_reentrant
from .jacobians.by_rows import ComputedWeight, Subnetwork
from .jacobians.choice import may_be_diagonal, routes_for
from .jacobians.layout import Layouts
from .jacobians.routes import Backward, Block, ByRows, Diagonal, Forward, Route
from .jacobians.work import closure_work, route_work
from .linearization import Linearization, LossTerm, Terms
from .solvers.choice import Size
from .squares.terms import Squares

# The user is warned of an iteration that costs more closures than this, unless all its work takes
# only a moment: about a tenth of a second.
_SLOW_CLOSURES, _A_MOMENT = 100, 3e9
# The default method avoids a route that takes this many passes, over this many values in all.
_SLOW_PASSES, _SLOW_VALUES = 32, 500_000

_Key = tuple[int, Hashable]  # a term's position in the loss, and the structure of its graph


@dataclass
class Choice:
    """A term of one call, with the route that is to be tried for it."""

    key: _Key
    block: Block
    route: Route | Diagonal
    untried: Iterator[Route | Diagonal] | None = None  # None while the route is a remembered one


class Router:
    """A router outlives a step, since new data seldom change the structure of a graph.

    With ``by_passes``, it takes only autograd's own passes over residuals or parameters. Those give
    every term rows, a penalty too, and nobody is warned that they are slow.
    """

    def __init__(self, by_passes: bool = False) -> None:
        self._by_passes = by_passes
        self._known: dict[_Key, LossTerm] = {}
        self._layouts = Layouts()
        self._may_warn = not by_passes

    def linearize(
        self,
        tape: Tape,
        found: list[Squares],
        sign: float,
        storage: Callable[[Terms], Storage],
        network: bool = False,
    ) -> Linearization:
        """Return the linearization of the terms ``found`` in ``sign`` times the tape's loss.

        ``storage`` gives the form of the Jacobian, which may depend on the routes that are taken.
        """
        choices = self.plan(tape, found)
        if not choices and is_reentrant(tape):
            raise RuntimeError(REENTRANT)
        if not choices and tape.unread:
            raise ValueError(
                "LevenbergMarquardt could not get residuals from what may be a square in this "
                "loss, as it is too large or its graph cannot be read. Write it as "
                "r.square().sum(), with correlated residuals whitened by a Cholesky factor, or "
                "use Broyden, which takes any smooth loss"
            )
        if not choices:
            raise ValueError(
                "LevenbergMarquardt found no square, norm, Huber loss or cross-entropy that "
                "depends on the parameters in this loss: use Broyden, which takes any smooth loss"
            )
        blocks = [choice.block for choice in choices]
        while True:
            terms = Terms(map(self._term, choices))
            try:
                linearization = assemble(
                    terms, blocks, sign, storage(terms), self._layouts, network
                )
                break
            except RouteFailed as failure:
                for i in failure.terms:
                    self._fall_back(choices[i], failure.cause)
        known = {choice.key: term for choice, term in zip(choices, terms, strict=True)}
        self._known = self._known | known if tape.batched else known
        if self._may_warn and not tape.batched and any(c.untried is not None for c in choices):
            self._warn_if_slow(tape, choices)
        return linearization

    def plan(self, tape: Tape, found: list[Squares]) -> list[Choice]:
        """Return each term that depends on the parameters, with the route to try first."""
        choices: list[Choice] = []
        for position, squares in enumerate(found):
            # A route is for one structure of the graph, but a batch keeps its routes as it shrinks.
            block = Block(tape, squares, None) if len(tape.x) == 1 else None
            size = squares.residuals.numel() // len(tape.x)
            structure = size if block is None else _structure(block)
            key = position, structure
            known = self._known.get(key)
            if known is None and not tape.reaches(squares.residuals):
                continue
            if block is None:
                axis = _start_axis(tape, squares) if known is None else known.start_axis
                block = Block(tape, squares, axis)
            if known is None:
                similar = next((c.route for c in choices if c.key[1] == structure), None)
                untried = self._routes(block, similar)
                choices.append(Choice(key, block, next(untried), untried))
            else:
                choices.append(Choice(key, block, known.route))
        return choices

    def _routes(
        self, block: Block, similar: Route | Diagonal | None = None
    ) -> Iterator[Route | Diagonal]:
        for route in routes_for(block, similar):
            if not self._by_passes or isinstance(route, Forward | Backward):
                yield route

    def _term(self, choice: Choice) -> LossTerm:
        position, block = choice.key[0], choice.block
        size = block.residuals.shape[1]
        # A call for one start of a batch shows no axis of starts, but later calls need it again.
        in_batch = self._known.get((position, size))
        axis = block.axis if in_batch is None else in_batch.start_axis
        return LossTerm(position, block.squares.kind, size, axis, choice.route)

    def _fall_back(self, choice: Choice, cause: Exception | None) -> None:
        choice.untried = choice.untried or self._routes(choice.block)
        route = next(choice.untried, None)
        if route is None:
            raise RuntimeError(_refusal(choice.block.tape, cause)) from cause
        choice.route = route

    def _warn_if_slow(self, tape: Tape, choices: list[Choice]) -> None:
        works = [route_work(choice.block, choice.route) for choice in choices]
        closures = sum(works) / closure_work(tape)
        if closures > _SLOW_CLOSURES and sum(works) > _A_MOMENT:
            self._may_warn = False
            worst = choices[works.index(max(works))]
            m = sum(choice.block.residuals.shape[1] for choice in choices)
            warn(
                f"the Jacobian of {m} residuals can make an iteration cost some "
                f"{round(closures, -1):.0f} calls of the closure (on the route "
                f"'{worst.route.name}'), because {_why_slow(worst.block, worst.route)}. "
                "Broyden may be faster on this loss"
            )


def check_size(tape: Tape, found: list[Squares], max_size: int, shared: bool = False) -> None:
    """Refuse a problem that no solver can fit, before any time goes to finding its routes."""
    blocks = [Block(tape, term, None) for term in found if tape.reaches(term.residuals)]
    m = sum(block.residuals.numel() for block in blocks if not may_be_diagonal(block))
    Size(m, tape.x.shape[1], max_size, shared).check()


def _structure(block: Block) -> Hashable:
    """Return what two terms must share for the route of one to be tried on the other."""
    x = block.tape.x
    return block.squares.residuals.shape, x.shape, x.device, tuple(map(type, block.nodes))


def _refusal(tape: Tape, cause: Exception | None) -> str:
    """Return the message for a term whose last route has failed."""
    if is_reentrant(tape):
        return REENTRANT
    if "modified by an inplace operation" in str(cause):
        return (
            "LevenbergMarquardt needs the graph of each backward after the closure has returned, "
            "but the closure overwrites in place a tensor that one needs, such as a buffer that "
            "several chunks are copied into: give each chunk its own tensor, or use Broyden"
        )
    return f"LevenbergMarquardt cannot differentiate the residuals again ({cause}): use Broyden"


def slow_passes(block: Block, route: Route | Diagonal) -> int:
    """Return the route's backward passes if it is far slower than rows, and otherwise zero."""
    plain = route.rest if isinstance(route, ByRows) else route
    passes = plain.passes(block) if isinstance(plain, Route) else 0
    return passes if passes >= _SLOW_PASSES and passes * block.survey.total >= _SLOW_VALUES else 0


def _why_slow(block: Block, route: Route | Diagonal) -> str:
    if isinstance(route, ByRows) and route.rest is None:
        return _why_rows_are_slow(route)
    if any("BatchNorm" in node.name() for node in block.nodes):
        return "BatchNorm in training mode couples the rows"
    return (
        "its rows are coupled (by a mean, a difference or a solve over the points, say), each "
        "point has very many outputs, or a parameter enters through an operation that has no rule "
        "for rows, such as indexing or a wide layer's orthogonal parametrization"
    )


def _why_rows_are_slow(route: ByRows) -> str:
    weights = [site.weight for site in route.sites[0]]
    if any(isinstance(weight, Subnetwork) for weight in weights):
        return (
            "the closure runs each network of an operator once for all pairs of a function and a "
            "point, as it can for derivatives by a zero coordinate shift, while the Jacobian has a "
            f"row for each pair, and takes {len(route.colours)} backward passes. Fewer functions "
            "in each step cost less"
        )
    if any(isinstance(weight, ComputedWeight) and weight.sites for weight in weights):
        return "a matrix couples its rows, as for correlated residuals, and must multiply it whole"
    if any(isinstance(weight, ComputedWeight) for weight in weights):
        return (
            "a weight is computed from the parameters by more than scalings, elementwise functions "
            "and one matrix product, and so needs a dense Jacobian of its own"
        )
    return (
        f"{len(route.colours)} residuals depend on the same point, and each of them takes a "
        "backward pass"
    )


def _start_axis(tape: Tape, squares: Squares) -> int:
    """Return the axis of a batch's residuals along which the starts lie.

    With the residuals of every other index on that axis left out of a backward pass, the starts
    with those indices get no gradient.
    """
    r, starts = squares.residuals, len(tape.x)
    axes = [axis for axis, size in enumerate(r.shape) if size == starts]
    seeds = probe_vector(r.new_empty(1, r.numel())).view(r.shape)

    def separates(axis: int, parity: int) -> bool:
        left_out = torch.arange(parity, starts, 2, device=r.device)
        reached = tape.pull(r, seeds.index_fill(axis, left_out, 0))[left_out]
        return not reached.nan_to_num(0.0, 0.0, 0.0).any()

    found = [axis for axis in axes if separates(axis, 0) and (len(axes) == 1 or separates(axis, 1))]
    if len(found) != 1:
        raise RuntimeError("the residuals of the starts lie along no one axis")
    return found[0]
