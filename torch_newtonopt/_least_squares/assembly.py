"""Builds the model from each term's route, and checks the routes against a true product."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._autograd.graph import probe_vector
from .._autograd.tape import Tape
from .._devices import truths, widest
from .._memory import is_out_of_memory
from .jacobians.choice import IN_HALF, disagree
from .jacobians.factored import FactoredJacobian
from .jacobians.layout import Layouts
from .jacobians.routes import Backward, Block, Diagonal, Route
from .model import Dense, Model
from .solvers.base import SolverState, System
from .solvers.basis import rotation_work
from .solvers.choice import Size, choose_solver, exact_system, factored_system
from .solvers.direct import Dual
from .solvers.principal import PrincipalColumns

_KEPT = 1 << 22  # values of a Jacobian that is kept as it is, although JᵀJ is smaller

Terms = list[tuple[int, Block, Route]]  # those that have rows in J, each with its number


@dataclass(frozen=True)
class Request:
    """What a model is asked for with."""

    sign: float  # of the loss
    max_size: int
    solver_state: SolverState
    shared: bool = False
    rescales: bool = False  # the solver may scale the damping


class RouteFailed(Exception):
    def __init__(self, terms: list[int], cause: Exception | None = None) -> None:
        self.terms, self.cause = terms, cause


def in_order(values: list[Tensor], routes: list[Route | Diagonal], like: Tensor) -> Tensor:
    """A ``[starts, m]`` tensor for each term, joined in the order of the Jacobian's rows."""
    parts = [
        (part if route.order is None else part[:, route.order]).detach().to(like.dtype)
        for part, route in zip(values, routes, strict=True)
        if isinstance(route, Route)
    ]
    # Always a copy, since a residual may be a parameter itself.
    return torch.cat(parts, dim=1) if parts else like[:, :0]


def assemble(
    blocks: list[Block], routes: list[Route | Diagonal], request: Request, layouts: Layouts
) -> Model:
    """The model of this process's residuals, in float64."""
    tape = blocks[0].tape
    zeros = torch.zeros_like(tape.x, dtype=widest(tape.x))
    terms = [(i, blocks[i], route) for i, route in enumerate(routes) if isinstance(route, Route)]
    penalties = [(i, route) for i, route in enumerate(routes) if isinstance(route, Diagonal)]
    jacobian, system, size = _linear_part(terms, tape, zeros, request, layouts)
    slopes = {i: r.slopes(blocks[i]).to(zeros).nan_to_num(0.0, 0.0, 0.0) for i, r in penalties}
    diagonal = sum((slope * slope for slope in slopes.values()), zeros)
    columns = system.diagonal() + diagonal

    def product(probes: list[Tensor]) -> Tensor:
        total = jacobian.transposed_times(in_order(probes, routes, zeros))
        return sum((route.product(slopes[i], probes[i]) for i, route in penalties), total)

    wrong, explained = _wrong_terms(blocks, product, columns, request.sign, jacobian.dtype)
    if wrong and jacobian.dtype is torch.float32 and tape.x.dtype is torch.float64:
        # The derivatives may only be beyond the range of float32.
        precise = replace(request.solver_state, needs_double=True)
        return assemble(blocks, routes, replace(request, solver_state=precise), layouts)
    if wrong := [i for i in wrong if not routes[i].plain]:
        raise RouteFailed(wrong)
    return Model(
        jacobian,
        system,
        diagonal,
        columns,
        residuals=in_order([block.residuals for block in blocks], routes, zeros),
        scales=in_order([block.scales for block in blocks], routes, zeros),
        loss=request.sign * tape.loss().to(zeros),
        partial=tape.partial,
        side=size.side,
        lasting=not size.coupled,
        explains_gradient=explained,
    )


