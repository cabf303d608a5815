"""Chooses how to compute the Jacobian of one term, with ``m`` residuals and ``n`` parameters.

``routes_for`` yields the *routes* of ``routes.py``, fastest first. The caller takes the first whose
Jacobian agrees with a plain backward pass.

Most of this file plans the route ``ByRows``. It takes each guess at a *colouring*, a partition of
the residuals into *colours* that share a backward pass. For each colour it finds the *sites*, the
operations that give per-sample gradients of a weight, and checks their columns of the Jacobian.
Wrong columns are left to plain passes.
"""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from ..._autograd.graph import CHUNK_BYTES, probe_vector
from ..._devices import chunk_for
from ..._rounding import DERIVATIVE_TOLERANCE, LONG_SUM
from ..memory import unless_out_of_memory
from ..squares.nodes import kind
from .by_rows import ComputedWeight, Site, Subnetwork, colour_seed
from .colours import colourings
from .factored import panel_rows
from .owners import MIXED, find_owners
from .routes import (
    MATRIX_FREE_PASSES,
    Backward,
    Block,
    ByRows,
    Diagonal,
    Forward,
    MatrixFree,
    Route,
)
from .sites import SiteFinder
from .uses import add_product
from .work import values_in_a_row

# With so few rows or columns, plain passes cost less than reading the graph.
FEW_ROWS, FEW_COLUMNS = 2, 12
# With more parameters than this, even two rows are worth reading: the iterative solver tends to
# converge faster on their factors than on their values.
_LONG_ROW = 2000
_MOST_COLOURS = 4096  # each is a backward pass, so beyond this matrix-free steps are faster
# Plain passes are always affordable up to this count, and beyond it only for this many values of J.
_FEW_PASSES, _MOST_VALUES = 32, 1 << 25
_MOST_PASSES = 2 * MATRIX_FREE_PASSES  # an exact step is worth two matrix-free ones
_QUICK_VALUES = 1 << 22  # vectorised passes over this many values in all are quick, however many
# A term's factors may hold this many values, or this many times the values of its graph.
_FACTORS, _FACTORS_PER_VALUE = 1 << 27, 4
_MIXING = frozenset(("Addmm", "Bmm", "Convolution", "Mm", "Mv"))  # no penalty contains these
IN_HALF = 4  # times the tolerance of float32, for derivatives that pass through 16 bits
_ROUNDED = 1e-4  # the relative tolerance for float64 derivatives that are stored in float32


def disagree(
    ours: Tensor, true: Tensor, size: Tensor, computed_as: torch.dtype, kept_as: torch.dtype
) -> Tensor:
    """Return a mask of the entries in which two ``[starts, n]`` values of ``vᵀJ`` differ.

    ``size`` is the norm of the summands of each entry, which sets the rounding of a sum that
    cancels. The derivatives were computed in the dtype ``computed_as``, and stored in ``kept_as``.
    """
    eps = max(torch.finfo(computed_as).eps, torch.finfo(kept_as).eps)
    share = max(DERIVATIVE_TOLERANCE[computed_as], _ROUNDED * (kept_as is torch.float32))
    allowed = true.abs().add(size).mul_(share).add_(size.amax(1, True), alpha=LONG_SUM * eps)
    # Where the true value is not finite, neither is the allowance, and nothing exceeds it.
    return (ours - true).abs_().nan_to_num_(torch.inf) > allowed


