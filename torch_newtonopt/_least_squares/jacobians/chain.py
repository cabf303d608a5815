"""Pulls a layer's factors back through a parametrization ``W(θ)``, without forming ``∂W/∂θ``.

A residual's derivative by ``W`` is ``G = Σ δ ⊗ a``. The graph of ``W`` is followed down through
views and elementwise operations, which turn ``G`` into ``S ∘ G`` for a matrix ``S`` that is the
same for all residuals. Each path is a *branch*, and ends in one of three ways:

- ``Entrywise``  at a parameter ``V``. If ``S = r ⊗ c``, the factors are ``r ∘ δ`` and ``c ∘ a``.
- ``Product``    at a factor of a matrix product ``X Y``, as in a low-rank weight.
- ``Broadcast``  at a smaller tensor ``ρ``, such as ``exp(s)`` or ``g/‖V‖``. The derivative ``h``
  by ``ρ`` sums ``S ∘ G`` over the repeats. Each parameter must act on only one value of ``ρ``.

The branches are found once, and checked against autograd. Their ``S`` are read at each point.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ..._autograd.graph import nodes_under, probe_vector
from ..._autograd.tape import Tape
from ..._rounding import DERIVATIVE_TOLERANCE
from ..._torch_internals import output_dtypes, saved
from ..memory import unless_out_of_memory
from ..squares.nodes import RESHAPES, SELECTIONS, Edge, kind, shape_of
from .layers import unreduced
from .places import Place, parameter_indices
from .uses import Use, add_product

_MOST_BRANCHES = 8  # a weight with more is no simple parametrization
_RANK_ONE = 16  # roundings, by which an entry of S may differ from that of r ⊗ c
_MOVES = (RESHAPES | SELECTIONS) - {"ToCopy"}


class _NoRule(RuntimeError):
    """The weight is computed in a way that no kind of branch describes."""


@dataclass(frozen=True, eq=False)
class Path:
    """The way from a weight down to a tensor with the same entries, perhaps in another order."""

    operands: tuple[int, ...]  # the position in `next_functions` that is taken at each node
    order: Tensor  # [p, q]: the flat index in that tensor of each entry of the weight

    def follow(self, tape: Tape, top: Edge) -> tuple[Edge, Tensor]:
        """Return the edge at the end of the path, and ``S`` as ``[p, q]``."""
        if (key := ("path", top, self)) not in tape.memo:
            edge = _unfused(tape, top)
            dtype = output_dtypes(edge[0])[edge[1]]
            scale = tape.x.new_ones(shape_of(edge), dtype=dtype)
            with torch.no_grad():
                for operand in self.operands:
                    scale = unreduced(edge[0], operand, scale)
                    edge = _unfused(tape, edge[0].next_functions[operand])
            tape.memo[key] = edge, scale.reshape(-1)[self.order].to(tape.x.dtype)
        edge, scale = tape.memo[key]
        return edge, scale


@dataclass(frozen=True, eq=False)
class Entrywise:
    """A branch on which each entry of the weight depends on one entry of a parameter."""

    path: Path
    place: Place
    pivot: tuple[int, int] | None  # an entry of S whose column and row are r and c, if S = r ⊗ c

    def places(self) -> list[Place]:
        return [self.place]

    def uses(self, tape: Tape, top: Edge, delta: Tensor, inputs: Tensor) -> Iterator[Use]:
        _, scale = self.path.follow(tape, top)
        if self.pivot is None:
            yield Use(self.place, delta, inputs, scale=scale)
        else:
            yield Use(self.place, *_folded(scale, self.pivot, delta, inputs))


@dataclass(frozen=True, eq=False)
class Product:
    """A branch that ends at ``X Y``, and gives ``δ ⊗ Y a`` for ``X`` or ``Xᵀδ ⊗ a`` for ``Y``."""

    path: Path
    operand: int  # 0 if the parameter is X, and 1 if it is Y
    place: Place
    pivot: tuple[int, int]
    transposed: bool  # the weight is (X Y)ᵀ

    def places(self) -> list[Place]:
        return [self.place]

    def uses(self, tape: Tape, top: Edge, delta: Tensor, inputs: Tensor) -> Iterator[Use]:
        (node, _), scale = self.path.follow(tape, top)
        delta, inputs = _folded(scale, self.pivot, delta, inputs)
        if self.transposed:
            delta, inputs = inputs, delta
        if self.operand == 0:
            yield Use(self.place, delta, inputs @ saved(node, "mat2").detach().to(inputs).T)
        else:
            yield Use(self.place, delta @ saved(node, "self").detach().to(delta), inputs)


@dataclass(frozen=True, eq=False)
class Broadcast:
    """A branch that ends at a tensor ``ρ`` whose values are repeated over the weight's entries."""

    path: Path
    lines: Tensor  # [p, 1], [1, q], [1, 1] or [p, q]: the index in ρ that each entry takes
    matrices: list[Place]  # parameters laid out as the weight, whose entries act on their `lines`
    vectors: list[Place]  # parameters laid out as ρ, or of any shape if ρ is one number

    def places(self) -> list[Place]:
        return self.matrices + self.vectors

    def uses(self, tape: Tape, top: Edge, delta: Tensor, inputs: Tensor) -> Iterator[Use]:
        edge, scale = self.path.follow(tape, top)
        if (key := ("slopes", edge)) not in tape.memo:
            ones = tape.x.new_ones(shape_of(edge))
            tape.memo[key] = tape.pull([GradientEdge(*edge)], [ones])[0]
        slopes = tape.memo[key]  # [n]: the derivative of ρ's one value that each parameter acts on
        if self.lines.shape[1] == 1:
            sums = (delta * (inputs @ scale.T)).sum(1)
        elif self.lines.shape[0] == 1:
            sums = ((delta @ scale) * inputs).sum(1)
        else:
            sums = (delta.mT @ inputs * scale).flatten(1)
        h = sums.new_zeros(len(sums), shape_of(edge).numel())
        h.index_add_(1, self.lines.flatten().expand(sums.shape[1]), sums)
        for place in self.vectors:
            yield Use(place, (h * slopes[place.index.view(-1)]).unsqueeze(1))
        for place in self.matrices:
            # Panels are joined only if they hold the same tensor as their scale.
            place_slopes = tape.memo.setdefault(("scale", edge, place), slopes[place.oriented])
            own = h[:, self.lines.flatten()].unsqueeze(1)
            ones = torch.ones_like(own[..., :1])
            sides = (own, ones) if self.lines.shape[1] == 1 else (ones, own)
            yield Use(place, *sides, scale=place_slopes)


