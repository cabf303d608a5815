"""Counts the dimensions that the residuals of each fit can span.

A loss that removes means, as ``r − r.mean()`` or ``var(dim=1)`` does, has residuals ``A e`` for a
tensor ``e`` that holds the noise and a matrix ``A`` of lower rank. Each dimension that is lost, the
null space of ``Aᵀ``, costs a degree of freedom. So does each residual that only repeats others, as
in a term that is written twice, or in the Fourier transform of real values.

The graph suggests some *sources* ``e``, and autograd gives products with ``A = ∂r/∂e``. The null
space's dimension is the trace of the projector onto it. It counts only if the real residuals and
their Jacobian have no part in that space, so a wrong guess of the sources does no harm.

A loss may also add a mean to its model, as in ``f + (y − f).mean() − y``, where no one tensor holds
the noise. Such an *offset* ``μ`` is a fitted parameter in disguise: the loss is stationary in it
wherever ``x`` lies. The offsets cost the rank of ``∂r/∂μ``.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import reduce

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from .._autograd.graph import nodes, nodes_under, probe_vector
from .._autograd.tape import Tape
from .._least_squares.squares.nodes import JOINS, RESHAPES, SELECTIONS, Edge, inputs, kind, shape_of
from .._least_squares.squares.products import is_affine
from .._memory import is_out_of_memory
from .._torch_internals import output_dtypes
from .covariance import on_host
from .normalised import warn_if_normalised
from .squares import SumOfSquares

_SHIFTS = {"Add", "Sub", "Rsub"}  # with one constant operand, these are where data enter
_ONE_TO_ONE = RESHAPES | {"Div", "Mul", "Neg", "ViewAsReal"}  # with one operand, these lose no rank
_REARRANGING = JOINS | SELECTIONS | {"ConstantPadNd", "Gather", "Index", "IndexSelect"}
_REDUCTIONS = {"Mean", "Sum", "Nansum", "IndexAdd", "IndexReduce", "ScatterAdd", "ScatterReduce"}
# The rows of A are scaled to about equal length, which so many random products estimate. Lengths
# within a factor of _ALIKE count as equal, so that a projector stays one and needs one iteration.
_LENGTH_PROBES, _ALIKE = 12, 4
_NOT_LINEAR = 0.01  # of a row's length: an error of its products that leaves it no digits
_ITERATIONS = 300  # a matrix that needs more is no removal of means, and counts as of full rank
_SETTLED = 2 / 3  # the power of eps by which AAᵀ v must shrink for v to be in the null space
_NOTHING = 1e-3  # a part of a vector that is smaller, beside a typical entry, counts as none
_STATIONARY = 0.4  # the power of eps below which a slope, beside a usual one, is rounding
_SAMPLES = 3  # random vectors, whose null parts show whether the dimension is 0, 1 or more
_OUTSIDE = 0.01  # of a typical entry: residuals with a larger part in a null space are not confined
# The trace takes one probe for each remainder of the row's number by a prime. That is exact unless
# two rows of one group have the same remainder. Many rows need fewer probes for the same accuracy.
_PROBES, _FEW_PROBES, _MANY_ROWS = 251, 31, 20_000
# If over this share of the dimensions is lost, each one counts, and so many rows get a probe each.
_MOST, _EXACT_ROWS = 0.9, 5000

_Sources = list[list[tuple[Edge, int]]]  # an inner list has copies of one tensor, with their signs


def dimensions(squares: SumOfSquares) -> Tensor:
    """Return, for each fit, the number of residuals with a weight, less the dimensions removed."""
    warn_if_normalised(_outputs(squares), squares.point.x.numel())
    # A weight of zero within the square leaves a residual and a row of zeros.
    live = (squares.residuals != 0) | squares.jacobian.any(2)
    count = on_host(live.sum(1))
    removed = torch.zeros_like(count)
    for sources in _candidates(squares):
        with _if_differentiable():
            removed = removed.maximum(_Span(squares, sources, live).lost())
        if removed.all():
            break
    with _if_differentiable():
        if offsets := _offsets(squares):
            removed = removed.maximum(_Span(squares, offsets, live).rank())
    return count - removed


def _outputs(squares: SumOfSquares) -> list[Edge]:
    """Return the tensors that the residuals are only shifts, multiples or selections of."""

    def passes(edge: Edge) -> bool:
        name, count = kind(edge[0]), len(inputs(edge[0]))
        return name in _REARRANGING or (count == 1 and name in _SHIFTS | _ONE_TO_ONE)

    return _descend([b.root for b in squares.blocks if b.root[0] is not None], passes)[0]


@contextmanager
def _if_differentiable() -> Iterator[None]:
    """Skip the block if an operation has no second derivative. One that removes a mean has."""
    try:
        yield
    except RuntimeError as error:
        if is_out_of_memory(error):
            raise


def _mixed_columns(squares: SumOfSquares) -> Tensor:
    """Return a change of the weighted residuals to which all parameters contribute alike."""
    columns = torch.linalg.vector_norm(squares.jacobian, dim=1)
    step = (probe_vector(columns) / columns).nan_to_num(0.0, 0.0, 0.0)
    return (squares.jacobian @ step.unsqueeze(2)).squeeze(2)


def _offsets(squares: SumOfSquares) -> _Sources:
    """Return the tensors that are spread over larger ones, and that the loss is stationary in."""
    residuals = torch.cat([block.residuals for block in squares.blocks], dim=1)
    spread = {
        edge: GradientEdge(*edge)
        for node in nodes([residuals])
        for edge in inputs(node)
        if shape_of(edge).numel() < shape_of((node, 0)).numel()
    }

    def slopes(weighted: Tensor, edges: list[Edge]) -> Tensor:
        unit = weighted / torch.linalg.vector_norm(weighted, dim=1, keepdim=True)
        seed = (unit * squares.linear.scales).nan_to_num(0.0, 0.0, 0.0).to(residuals)
        parts = torch.autograd.grad([residuals], [spread[edge] for edge in edges], [seed], True)
        return torch.stack([part.abs().nan_to_num(0.0, 0.0).norm() for part in parts]).cpu()

    if not (edges := list(spread)):
        return []
    # Chance could make one test vector orthogonal to an offset's column, but hardly two.
    wave = probe_vector(squares.residuals)
    usual = slopes(wave, edges).maximum(slopes(wave.square(), edges))
    stationary = slopes(_mixed_columns(squares), edges) < squares.point.eps**_STATIONARY * usual
    if stationary.any():
        stationary &= slopes(squares.residuals, edges) < _NOTHING * usual
    return [[(edge, 1)] for edge, holds in zip(edges, stationary.tolist(), strict=True) if holds]


def _candidates(squares: SumOfSquares) -> Iterator[_Sources]:
    """Yield guesses of the sources, the likeliest first.

    They are where data enter; what is both reduced and used whole; and the model's values under a
    linear map, as the data may have been through the same map.
    """
    tape = squares.blocks[0].tape
    tops = [block.root for block in squares.blocks if block.root[0] is not None]
    entries, mixed = _data_entries(tops)
    yield from _groupings(entries, mixed, tape)
    graph = nodes_under(node for node, _ in tops)
    uses = Counter(edge for node in graph for edge in inputs(node))
    reduced = [edge for node in graph if kind(node) in _REDUCTIONS for edge in inputs(node)]
    if shared := [[(edge, 1)] for edge in dict.fromkeys(reduced) if uses[edge] > 1]:
        yield shared
    values, mixed = _before_linear_maps(entries, tape.x.numel())
    if mixed:
        yield from _groupings(values, mixed, tape)


def _groupings(edges: list[Edge], mixed: bool, tape: Tape) -> Iterator[_Sources]:
    """Yield the edges with their copies joined, if they have any, and apart if values mix."""
    with suppress(RuntimeError):
        if len(edges) > 1 and len(copies := _copies(edges, tape)) < len(edges):
            yield copies
    if mixed:
        yield [[(edge, 1)] for edge in edges]


def _data_entries(tops: list[Edge]) -> tuple[list[Edge], bool]:
    """Return the first sum with a constant on each path, and whether values mix on the way."""

    def passes(edge: Edge) -> bool:
        return len(inputs(edge[0])) > (kind(edge[0]) in _SHIFTS)

    entries, passed = _descend(tops, passes)
    return entries, any(len(inputs(n)) > 1 or kind(n) not in _ONE_TO_ONE for n, _ in passed)


def _before_linear_maps(tops: list[Edge], least: int) -> tuple[list[Edge], bool]:
    """Return the deepest tensors that ``tops`` are affine in, and whether values mix on the way.

    A tensor of only ``least`` values is no deeper one, as it may be the parameters themselves.
    """

    def largest_operand(edge: Edge) -> int:
        return max((shape_of(below).numel() for below in inputs(edge[0])), default=0)

    def passes(edge: Edge) -> bool:
        linear = kind(edge[0]) in _SHIFTS | _REARRANGING or is_affine(edge)
        return linear and largest_operand(edge) > least

    def mixes(edge: Edge) -> bool:
        elementwise = kind(edge[0]) in _SHIFTS | _ONE_TO_ONE
        return not elementwise or largest_operand(edge) < shape_of(edge).numel()

    values, passed = _descend(tops, passes)
    return values, any(map(mixes, passed))


def _descend(tops: list[Edge], passes: Callable[[Edge], bool]) -> tuple[list[Edge], list[Edge]]:
    """Return the first edge on each path that ``passes`` does not hold for, and those before."""
    ends, passed = [], []
    queue = list(dict.fromkeys(tops))
    seen = set(queue)
    for edge in queue:
        if not passes(edge):
            ends.append(edge)
            continue
        passed.append(edge)
        queue += [child for child in dict.fromkeys(inputs(edge[0])) if child not in seen]
        seen.update(inputs(edge[0]))
    return ends, passed


def _copies(edges: list[Edge], tape: Tape) -> _Sources:
    """Group the edges by their derivative, up to its sign: a loss may compute one twice."""
    groups: dict[tuple[object, ...], list[tuple[Edge, int]]] = {}
    for edge in edges:
        like = _template(edge, tape.x)
        seed = probe_vector(like.real.reshape(1, -1)).view(like.shape).to(like.dtype)
        product = tape.pull([GradientEdge(*edge)], [seed]).nan_to_num(0.0, 0.0, 0.0).sum(0)
        sign = -1 if product.sum() < 0 else 1
        groups.setdefault((like.shape, *(sign * product).tolist()), []).append((edge, sign))
    return list(groups.values())


def _template(edge: Edge, like: Tensor) -> Tensor:
    """Return zeros of the shape and the dtype of the tensor at ``edge``."""
    return like.new_zeros(shape_of(edge), dtype=output_dtypes(edge[0])[edge[1]])


class _Span:
    """The matrix ``A = ∂r/∂e`` of each fit, with its ``live`` rows scaled to about unit length."""

    def __init__(self, squares: SumOfSquares, sources: _Sources, live: Tensor) -> None:
        self._squares = squares
        self._generator = torch.Generator().manual_seed(0)
        blocks = squares.blocks
        self._residuals = torch.cat([block.residuals for block in blocks], dim=1)
        self._edges = [GradientEdge(*edge) for copies in sources for edge, _ in copies]
        self._signs = [[sign for _, sign in copies] for copies in sources]
        # Aᵀu is linear in u, so its derivative by u gives products with A.
        self._seed = torch.zeros_like(self._residuals, requires_grad=True)
        self._pulled = self._pull(self._seed, create_graph=True)
        probes = [[self._random(part) for part in self._pulled] for _ in range(_LENGTH_PROBES)]
        images = torch.stack([self._push(parts) for parts in probes])
        lengths = images.square().mean(0).sqrt()
        # A row of roundings, as for the imaginary part of a real number, is not linear in e.
        gaps = self._push([reduce(torch.add, parts) for parts in zip(*probes, strict=True)])
        self._empty = live & ((gaps - images.sum(0)).abs() > _NOT_LINEAR * lengths)
        self._rows = live & (lengths > 0) & ~self._empty
        usual = (lengths.log().where(self._rows, 0).sum(1) / self._rows.sum(1)).exp().unsqueeze(1)
        alike = (lengths < _ALIKE * usual) & (usual < _ALIKE * lengths)
        self._scales = usual.where(alike, lengths).reciprocal().where(self._rows, 0)

    def lost(self) -> Tensor:
        """Return the dimension of the null space of ``Aᵀ``, or zero if the residuals enter it."""
        squares, like = self._squares, self._residuals.detach()
        samples = torch.stack([self._null_part(self._random(like)) for _ in range(_SAMPLES)], dim=1)
        confined = samples.flatten(1).any(1)
        if confined.any():
            for weighted in (squares.residuals, _mixed_columns(squares)):
                v = ((weighted / squares.linear.scales).to(like) * self._scales).nan_to_num(0, 0, 0)
                v = v / self._typical(v)
                confined &= self._null_part(v.nan_to_num(0.0)).norm(dim=1) <= _OUTSIDE
        if confined.any():
            sizes = torch.linalg.svdvals(on_host(samples[confined]))
            if (sizes[:, 1:] > _NOTHING * sizes[:, :1]).any():
                return on_host(self._nullity().where(confined, 0) + self._empty.sum(1))
        return on_host(confined + self._empty.sum(1))  # the samples are parallel, or zero

    def rank(self) -> Tensor:
        """Return the rank of ``A``, or zero if its null space cannot be found."""
        nullity = self._nullity()
        return on_host((self._rows.sum(1) - nullity).where(nullity > 0, 0))

    def _nullity(self) -> Tensor:
        m = self._rows.shape[1]
        lost = self._trace(min(m, _PROBES if m < _MANY_ROWS else _FEW_PROBES))
        if _PROBES < m <= _EXACT_ROWS and (lost > _MOST * self._rows.sum(1)).any():
            return self._trace(m)
        return lost

    def _trace(self, probes: int) -> Tensor:
        """Return the trace of the projector onto the null space of ``Aᵀ``, as a whole number."""
        like = self._residuals.detach()
        signs, trace = self._random(like[:1]).sign(), torch.zeros_like(like[:, 0])
        for remainder in range(probes):
            v = torch.zeros_like(like)
            v[:, remainder::probes] = signs[:, remainder::probes]
            trace += self._null_part(v).square().sum(1)
        return trace.round()

    def _null_part(self, v: Tensor) -> Tensor:
        """Return the part of ``v`` in the null space of ``Aᵀ``, or zero if it cannot be found.

        It is the least residual ``v − AAᵀy``, by the method of conjugate residuals.
        """
        rest = v.where(self._rows, 0)
        nothing = _NOTHING * self._typical(rest)
        image = direction = self._gram(rest)
        settled = self._squares.point.eps**_SETTLED * (image.norm(dim=1) + rest.norm(dim=1))
        energy = (rest * image).sum(1, keepdim=True)
        for _ in range(_ITERATIONS):
            remains = rest.norm(dim=1, keepdim=True) > nothing
            going = remains & (image.norm(dim=1) > settled).unsqueeze(1)
            if not going.any():
                break
            length = energy / direction.square().sum(1, keepdim=True)
            rest = (rest - length * direction).where(going, rest)
            image, before = self._gram(rest), energy
            energy = (rest * image).sum(1, keepdim=True)
            direction = image + energy / before * direction
        return rest.where(remains & ~going, 0)

    def _typical(self, v: Tensor) -> Tensor:
        return v.norm(dim=1, keepdim=True) / self._rows.sum(1, keepdim=True).sqrt()

    def _gram(self, v: Tensor) -> Tensor:
        """Return ``AAᵀv``."""
        return (self._push(self._pull(v * self._scales)) * self._scales).where(self._rows, 0)

    def _pull(self, u: Tensor, create_graph: bool = False) -> list[Tensor]:
        """Return ``Aᵀu`` for the unscaled ``A``, with one tensor for each source."""
        parts = iter(torch.autograd.grad([self._residuals], self._edges, [u], True, create_graph))
        return [reduce(torch.add, [sign * next(parts) for sign in signs]) for signs in self._signs]

    def _push(self, parts: list[Tensor]) -> Tensor:
        """Return ``A e`` for the unscaled ``A``, where ``parts`` are the tensors of ``e``."""
        return torch.autograd.grad(self._pulled, self._seed, parts, retain_graph=True)[0]

    def _random(self, like: Tensor) -> Tensor:
        values = torch.randn(like.shape, generator=self._generator, dtype=like.dtype, device="cpu")
        return values.to(like.device)
