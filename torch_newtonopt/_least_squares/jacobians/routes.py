"""The ways to one term's Jacobian. Each gives it with row ``k`` scaled by ``√weightₖ``."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..._closures.tape import Tape
from ..._curvature.graph import CHUNK_BYTES, Survey, nodes, survey
from ..squares.nodes import Node
from ..squares.terms import Squares
from .by_rows import Entry, rows_of_colour
from .passes import ForwardProducts, backward_rows


class Block:
    """One term, as ``[starts, m]`` tensors."""

    def __init__(self, tape: Tape, squares: Squares, axis: int | None) -> None:
        self.tape, self.squares, self.axis = tape, squares, axis
        self.residuals = self.flat(squares.residuals)
        self.scales = self.flat(squares.weights).to(tape.x.dtype).sqrt()

    def flat(self, values: Tensor) -> Tensor:
        values = values.movedim(self.axis, 0) if self.axis else values
        return values.reshape(len(self.tape.x), -1)

    @cached_property
    def nodes(self) -> list[Node]:
        return nodes([self.squares.residuals])

    @cached_property
    def survey(self) -> Survey:
        return survey([self.squares.residuals])

    @property
    def rows_at_once(self) -> int:
        n = self.tape.x.shape[1]
        return max(CHUNK_BYTES // (8 * n), min(n, 512), 1)

    def pull(self, v: Tensor) -> Tensor:
        """The true product of ``v`` with the scaled Jacobian."""
        return self.tape.pull(self.residuals, (v * self.scales).to(self.residuals.dtype))


class Route(ABC):
    name: str
    order: Tensor | None = None  # of the residuals in the rows, unless it is their own
    checked = True  # the rows are the Jacobian's own, and not just a root of JᵀJ
    plain = False  # it is what the other routes stand in for, so nothing overrules it

    @abstractmethod
    def rows(self, block: Block) -> Iterator[Tensor]:
        """The scaled Jacobian, in ``[starts, some, n]`` pieces."""


@dataclass
class Backward(Route):
    chunk: int
    vectorize: bool

    def __post_init__(self) -> None:
        self.name = f"{'vmap' if self.vectorize else 'loop'} over residuals"
        self.plain = not self.vectorize

    def rows(self, block: Block) -> Iterator[Tensor]:
        pieces = backward_rows(block.tape, block.residuals, self.chunk, self.vectorize)
        for piece, scales in zip(pieces, block.scales.split(self.chunk, dim=1), strict=True):
            yield piece * scales.unsqueeze(2)


@dataclass
class Forward(Route):
    columns: Tensor
    chunk: int
    vectorize: bool

    def __post_init__(self) -> None:
        self.name = f"{'vmap' if self.vectorize else 'loop'} over {len(self.columns)} parameters"

    def products(self, block: Block) -> ForwardProducts:
        return ForwardProducts(block.tape, block.residuals, self.chunk, self.vectorize)

    def rows(self, block: Block) -> Iterator[Tensor]:
        yield self.products(block).columns(self.columns) * block.scales.unsqueeze(2)


class GramProducts(Forward):
    """For more columns than can be held: ``JᵀJ`` from products, and then a square root of it."""

    checked = False

    def rows(self, block: Block) -> Iterator[Tensor]:
        gram = self.products(block).gram(block.scales.square()).nan_to_num(0.0, 0.0, 0.0)
        values, vectors = torch.linalg.eigh(gram)
        yield vectors.mT * values.clamp_min(0).sqrt().unsqueeze(2)


@dataclass
class ByRows(Route):
    colours: list[Tensor]
    entries: list[list[Entry]]
    rest: Forward | None = None  # for the parameters on which the rows are coupled

    def __post_init__(self) -> None:
        self.name = "rows" if self.rest is None else f"rows, and {self.rest.name}"
        self.order = torch.cat(self.colours)

    def rows(self, block: Block) -> Iterator[Tensor]:
        size = block.rows_at_once
        rest = None if self.rest is None else next(self.rest.rows(block))[0]
        for colour, entries in zip(self.colours, self.entries, strict=True):
            graph = block.tape, block.nodes, block.squares.residuals
            pieces = rows_of_colour(*graph, colour, entries, block.scales[0, colour], size)
            for piece, some in zip(pieces, colour.split(size), strict=True):
                if self.rest is not None and rest is not None:
                    piece[:, self.rest.columns] = rest[some]
                yield piece.unsqueeze(0)


@dataclass
class Diagonal:
    """Each residual depends on one parameter, and each parameter on one residual: a penalty."""

    owners: Tensor  # of the parameters; −1 for none

    name, plain = "diagonal", False

    def slopes(self, block: Block) -> Tensor:
        return block.pull(torch.ones_like(block.scales))
