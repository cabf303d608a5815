"""A loss at one point, read as weighted squares: its terms, residuals and Jacobian.

A *term* is one tensor of residuals ``r`` with weights ``w``, which adds ``½ Σ wₖ rₖ²`` to the loss.
``J`` is the Jacobian of the weighted residuals ``√wₖ rₖ`` of all terms, one term below the other.
A penalty on single parameters has no rows in ``J``: it adds to the diagonal of ``JᵀJ`` instead.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._autograd.tape import Tape
from .._batch.rows import times
from .jacobians.routes import Block, Diagonal, Route
from .solvers.base import Jacobian
from .squares.terms import find_squares


class LossTerm(NamedTuple):
    """What stays the same about a term from one point to the next."""

    position: int  # in the list that find_squares returns
    kind: str  # the form that it was written in, such as "Huber"
    size: int  # the number of its residuals, for one start
    start_axis: int | None  # the axis of its residuals along which the starts of a batch lie
    route: Route | Diagonal


class Terms:
    """The terms of a loss that depend on the parameters, in the order of their rows.

    Attributes:
        rows: For each term, its rows of ``J``. A penalty has none.
        m: The number of all rows.
        coupled: Whether some rows cannot be formed, and are known only through products.
        weights: The weight matrices of the layers that the routes know, each with its bias.
    """

    def __init__(self, terms: Iterable[LossTerm]) -> None:
        self._terms = tuple(terms)
        self.rows: list[slice] = []
        self.m = 0
        for term in self._terms:
            count = term.size if isinstance(term.route, Route) else 0
            self.rows.append(slice(self.m, self.m + count))
            self.m += count
        routes = [term.route for term in self._terms if isinstance(term.route, Route)]
        self.coupled = not all(route.has_rows for route in routes)
        self.weights = [weight for route in routes for weight in route.weights()]

    def __iter__(self) -> Iterator[LossTerm]:
        return iter(self._terms)

    def join(self, values: Sequence[Tensor], like: Tensor) -> Tensor:
        """Return one ``[starts, size]`` tensor per term as ``[starts, m]``, in the order of rows.

        The result has the dtype of ``like``. It is a copy, as a residual may be a parameter itself.
        """
        parts = []
        for part, term in zip(values, self._terms, strict=True):
            if isinstance(term.route, Route):
                ordered = part if term.route.order is None else part[:, term.route.order]
                parts.append(ordered.detach().to(like.dtype))
        return torch.cat(parts, dim=1) if parts else like[:, :0]

    def find_in(self, tape: Tape, sign: float) -> list[Block] | None:
        """Return these terms in another call of the loss, or None if that call has others."""
        found = find_squares(tape, sign)
        starts = len(tape.x)
        blocks = []
        for term in self._terms:
            squares = found[term.position] if term.position < len(found) else None
            if squares is None or squares.residuals.numel() != term.size * starts:
                return None
            blocks.append(Block(tape, squares, term.start_axis if starts > 1 else None))
        return blocks


@dataclass(frozen=True)
class DenseJacobian:
    matrix: Tensor  # [starts, m, n]

    def transposed_times(self, u: Tensor) -> Tensor:
        return times(u, self.matrix)


@dataclass(frozen=True, kw_only=True)
class Linearization:
    """The Gauss–Newton matrix ``JᵀJ + diag(diagonal)`` at one point, and what it was made from.

    Every tensor has a row for each start, and is in float64 if the device has that.
    """

    terms: Terms
    jacobian: Jacobian
    residuals: Tensor  # r, in the order of the rows of J
    scales: Tensor  # √w, in the same order
    diagonal: Tensor  # the curvature of the penalties
    columns: Tensor  # the diagonal of the whole matrix; an estimate if J is kept as factors
    loss: Tensor  # [starts, 1], as the graph has it
    partial: bool  # the loss has parts that are no squares, whose curvature is missing
    network: bool = False  # the loss has hidden layers
    explains_gradient: bool = True  # the squares account for the gradient that the user's code gave
    still: Tensor | None = None  # a mask of the parameters whose gradient that code sets to zero
    idle: Tensor | None = None  # a mask of the columns that were only rounding, and are now zero
