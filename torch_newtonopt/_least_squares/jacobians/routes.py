"""The ways to one term's Jacobian. Each gives it with row ``k`` scaled by ``√weightₖ``."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..._autograd.graph import CHUNK_BYTES, Survey, nodes, survey
from ..._autograd.tape import Tape
from ..._devices import chunk_for
from ..._torch_internals import output_dtypes
from ..squares.nodes import Edge, Node
from ..squares.terms import Squares
from .by_rows import Entry, Pass, leaf_entries, seeded
from .factored import FactoredJacobian, panel_rows
from .passes import Products, backward_rows
from .places import Place
from .uses import Use, add_rows, explicit

MATRIX_FREE_PASSES = 64  # about what the conjugate gradients of one step take


class Block:
    """One term, as ``[starts, m]`` tensors."""

    def __init__(self, tape: Tape, squares: Squares, axis: int | None) -> None:
        self.tape, self.squares, self.axis = tape, squares, axis
        self.residuals = self.flat(squares.residuals)

    @cached_property
    def scales(self) -> Tensor:
        return self.flat(self.squares.weights).to(self.tape.x.dtype).sqrt()

    def flat(self, values: Tensor) -> Tensor:
        values = values.movedim(self.axis, 0) if self.axis else values
        return values.reshape(len(self.tape.x), -1)

    @property
    def precision(self) -> torch.dtype:
        """That to which its derivatives can be trusted."""
        double = self.residuals.dtype is self.tape.x.dtype is torch.float64 and not self.tape.single
        return torch.float64 if double else torch.float32

    @cached_property
    def in_half(self) -> bool:
        """Whether any of it is computed in 16 bits, as under autocast."""
        return any(dtype.itemsize == 2 for node in self.nodes for dtype in output_dtypes(node))

    @property
    def root(self) -> Edge:
        return self.squares.residuals.grad_fn, self.squares.residuals.output_nr

    @cached_property
    def nodes(self) -> list[Node]:
        return nodes([self.squares.residuals])

    @cached_property
    def survey(self) -> Survey:
        return survey([self.squares.residuals])

    @property
    def rows_at_once(self) -> int:
        n = self.tape.x.shape[1]
        return max(chunk_for(CHUNK_BYTES, self.tape.x) // (8 * n), min(n, 512), 1)

    def pull(self, v: Tensor) -> Tensor:
        """The true product of ``v`` with the scaled Jacobian."""
        return self.tape.pull(self.residuals, (v * self.scales).to(self.residuals.dtype))

    def products(self) -> Products:
        return Products(self.tape, self.residuals, self.scales)

    def backward(self, colour: Tensor, entries: list[Entry]) -> Pass:
        seed = seeded(self.squares.residuals, colour, self.scales[0, colour])
        return Pass(self.tape, self.root, self.nodes, seed, entries)


class Route(ABC):
    name: str
    order: Tensor | None = None  # of the residuals in the rows, unless it is their own
    plain = False  # it is what the other routes stand in for, so nothing overrules it
    has_rows = True

    @abstractmethod
    def rows(self, block: Block) -> Iterator[Tensor]:
        """The scaled Jacobian, in ``[starts, some, n]`` pieces."""

    @abstractmethod
    def passes(self, block: Block) -> int:
        """How many backward passes that takes."""

    def weights(self) -> Iterator[tuple[Place, Place | None]]:
        """The weight matrices that it knows of, each with its bias."""
        return iter(())

    def add_to(self, jacobian: FactoredJacobian, block: Block) -> None:
        """Append the term's rows."""
        everything = torch.arange(jacobian.n, device=block.tape.x.device)
        for piece in self.rows(block):
            for rows in piece[0].split(panel_rows(piece)):
                jacobian.add([explicit(everything, rows)], len(rows))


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

    def passes(self, block: Block) -> int:
        return block.residuals.shape[1]


@dataclass
class Forward(Route):
    columns: Tensor
    chunk: int
    vectorize: bool

    def __post_init__(self) -> None:
        self.name = f"{'vmap' if self.vectorize else 'loop'} over {len(self.columns)} parameters"

    def rows(self, block: Block) -> Iterator[Tensor]:
        yield block.products().columns(self.columns, self.chunk, self.vectorize)

    def passes(self, block: Block) -> int:
        return len(self.columns)


@dataclass
class ByRows(Route):
    colours: list[Tensor]
    entries: list[list[Entry]]
    rest: Forward | None = None  # for the parameters on which the rows are coupled

    def __post_init__(self) -> None:
        self.name = "rows" if self.rest is None else f"rows, and {self.rest.name}"
        self.order = torch.cat(self.colours)

    def _uses(self, block: Block, size: int) -> Iterator[tuple[list[Use], int]]:
        """Those of at most ``size`` rows at a time, with the number of rows."""
        rest = None if self.rest is None else next(self.rest.rows(block))[0]
        for colour, entries in zip(self.colours, self.entries, strict=True):
            backward = block.backward(colour, entries)
            for first in range(0, len(colour), size):
                some = colour[first : first + size]
                uses = backward.uses(first, first + len(some))
                if self.rest is not None and rest is not None:
                    uses.append(explicit(self.rest.columns, rest[some]))
                yield uses, len(some)

    def rows(self, block: Block) -> Iterator[Tensor]:
        x = block.tape.x
        for uses, count in self._uses(block, block.rows_at_once):
            yield add_rows(x.new_zeros(count, x.shape[1]), uses).unsqueeze(0)

    def passes(self, block: Block) -> int:
        return len(self.colours) + (0 if self.rest is None else self.rest.passes(block))

    def weights(self) -> Iterator[tuple[Place, Place | None]]:
        for entries in {id(entries): entries for entries in self.entries}.values():
            for entry in leaf_entries(entries):
                if isinstance(entry.weight, Place) and entry.layer.has_inputs:
                    yield entry.weight, entry.bias

    def add_to(self, jacobian: FactoredJacobian, block: Block) -> None:
        for uses, count in self._uses(block, panel_rows(block.tape.x)):
            jacobian.add(uses, count)


@dataclass
class MatrixFree(Route):
    """For many coupled rows: only ``J v`` and ``Jᵀu``, at one pass each."""

    matrices: list[Place]

    name, has_rows = "matrix-free", False

    def rows(self, block: Block) -> Iterator[Tensor]:
        raise TypeError("a matrix-free term has no rows")

    def passes(self, block: Block) -> int:
        return MATRIX_FREE_PASSES

    def weights(self) -> Iterator[tuple[Place, Place | None]]:
        return ((place, None) for place in self.matrices)

    def add_to(self, jacobian: FactoredJacobian, block: Block) -> None:
        products = block.products()
        products.check(block.precision)
        jacobian.add_coupled(products, block.residuals.shape[1])


@dataclass
class Diagonal:
    """Each residual depends on one parameter, and each parameter on one residual: a penalty."""

    owners: Tensor  # of the parameters; −1 for none

    name, plain = "diagonal", False

    def slopes(self, block: Block) -> Tensor:
        return block.pull(torch.ones_like(block.scales))

    def product(self, slopes: Tensor, v: Tensor) -> Tensor:
        """``vᵀJ``."""
        return slopes * v[:, self.owners] * (self.owners >= 0)