Branch = Entrywise | Product | Broadcast


@dataclass(frozen=True, eq=False)
class Chain:
    """The derivative of a ``[p, q]`` weight by the parameters, as the sum of its branches."""

    branches: list[Branch]

    def places(self) -> list[Place]:
        """Return the places of the parameters that the weight depends on."""
        return [place for branch in self.branches for place in branch.places()]

    def uses(self, tape: Tape, top: Edge, delta: Tensor, inputs: Tensor) -> list[Use]:
        """Return the derivatives by the parameters, from those by the weight at ``top``.

        ``delta`` is ``[residuals, group, p]``, and ``inputs`` is ``[residuals, group, q]``.
        """
        delta, inputs = delta.to(tape.x.dtype), inputs.to(tape.x.dtype)
        return [use for branch in self.branches for use in branch.uses(tape, top, delta, inputs)]


def find_chain(tape: Tape, top: Edge, index: Tensor) -> Chain | None:
    """Return the chain of the weight with the flat ``[p, q]`` indices ``index`` in ``top``.

    Return None if the branches do not give autograd's own derivative.
    """
    numbers = index.new_zeros(shape_of(top).numel())
    numbers[index.flatten()] = torch.arange(1, index.numel() + 1, device=index.device)
    with unless_out_of_memory(IndexError, RuntimeError, TypeError):
        ends = _ends(tape, top, (), numbers.view(shape_of(top)), index.shape)
        found = list(islice(ends, _MOST_BRANCHES + 1))
        if 0 < len(found) <= _MOST_BRANCHES:
            chain = Chain(_branches(tape, top, found))
            return chain if _agrees(tape, top, index, chain) else None
    return None


class _End(NamedTuple):
    """The end of a path: a parameter, a matrix product, or a tensor that is broadcast."""

    path: Path
    edge: Edge
    broadcast_to: torch.Size | None = None


def _ends(
    tape: Tape, edge: Edge, operands: tuple[int, ...], numbers: Tensor, shape: torch.Size
) -> Iterator[_End]:
    """Yield the ends of the paths below ``edge``.

    ``numbers`` is shaped as that tensor. It counts the weight's entries from 1, and is 0 elsewhere.
    Any operation that is no view is taken as elementwise, and ``_agrees`` finds out if it is not.
    """
    edge = _unfused(tape, edge)
    node = edge[0]
    if hasattr(node, "variable") or kind(node) == "Mm":
        yield _End(Path(operands, _order(numbers, shape)), edge)
        return
    for i, child in enumerate(node.next_functions):
        if not _parameters_under(tape, child):
            continue
        below = (*operands, i)
        if kind(node) in _MOVES:
            yield from _ends(tape, child, below, node(numbers), shape)
        elif shape_of(child) == numbers.shape:
            yield from _ends(tape, child, below, numbers, shape)
        else:
            yield _End(Path(below, _order(numbers, shape)), child, numbers.shape)


def _order(numbers: Tensor, shape: torch.Size) -> Tensor:
    """Return the flat index in ``numbers`` of each of the numbers from 1 on, in ``shape``."""
    return numbers.flatten().argsort()[-shape.numel() :].view(shape)