def routes_for(block: Block, like: Route | Diagonal | None = None) -> Iterator[Route | Diagonal]:
    """Yield the routes to try for ``block``, fastest first. The last assumes nothing.

    ``like`` is the route of another term whose graph has the same structure. It comes first if it
    holds for this term too, which saves a search.
    """
    if isinstance(like, ByRows) and like.rest is None:
        with unless_out_of_memory(IndexError, RuntimeError):
            plan = zip(like.colours, like.sites, strict=True)
            if not any(_wrong_columns(block, *colour).any() for colour in plan):
                yield like
    m, n = block.residuals.shape[1], block.tape.x.shape[1]
    if may_be_diagonal(block) and (diagonal := _diagonal(block)):
        yield diagonal
    largest = max(block.survey.largest, block.tape.x.numel()) * block.tape.x.element_size()
    chunk = max(1, chunk_for(CHUNK_BYTES, block.tape.x) // largest)  # passes in one vmap
    worth_reading = n > FEW_COLUMNS and (m > FEW_ROWS or (m > 1 and n > _LONG_ROW))
    if worth_reading and block.nodes and not block.tape.batched:
        finder = SiteFinder(block.tape, block.root, block.nodes)
        yield from _by_rows(block, finder, chunk)
        if not _affordable(block, min(m, n), max(m, n)):
            yield MatrixFree(finder.matrices())
    if n < m:
        everything = torch.arange(n, device=block.tape.x.device)
        yield from (Forward(everything, chunk, vectorize) for vectorize in (True, False))
    if m > FEW_ROWS:
        yield Backward(chunk, True)
    yield Backward(chunk, False)


def may_be_diagonal(block: Block) -> bool:
    """Return whether the term is worth testing as a penalty on single parameters."""
    n, m = block.tape.x.shape[1], block.residuals.shape[1]
    if block.tape.batched or n <= FEW_COLUMNS or m > n:
        return False
    return not any(kind(node) in _MIXING for node in block.nodes)


def _affordable(block: Block, passes: int, length: int) -> bool:
    """Return whether to prefer ``passes`` rows or columns of ``length`` to matrix-free steps."""
    quick = passes <= _MOST_PASSES or passes * max(block.survey.total, length) <= _QUICK_VALUES
    return passes <= _FEW_PASSES or (quick and passes * length <= _MOST_VALUES)


def _diagonal(block: Block) -> Diagonal | None:
    """Return the diagonal route if residuals and parameters are paired one to one, or None."""
    tape, r = block.tape, block.residuals
    (owners,) = find_owners(
        lambda v: [tape.pull(r, v[None].to(r.dtype))[0]], r.shape[1], tape.x, block.nodes
    )
    assert owners is not None
    owned = owners[owners >= 0]
    alone = not (owners == MIXED).any() and len(owned.unique()) == len(owned)
    return Diagonal(owners.long()) if alone else None


def _by_rows(block: Block, finder: SiteFinder, chunk: int) -> Iterator[ByRows]:
    """Yield the routes of the colouring with the fewest passes, if it beats plain passes.

    A colouring takes a pass for each colour, and one for each column that its sites get wrong.
    """
    best = None
    least = min(block.residuals.shape[1], block.tape.x.shape[1])
    for colours in colourings(block.squares.residuals, min(least - 1, _MOST_COLOURS)):
        with unless_out_of_memory(RuntimeError):
            if len(colours) < least and (found := _plan(block, finder, colours, least)):
                best = colours, *found
                least = len(colours) + len(found[1])
    if best is None:
        return
    colours, sites, columns = best
    if len(columns):
        yield from (ByRows(colours, sites, Forward(columns, chunk, vmap)) for vmap in (True, False))
    else:
        yield ByRows(colours, sites)


def _plan(
    block: Block, finder: SiteFinder, colours: list[Tensor], most: int
) -> tuple[list[list[Site]], Tensor] | None:
    """Return each colour's sites, and the indices of the columns that are left to plain passes.

    Return None if that takes ``most`` passes or more, or too much memory.
    """
    m = block.residuals.shape[1]
    room = max(_FACTORS, _FACTORS_PER_VALUE * block.survey.total)
    wrong = torch.zeros_like(block.tape.x[0], dtype=torch.bool)
    plan: list[list[Site]] = []

    def too_costly() -> bool:
        count = int(wrong.sum())
        return len(colours) + count >= most or not _affordable(block, count, m)

    for i, colour in enumerate(colours):
        # The previous colour's sites usually serve, and a check takes fewer passes than a search.
        alike = i > 0 and len(colour) == len(colours[i - 1])
        if alike and not (_wrong_columns(block, colour, plan[-1]) & ~wrong).any():
            sites = plan[-1]
        else:
            sites = finder.sites(partial(colour_seed, block.squares.residuals, colour), len(colour))
            wrong |= _wrong_columns(block, colour, sites)
        plan.append(sites)
        if too_costly() or m * values_in_a_row(sites) > room:
            return None
    plan = _without_wrong_sites(plan, wrong) if wrong.any() else plan
    return None if too_costly() else (plan, wrong.nonzero()[:, 0])


def _columns_of(site: Site) -> Tensor:
    """Return the indices of the parameters whose columns ``site`` adds to."""
    weight = site.weight
    if isinstance(weight, Subnetwork):
        return torch.cat([*map(_columns_of, weight.sites)])
    if isinstance(weight, ComputedWeight):
        return weight.columns
    return torch.cat([place.index.view(-1) for place in (*site.matrices(), site.bias) if place])


def _without_wrong_sites(plan: list[list[Site]], wrong: Tensor) -> list[list[Site]]:
    """Return ``plan`` without the sites that add to a column in the mask ``wrong``.

    Plain passes must then give all columns of those sites, so ``wrong`` is extended in place.
    """
    columns = {site: _columns_of(site) for sites in plan for site in sites}
    while spoilt := [site for site, own in columns.items() if wrong[own].any()]:
        for site in spoilt:
            wrong[columns.pop(site)] = True
    return [[site for site in sites if site in columns] for sites in plan]


def _wrong_columns(block: Block, colour: Tensor, sites: list[Site]) -> Tensor:
    """Return an ``[n]`` mask of the columns that ``sites`` get wrong for the rows ``colour``.

    It compares ``vᵀJ`` from their factors with a plain backward pass, for one fixed ``v``.
    """
    v = torch.zeros_like(block.scales)
    v[:, colour] = probe_vector(v[:, colour])
    ours, squares = torch.zeros_like(block.tape.x), torch.zeros_like(block.tape.x)
    factors = block.factor_pass(colour, sites)
    rows = panel_rows(v)
    for first in range(0, len(colour), rows):
        some = v[0, colour[first : first + rows]]
        add_product(ours[0], squares[0], some, factors.uses(first, first + len(some)))
    size = squares.sqrt() * (IN_HALF if block.in_half else 1)
    return disagree(ours, block.pull(v), size, block.precision, block.precision)[0]
