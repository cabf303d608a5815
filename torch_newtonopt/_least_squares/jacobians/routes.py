"""The routes: the ways to compute the Jacobian of one term of the loss.

A term has ``m`` residuals ``r`` with Gauss–Newton weights ``c``, and there are ``n`` parameters.
Every route gives the scaled Jacobian ``J = diag(√c) ∂r/∂x``, so that the term's Gauss–Newton matrix
is ``JᵀJ``. Routes differ in what they assume, and in their count of backward passes:

- ``Backward``    assumes nothing, and takes a pass for each row.
- ``Forward``     needs a differentiable backward pass, and takes one for each column.
- ``ByRows``      needs independent samples, and takes a pass for each output of a sample.
- ``MatrixFree``  gives only products with ``J``, for terms too large for the first two.
- ``Diagonal``    is for a penalty on single parameters, and takes one pass.

A route holds no graph, so it serves all later iterations. ``choice.py`` picks among them.
"""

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
from .by_rows import FactorPass, Parametrized, Site, colour_seed, leaf_sites
from .factored import FactoredJacobian, panel_rows
from .passes import Products, backward_rows
from .places import Place
from .uses import Use, add_rows, explicit

MATRIX_FREE_PASSES = 64  # about what the conjugate gradients of one step take


class Block:
    """One term at one point: its residuals, flattened to ``[starts, m]``, and their graph.

    ``starts`` counts the independent problems of a batch, and is 1 for an optimizer. ``axis`` is
    the axis of ``squares.residuals`` along which they lie, or None for a single start.
    """

    def __init__(self, tape: Tape, squares: Squares, axis: int | None) -> None:
        self.tape, self.squares, self.axis = tape, squares, axis
        self.residuals = self.flat(squares.residuals)

    @cached_property
    def scales(self) -> Tensor:
        """Return ``√c``, the square roots of the weights, as ``[starts, m]``."""
        return self.flat(self.squares.weights).to(self.tape.x.dtype).sqrt()

    def flat(self, values: Tensor) -> Tensor:
        """Return ``values``, which have the shape of the term's residuals, as ``[starts, m]``."""
        values = values.movedim(self.axis, 0) if self.axis else values
        return values.reshape(len(self.tape.x), -1)

    @property
    def precision(self) -> torch.dtype:
        """Return the dtype to whose precision the term's derivatives can be trusted."""
        double = (
            self.residuals.dtype is self.tape.x.dtype is torch.float64
            and not self.tape.through_float32
        )
        return torch.float64 if double else torch.float32

    @cached_property
    def in_half(self) -> bool:
        """Return whether any part of the term is computed in 16 bits, as under autocast."""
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
        """Return how many float64 rows of ``J`` fit the cache."""
        return max(chunk_for(CHUNK_BYTES, self.tape.x) // (8 * self.tape.x.shape[1]), 1)

    def pull(self, v: Tensor) -> Tensor:
        """Return ``vᵀJ`` as ``[starts, n]``, by a plain backward pass. It checks the routes."""
        return self.tape.pull(self.residuals, (v * self.scales).to(self.residuals.dtype))

    def products(self) -> Products:
        return Products(self.tape, self.residuals, self.scales)

    def factor_pass(self, colour: Tensor, sites: list[Site]) -> FactorPass:
        """Run one backward pass for the residuals with the flat indices ``colour``."""
        seed = colour_seed(self.squares.residuals, colour, self.scales[0, colour])
        return FactorPass(self.tape, self.root, self.nodes, seed, sites)


class Route(ABC):
    """A way to compute a term's scaled Jacobian ``J``."""

    name: str  # as `Result.terms` shows it
    order: Tensor | None = None  # the index of each row's residual; None if they are in order
    plain = False  # it is autograd's own answer, which no failed check overrules
    has_rows = True  # False if it gives only products with vectors

    @abstractmethod
    def rows(self, block: Block) -> Iterator[Tensor]:
        """Yield the rows of ``J``, in ``[starts, rows, n]`` pieces."""

    @abstractmethod
    def passes(self, block: Block) -> int:
        """Return how many backward passes the route takes for one Jacobian."""

    def weights(self) -> Iterator[tuple[Place, Place | None]]:
        """Yield the place of each weight matrix that the route knows, with that of its bias."""
        return iter(())

    def add_to(self, jacobian: FactoredJacobian, block: Block) -> None:
        """Append the term's rows to ``jacobian``."""
        everything = torch.arange(jacobian.n, device=block.tape.x.device)
        for piece in self.rows(block):
            for rows in piece[0].split(panel_rows(piece)):
                jacobian.add([explicit(everything, rows)], len(rows))


@dataclass
class Backward(Route):
    """Reverse mode: a backward pass for each residual, ``chunk`` at a time by vmap or a loop."""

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
    """A product ``J v`` for each of ``columns``, ``chunk`` at a time by vmap or a loop.

    ``rows`` yields only those columns, so as a term's whole route it must have all ``n``.
    """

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
    """Per-sample gradients: a backward pass for each *colour*, a set of independent residuals."""

    colours: list[Tensor]  # the flat indices of the residuals of each pass
    sites: list[list[Site]]  # for each colour: the operations that take a weight
    rest: Forward | None = None  # for the columns that the sites do not give

    def __post_init__(self) -> None:
        self.name = "rows" if self.rest is None else f"rows, and {self.rest.name}"
        self.order = torch.cat(self.colours)

    def _uses(self, block: Block, size: int) -> Iterator[tuple[list[Use], int]]:
        """Yield the factors of at most ``size`` rows at a time, with the count of those rows."""
        rest = None if self.rest is None else next(self.rest.rows(block))[0]
        for colour, sites in zip(self.colours, self.sites, strict=True):
            factors = block.factor_pass(colour, sites)
            for first in range(0, len(colour), size):
                some = colour[first : first + size]
                uses = factors.uses(first, first + len(some))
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
        for sites in {id(sites): sites for sites in self.sites}.values():
            leaves = list(leaf_sites(sites))
            matrices = [site for site in leaves if site.layer.has_inputs]
            # The bias of a parametrized weight has another δ, and so is a layer of its own.
            apart = {site.node for site in matrices if isinstance(site.weight, Parametrized)}
            for site in leaves:
                if site.layer.has_inputs or site.node in apart:
                    yield from ((place, site.bias) for place in site.matrices())

    def add_to(self, jacobian: FactoredJacobian, block: Block) -> None:
        for uses, count in self._uses(block, panel_rows(block.tape.x)):
            jacobian.add(uses, count)


@dataclass
class MatrixFree(Route):
    """Only the products ``J v`` and ``Jᵀu``, at one pass each, for many coupled residuals."""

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
    """The route of a penalty, in which residuals and parameters are paired one to one.

    ``JᵀJ`` is then diagonal. The term adds no rows to the Jacobian, so this is no ``Route``.
    """

    owners: Tensor  # [n]: the residual that depends on each parameter, or −1

    name, plain = "diagonal", False

    def slopes(self, block: Block) -> Tensor:
        """Return the one nonzero entry of each column of ``J``, or zero, as ``[starts, n]``."""
        return block.pull(torch.ones_like(block.scales))

    def product(self, slopes: Tensor, v: Tensor) -> Tensor:
        """Return ``vᵀJ``, given the ``slopes`` of ``J``."""
        return slopes * v[:, self.owners] * (self.owners >= 0)
