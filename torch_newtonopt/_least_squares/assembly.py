"""Builds a ``Linearization`` by following each term's route, and checks it against autograd."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import Enum, auto
from typing import NamedTuple

import torch
from torch import Tensor

from .._autograd.graph import probe_vector
from .._devices import truths, widest
from .._memory import is_out_of_memory
from .jacobians.choice import IN_HALF, disagree
from .jacobians.factored import FactoredJacobian
from .jacobians.idle import only_rounding, suspects
from .jacobians.layout import Layouts
from .jacobians.routes import Block, Diagonal, Route
from .linearization import DenseJacobian, Linearization, Terms
from .solvers.basis import estimated_columns


class Storage(Enum):
    """The form in which a Jacobian is kept."""

    DENSE = auto()
    FACTORS = auto()  # those of its layers, in the dtype of the parameters
    FLOAT32_FACTORS = auto()


class RouteFailed(Exception):
    """The routes of the terms with these numbers have raised ``cause``, or given wrong rows."""

    def __init__(self, terms: list[int], cause: Exception | None = None) -> None:
        self.terms, self.cause = terms, cause


def assemble(
    terms: Terms,
    blocks: list[Block],
    sign: float,
    storage: Storage,
    layouts: Layouts,
    network: bool,
) -> Linearization:
    """Return the linearization of ``sign`` times the loss, or raise ``RouteFailed``.

    ``blocks`` holds each term's residuals and graph. ``layouts`` is a cache for factored Jacobians.
    A ``network`` is not searched for idle parameters, since its damping keeps them in place.
    """
    tape = blocks[0].tape
    zeros = torch.zeros_like(tape.x, dtype=widest(tape.x))
    routes = [term.route for term in terms]
    with_rows = [(i, route) for i, route in enumerate(routes) if isinstance(route, Route)]
    penalties = [(i, route) for i, route in enumerate(routes) if isinstance(route, Diagonal)]
    jacobian: DenseJacobian | FactoredJacobian
    if storage is Storage.DENSE:
        dtype = zeros.dtype
        jacobian = _dense(with_rows, blocks, terms.m, zeros)
        columns = torch.linalg.vector_norm(jacobian.matrix, dim=1).square_()
    else:
        dtype = torch.float32 if storage is Storage.FLOAT32_FACTORS else tape.x.dtype
        jacobian = FactoredJacobian(layouts.of(terms.weights, zeros), zeros, dtype)
        for i, route in with_rows:
            with _blaming(i):
                route.add_to(jacobian, blocks[i])
        jacobian.finish()
        columns = estimated_columns(jacobian).unsqueeze(0)
    slopes = {i: r.slopes(blocks[i]).to(zeros).nan_to_num(0.0, 0.0, 0.0) for i, r in penalties}
    diagonal = sum((slope * slope for slope in slopes.values()), zeros)
    columns = columns + diagonal

    def product(probes: list[Tensor]) -> Tensor:
        total = jacobian.transposed_times(terms.join(probes, zeros))
        return sum((route.product(slopes[i], probes[i]) for i, route in penalties), total)

    wrong, explains_gradient, doubtful = _check(blocks, product, columns, sign, dtype)
    if wrong and dtype is torch.float32 and tape.x.dtype is torch.float64:
        # The routes may be right, and the derivatives only beyond the range of float32.
        return assemble(terms, blocks, sign, Storage.FACTORS, layouts, network)
    if replaceable := [i for i in wrong if not routes[i].plain]:
        raise RouteFailed(replaceable)
    idle = None
    if doubtful is not None and isinstance(jacobian, DenseJacobian) and not network:
        idle = doubtful & only_rounding(blocks, columns)
        jacobian = DenseJacobian(jacobian.matrix.masked_fill(idle.unsqueeze(1), 0))
        columns = diagonal.where(idle, columns)
    return Linearization(
        terms=terms,
        jacobian=jacobian,
        residuals=terms.join([block.residuals for block in blocks], zeros),
        scales=terms.join([block.scales for block in blocks], zeros),
        diagonal=diagonal,
        columns=columns,
        loss=sign * tape.loss().to(zeros),
        partial=tape.partial,
        explains_gradient=explains_gradient,
        network=network,
        idle=idle,
    )


@contextmanager
def _blaming(term: int) -> Iterator[None]:
    """Turn an error within into a ``RouteFailed`` for that term, unless memory has run out."""
    try:
        yield
    except (IndexError, RuntimeError) as error:
        if is_out_of_memory(error):
            raise
        raise RouteFailed([term], error) from error


def _dense(
    routes: list[tuple[int, Route]], blocks: list[Block], m: int, like: Tensor
) -> DenseJacobian:
    """Return the rows of the numbered terms, with zero for a derivative that is not finite."""
    matrix = like.new_empty(len(like), m, like.shape[1])
    done = 0
    for i, route in routes:
        with _blaming(i):
            for piece in route.rows(blocks[i]):
                if piece.shape == matrix.shape and piece.dtype is matrix.dtype:
                    matrix = piece  # all of it, which needs no copy
                    break
                matrix[:, done : done + piece.shape[1]] = piece
                done += piece.shape[1]
    return DenseJacobian(matrix.nan_to_num_(0.0, 0.0, 0.0))


def _gradient_seed(block: Block) -> Tensor:
    """Return the ``v`` for which ``Jᵀv`` is the term's gradient in the user's loss."""
    own = block.squares.own_weights
    factors = block.scales if own is None else block.flat(own) / block.scales
    return block.residuals.detach() * factors


class _Findings(NamedTuple):
    wrong: list[int]  # the terms whose rows are wrong
    explains_gradient: bool  # the rows give the known gradient
    doubtful: Tensor | None  # a mask of the columns that may be only rounding, if there are any


def _check(
    blocks: list[Block],
    product: Callable[[list[Tensor]], Tensor],
    columns: Tensor,
    sign: float,
    kept_as: torch.dtype,
) -> _Findings:
    """Compare the rows with autograd.

    ``product`` gives our ``Jᵀv`` from one part of ``v`` for each term. With the weighted residuals
    as ``v``, that is the gradient of the squares. It is compared with the gradient of the loss,
    which costs nothing; failing that with one backward pass; and failing that term by term.
    """
    tape = blocks[0].tape
    probes = [_gradient_seed(block).to(columns).nan_to_num(0.0, 0.0, 0.0) for block in blocks]
    joined = probes[0] if len(probes) == 1 else torch.cat(probes, dim=1)
    # The usual size of an entry of Jᵀv: the length of its column times the root mean square of v.
    size = columns.sqrt().mul_(joined.norm(dim=1, keepdim=True) / joined.shape[1] ** 0.5)
    double = all(block.precision is torch.float64 for block in blocks)
    computed_as = torch.float64 if double else torch.float32

    def differs(ours: Tensor, true: Tensor, size: Tensor) -> Tensor:
        return disagree(ours, true, size, computed_as, kept_as).any()

    def is_wrong(i: int, block: Block) -> bool:
        v, usual = probes[i], size
        if block.in_half:  # small residuals underflow in 16 bits, and their roundings add up
            v, usual = probe_vector(v), IN_HALF * columns.sqrt()
        alone = [v if j == i else torch.zeros_like(other) for j, other in enumerate(probes)]
        return bool(differs(product(alone), block.pull(v), usual))

    total, eps = product(probes), torch.finfo(computed_as).eps
    if (gradient := tape.gradient) is not None:
        true = gradient if sign > 0 else -gradient
        mismatch, doubtful = differs(total, true, size), suspects(columns, total, true, size, eps)
        # Only a closure can set entries of its gradient to zero, and a batch has no closure.
        zeroed = not tape.batched and ((gradient == 0) & (total != 0)).any()
        is_mismatch, is_zeroed, in_doubt = truths([mismatch, zeroed, doubtful.any()])
        if not is_mismatch:
            return _Findings([], not is_zeroed, doubtful if in_doubt else None)
    seeds = [(v * b.scales).to(b.residuals.dtype) for b, v in zip(blocks, probes, strict=True)]
    true = tape.pull([block.residuals for block in blocks], seeds)
    doubtful = suspects(columns, total, true, size, eps)
    is_mismatch, in_doubt = truths([differs(total, true, size), doubtful.any()])
    wrong = [i for i, block in enumerate(blocks) if is_mismatch and is_wrong(i, block)]
    return _Findings(wrong, False, doubtful if in_doubt else None)