def _linear_part(
    terms: Terms, tape: Tape, like: Tensor, request: Request, layouts: Layouts
) -> tuple[Dense | FactoredJacobian, System, Size]:
    """The Jacobian, in the form that suits the cheapest solver, and that solver."""
    m, n = sum(block.residuals.shape[1] for _, block, _ in terms), like.shape[1]
    weights = [weight for _, _, route in terms for weight in route.weights()]
    coupled = not all(route.has_rows for _, _, route in terms)
    rotation = rotation_work(place for place, _ in weights)
    size = Size(m, n, request.max_size, request.shared, tape.batched, coupled, rotation)
    kind = choose_solver(size, request.solver_state)
    small = kind is Dual or m * n <= max(_KEPT, 4 * n * n)
    if tape.batched or (kind.exact and small and not request.shared):
        dense = _dense(terms, like, m)
        return dense, exact_system(kind, [dense.matrix], like), size
    single = kind is PrincipalColumns and not request.solver_state.needs_double
    jacobian = FactoredJacobian(
        layouts.of(weights, like), like, torch.float32 if single else tape.x.dtype
    )
    for i, block, route in terms:
        if isinstance(route, Backward) and not (kind.exact and small):
            size.check_matrix(block.residuals.shape[1], n)
        with _blaming(i):
            route.add_to(jacobian, block)
    jacobian.finish()
    allowance = size.allowance(
        request.solver_state, jacobian.values, jacobian.work, request.rescales
    )
    # Ranks agree on their solver later. Until then this one costs nothing.
    kind = PrincipalColumns if request.shared else kind
    return jacobian, factored_system(kind, jacobian, allowance), size


@contextmanager
def _blaming(term: int) -> Iterator[None]:
    try:
        yield
    except (IndexError, RuntimeError) as error:
        if is_out_of_memory(error):
            raise
        raise RouteFailed([term], error) from error


def _dense(terms: Terms, like: Tensor, m: int) -> Dense:
    matrix, done = like.new_empty(len(like), m, like.shape[1]), 0
    for i, block, route in terms:
        with _blaming(i):
            for piece in route.rows(block):
                if piece.shape == matrix.shape and piece.dtype is matrix.dtype:
                    matrix = piece  # all of it, which needs no copy
                    break
                matrix[:, done : done + piece.shape[1]] = piece
                done += piece.shape[1]
    return Dense(matrix.nan_to_num_(0.0, 0.0, 0.0))


def _wrong_terms(
    blocks: list[Block],
    product: Callable[[list[Tensor]], Tensor],
    columns: Tensor,
    sign: float,
    kept_as: torch.dtype,
) -> tuple[list[int], bool]:
    """Compares ``vᵀJ``. With the weighted residuals as ``v``, that is mostly the known gradient.

    Also says whether it is, down to which entries are zero.
    """
    tape = blocks[0].tape
    probes = [
        (b.residuals.detach() * b.scales).to(columns).nan_to_num(0.0, 0.0, 0.0) for b in blocks
    ]
    joined = probes[0] if len(probes) == 1 else torch.cat(probes, dim=1)
    size = columns.sqrt().mul_(joined.norm(dim=1, keepdim=True) / joined.shape[1] ** 0.5)
    double = all(block.precision is torch.float64 for block in blocks)
    computed_as = torch.float64 if double else torch.float32

    def differs(ours: Tensor, true: Tensor, size: Tensor = size) -> bool:
        return bool(disagree(ours, true, size, computed_as, kept_as).any())

    def is_wrong(i: int, block: Block) -> bool:
        v, usual = probes[i], size
        if block.in_half:  # small residuals underflow, and their roundings add up in step
            v, usual = probe_vector(v), IN_HALF * columns.sqrt()
        alone = [v if j == i else torch.zeros_like(other) for j, other in enumerate(probes)]
        return differs(product(alone), block.pull(v), usual)

    total = product(probes)
    if (real := tape.gradient) is not None:
        wrong = disagree(total, real if sign > 0 else -real, size, computed_as, kept_as).any()
        # Only a closure can set entries of its gradient to zero.
        found = truths([wrong, not tape.batched and ((real == 0) & (total != 0)).any()])
        if not found[0]:
            return [], not found[1]
    seeds = [(v * b.scales).to(b.residuals.dtype) for b, v in zip(blocks, probes, strict=True)]
    if not differs(total, tape.pull([block.residuals for block in blocks], seeds)):
        return [], False
    return [i for i, block in enumerate(blocks) if is_wrong(i, block)], False