def _parameters_under(tape: Tape, edge: Edge) -> list[Edge]:
    own = {id(p) for p in tape.inputs}
    below = [] if edge[0] is None else nodes_under([edge[0]])
    return [(node, 0) for node in below if id(getattr(node, "variable", None)) in own]


def _indices(tape: Tape, edge: Edge) -> Tensor:
    indices = parameter_indices(tape, edge)
    if indices is None:
        raise _NoRule
    return indices


def _branches(tape: Tape, top: Edge, ends: list[_End]) -> list[Branch]:
    branches: list[Branch] = []
    matrices: dict[Edge, Place] = {}
    for path, edge, _ in (end for end in ends if end.broadcast_to is None):
        pivot = _pivot(path.follow(tape, top)[1])
        if kind(edge[0]) == "Mm":
            branches += _products(tape, path, edge, pivot)
        else:
            matrices[edge] = Place.of(_indices(tape, edge).flatten()[path.order])
            branches.append(Entrywise(path, matrices[edge], pivot))
    for path, edge, full in ends:
        if full is not None:
            branches.append(_broadcast(tape, path, edge, full, matrices))
    return branches


def _products(
    tape: Tape, path: Path, edge: Edge, pivot: tuple[int, int] | None
) -> Iterator[Product]:
    if pivot is None:
        raise _NoRule
    in_order = torch.arange(path.order.numel(), device=path.order.device).view(shape_of(edge))
    transposed = not torch.equal(path.order, in_order)
    for i, child in enumerate(edge[0].next_functions):
        if _parameters_under(tape, child):
            yield Product(path, i, Place.of(_indices(tape, child)), pivot, transposed)


def _broadcast(
    tape: Tape, path: Path, edge: Edge, full: torch.Size, matrices: dict[Edge, Place]
) -> Broadcast:
    """Return the branch for ``ρ`` at ``edge``, which is broadcast to the shape ``full``."""
    own = shape_of(edge)
    values = torch.arange(own.numel(), device=path.order.device).view(own)
    lines = values.expand(full).flatten()[path.order]
    for axis in (1, 0):
        first = lines.narrow(axis, 0, 1)
        lines = first if (lines == first).all() else lines
    below = _parameters_under(tape, edge)
    shared = [matrices[leaf] for leaf in below if leaf in matrices]
    vectors = [Place.of(_indices(tape, p).view(-1, 1)) for p in below if p not in matrices]
    if shared and min(lines.shape) > 1:
        raise _NoRule
    return Broadcast(path, lines, shared, vectors)


def _pivot(scale: Tensor) -> tuple[int, int] | None:
    """Return the position of the largest entry if ``scale`` has rank one, and otherwise None."""
    pivot = divmod(int(scale.abs().argmax()), scale.shape[1])
    one = scale.new_ones(())
    gap = torch.outer(*_folded(scale, pivot, one, one)) - scale
    allowed = _RANK_ONE * torch.finfo(scale.dtype).eps * scale.abs()
    return pivot if (gap.abs() <= allowed).all() else None


def _folded(
    scale: Tensor, pivot: tuple[int, int], delta: Tensor, inputs: Tensor
) -> tuple[Tensor, Tensor]:
    """Return ``r ∘ δ`` and ``c ∘ a``, where ``scale = r ⊗ c``."""
    i, j = pivot
    return delta * scale[:, j], inputs * (scale[i] / scale[i, j]).nan_to_num(1.0)


def _unfused(tape: Tape, edge: Edge) -> Edge:
    """Return ``edge``, or for torch's fused weight normalisation that of ``V ∘ g/‖V‖``."""
    node = edge[0]
    if kind(node) != "WeightNormInterface":
        return edge
    if (key := ("unfused", node)) not in tape.memo:
        with torch.enable_grad():
            v, g = saved(node, "v"), saved(node, "g")
            tape.memo[key] = v * (g / torch.norm_except_dim(v, 2, saved(node, "dim")))
    return tape.memo[key].grad_fn, 0


def _agrees(tape: Tape, top: Edge, index: Tensor, chain: Chain) -> bool:
    """Return whether ``chain`` pulls one fixed ``δ ⊗ a`` back as autograd does."""
    x = tape.x
    delta, inputs = probe_vector(x.new_empty(1, sum(index.shape)))[0].split(list(index.shape))
    seed = x.new_zeros(shape_of(top).numel())
    seed[index] = torch.outer(delta, inputs)
    true = tape.pull([GradientEdge(*top)], [seed.view(shape_of(top))])[0]
    ours, squares = torch.zeros_like(true), torch.zeros_like(true)
    uses = chain.uses(tape, top, delta[None, None], inputs[None, None])
    add_product(ours, squares, x.new_ones(1), uses)
    tolerance = DERIVATIVE_TOLERANCE[torch.float32 if tape.through_float32 else x.dtype]
    return bool((ours - true).norm() <= tolerance * squares.sum().sqrt())
