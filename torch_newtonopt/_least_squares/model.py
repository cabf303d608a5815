"""The Gauss–Newton model at one point, and how it is put together and checked."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._batch.rows import times
from .jacobians.choice import disagree
from .jacobians.routes import Block, Diagonal, Route
from .solvers.direct import Dual, Normal, System, Triangular

SMALL = 48  # parameters, up to which the Jacobian is factorised orthogonally
_KEPT = 1 << 22  # values of a Jacobian that is kept although JᵀJ is smaller


@dataclass
class Model:
    """``JᵀJ + diag(diagonal)``, where ``J`` is the Jacobian of the weighted residuals."""

    system: System
    diagonal: Tensor
    columns: Tensor  # the diagonal of the whole matrix
    residuals: Tensor  # in the order of J's rows, unweighted
    scales: Tensor  # the roots of their weights
    jacobian: Tensor | None  # unless it is too large to keep
    partial: bool  # the loss has other parts, whose curvature is missing

    def tensors(self) -> list[Tensor]:
        parts = [self.system.matrix, self.diagonal, self.columns, self.residuals, self.scales]
        return parts if self.jacobian is None else [*parts, self.jacobian]


@dataclass(frozen=True)
class Form:
    """All of a model but its tensors."""

    system: type[System]
    partial: bool
    values: int  # of one start's Jacobian

    @classmethod
    def of(cls, model: Model) -> "Form":
        values = model.residuals.shape[1] * model.columns.shape[1]
        return cls(type(model.system), model.partial, values)

    def filled(self, tensors: list[Tensor]) -> Model:
        matrix, diagonal, columns, residuals, scales, *kept = tensors
        system, jacobian = self.system(matrix), next(iter(kept), None)
        return Model(system, diagonal, columns, residuals, scales, jacobian, self.partial)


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
    return parts[0] if len(parts) == 1 else torch.cat([like[:, :0], *parts], dim=1)


def assemble(
    blocks: list[Block], routes: list[Route | Diagonal], sign: float, max_size: int, shared: bool
) -> Model:
    """Build the model in float64, chunk by chunk, and check each route against a true product."""
    x = blocks[0].tape.x
    zeros = torch.zeros_like(x, dtype=x.dtype if x.is_mps else torch.float64)
    residuals = in_order([block.residuals for block in blocks], routes, zeros)
    scales = in_order([block.scales for block in blocks], routes, zeros)
    (starts, n), m = x.shape, residuals.shape[1]
    system = _empty_system(zeros, m, max_size, shared)
    whole = all(isinstance(route, Diagonal) or route.checked for route in routes)
    keep = system is None or (whole and (m * n <= max(_KEPT, 4 * n * n) or blocks[0].tape.batched))
    jacobian = zeros.new_empty(starts, m, n) if keep else None
    diagonal, done = zeros.clone(), 0
    # Each route's vᵀJ. With the weighted residuals as v, their sum is mostly the known gradient.
    probes = [(b.residuals.detach() * b.scales).to(zeros).nan_to_num(0.0, 0.0, 0.0) for b in blocks]
    products = []
    for i, (block, route, v) in enumerate(zip(blocks, routes, probes, strict=True)):
        if isinstance(route, Diagonal):
            slopes = route.slopes(block).to(zeros).nan_to_num(0.0, 0.0, 0.0)
            diagonal.addcmul_(slopes, slopes)
            products.append(slopes * v[:, route.owners] * (route.owners >= 0))
            continue
        v, product, first = in_order([v], [route], zeros), zeros.clone(), done
        try:
            for piece in route.rows(block):
                size = piece.shape[1]
                if route.checked:
                    product += times(v[:, done - first : done - first + size], piece.to(zeros))
                piece = piece.to(zeros).nan_to_num_(0.0, 0.0, 0.0)
                if jacobian is not None:
                    jacobian[:, done : done + size] = piece
                elif system is not None:
                    system.add(piece)
                done += size
        except (IndexError, RuntimeError) as error:
            raise RouteFailed([i], error) from error
        products.append(product if route.checked else block.pull(probes[i]).to(zeros))
    if jacobian is not None and system is not None:
        system.add(jacobian)
    form = system or Dual(jacobian)  # type: ignore[arg-type]
    columns = form.diagonal() + diagonal
    wrong = _wrong_terms(blocks, probes, products, columns, sign)
    if wrong := [i for i in wrong if not routes[i].plain]:
        raise RouteFailed(wrong)
    return Model(form, diagonal, columns, residuals, scales, jacobian, blocks[0].tape.partial)


def _empty_system(zeros: Tensor, m: int, max_size: int, shared: bool) -> Triangular | Normal | None:
    """None stands for the dual form. Ranks can only add up their normal matrices."""
    starts, n = zeros.shape
    check_size(m, n, max_size, shared)
    if n <= SMALL and not shared:
        return Triangular(zeros.new_zeros(starts, n, n))
    return Normal(zeros.new_zeros(starts, n, n)) if shared or m >= n else None


def check_size(m: int, n: int, max_size: int, shared: bool) -> None:
    side = n if shared else min(m, n)
    if side * n > max_size**2:
        raise ValueError(
            f"LevenbergMarquardt needs a {side} × {n} matrix for {m} residuals and {n} parameters "
            f"({8e-9 * side * n:.2g} GB), which is more than max_size={max_size} squared: raise "
            "max_size, or use a matrix-free method: LBFGS or TruncatedNewton"
        )


def _wrong_terms(
    blocks: list[Block], probes: list[Tensor], products: list[Tensor], columns: Tensor, sign: float
) -> list[int]:
    tape, everything = blocks[0].tape, torch.cat(probes, dim=1)
    size = (columns * everything.square().mean(1, keepdim=True)).sqrt()
    total = sum(products[1:], products[0])

    def differs(ours: Tensor, true: Tensor) -> bool:
        return bool(disagree(ours, true, size, blocks).any())

    if tape.gradient is not None and not differs(total, sign * tape.gradient):
        return []
    seeds = [(v * b.scales).to(b.residuals.dtype) for b, v in zip(blocks, probes, strict=True)]
    if not differs(total, tape.pull([block.residuals for block in blocks], seeds)):
        return []
    terms = enumerate(zip(blocks, probes, products, strict=True))
    return [i for i, (block, v, ours) in terms if differs(ours, block.pull(v))]
