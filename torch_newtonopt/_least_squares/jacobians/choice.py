"""The routes to try for one term, fastest first."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from ..._autograd.graph import CHUNK_BYTES, probe_vector
from ..._devices import chunk_for
from ..._rounding import DERIVATIVE_TOLERANCE, LONG_SUM
from ..memory import unless_out_of_memory
from ..squares.nodes import kind
from .by_rows import Computed, Entry, Subnetwork, leaf_entries, seeded
from .colours import colourings
from .entries import EntryFinder
from .factored import panel_rows
from .owners import MIXED, find_owners
from .places import Place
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
from .uses import add_product

# With so few rows or columns, plain passes cost less than reading the graph.
FEW_ROWS, FEW_COLUMNS = 2, 12
_LONG_ROW = 2000  # but rows this long are better kept as factors
# The most values of a Jacobian that are held at once, unless that is only a few columns.
_HELD, _HELD_COLUMNS = 1 << 25, 32
# Factors may hold this many values, or this many times those of the term's graph.
_FACTORS, _FACTORS_PER_VALUE = 1 << 27, 4
_MOST_COLOURS = 4096
# Exact steps are worth twice the passes of matrix-free ones. Vectorised passes over fewer values
# in all than the second figure take a moment, however many they are.
_MOST_PASSES, _QUICK_VALUES = 2 * MATRIX_FREE_PASSES, 1 << 22
_MIXING = frozenset(("Addmm", "Bmm", "Convolution", "Mm", "Mv"))
_LARGEST_CHUNK = 1024  # passes at once, beyond which vmap gains nothing
IN_HALF = 4  # times the allowance of float32, for derivatives that pass through 16 bits
_ROUNDED = 1e-4  # the agreement of float64 derivatives that are kept in float32


def disagree(
    ours: Tensor, true: Tensor, size: Tensor, computed_as: torch.dtype, kept_as: torch.dtype
) -> Tensor:
    """Where two values of ``vᵀJ`` differ, given the usual ``size`` of that sum's terms."""
    eps = max(torch.finfo(computed_as).eps, torch.finfo(kept_as).eps)
    share = max(DERIVATIVE_TOLERANCE[computed_as], _ROUNDED * (kept_as is torch.float32))
    allowed = true.abs().add(size).mul_(share).add_(size.amax(1, True), alpha=LONG_SUM * eps)
    # Where the true value is not finite, neither is the allowance, and nothing exceeds it.
    return (ours - true).abs_().nan_to_num_(torch.inf) > allowed


def routes_for(block: Block, like: Route | Diagonal | None = None) -> Iterator[Route | Diagonal]:
    """``like`` is the route of a term whose graph has the same structure."""
    if isinstance(like, ByRows) and like.rest is None:
        with unless_out_of_memory(IndexError, RuntimeError):
            plan = zip(like.colours, like.entries, strict=True)
            if not any(_wrong_columns(block, *colour).any() for colour in plan):
                yield like
    (starts, n), m = block.tape.x.shape, block.residuals.shape[1]
    readable = n > FEW_COLUMNS and not block.tape.batched
    if may_be_diagonal(block) and (diagonal := _diagonal(block)):
        yield diagonal
    largest = max(block.survey.largest, starts * n) * block.tape.x.element_size()
    chunk = max(1, min(chunk_for(CHUNK_BYTES, block.tape.x) // largest, _LARGEST_CHUNK))
    if readable and block.nodes and (m > FEW_ROWS or (m > 1 and n > _LONG_ROW)):
        finder = EntryFinder(block.tape, block.root, block.nodes)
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
    n, m = block.tape.x.shape[1], block.residuals.shape[1]
    if block.tape.batched or n <= FEW_COLUMNS or m > n:
        return False
    return not any(kind(node) in _MIXING for node in block.nodes)


def _affordable(block: Block, passes: int, length: int) -> bool:
    """Whether to make that many passes, each for a row or a column of that ``length``."""
    quick = passes <= _MOST_PASSES or passes * max(block.survey.total, length) <= _QUICK_VALUES
    return passes <= _HELD_COLUMNS or (quick and passes * length <= _HELD)


def _diagonal(block: Block) -> Diagonal | None:
    tape, r = block.tape, block.residuals
    (owners,) = find_owners(
        lambda v: [tape.pull(r, v[None].to(r.dtype))[0]], r.shape[1], tape.x, block.nodes
    )
    assert owners is not None
    owned = owners[owners >= 0]
    alone = not (owners == MIXED).any() and len(owned.unique()) == len(owned)
    return Diagonal(owners.long()) if alone else None


def _by_rows(block: Block, finder: EntryFinder, chunk: int) -> Iterator[ByRows]:
    """The colouring that takes the fewest passes, with one more for each column that it misses."""
    best, least = None, min(block.residuals.shape[1], block.tape.x.shape[1])
    for colours in colourings(block.squares.residuals, min(least - 1, _MOST_COLOURS)):
        with unless_out_of_memory(RuntimeError):
            if len(colours) < least and (found := _plan(block, finder, colours, least)):
                best, least = (colours, *found), len(colours) + len(found[1])
    if best is not None:
        colours, entries, columns = best
        if not len(columns):
            yield ByRows(colours, entries)
        for vectorize in (True, False) if len(columns) else ():
            yield ByRows(colours, entries, Forward(columns, chunk, vectorize))


def _plan(
    block: Block, finder: EntryFinder, colours: list[Tensor], most: int
) -> tuple[list[list[Entry]], Tensor] | None:
    """Each colour's entries and the columns that they miss, if that is under ``most`` passes."""
    m, wrong = block.residuals.shape[1], torch.zeros_like(block.tape.x[0], dtype=torch.bool)
    room, plan = max(_FACTORS, _FACTORS_PER_VALUE * block.survey.total), list[list[Entry]]()

    def too_dear() -> bool:
        count = int(wrong.sum())
        return len(colours) + count >= most or not _affordable(block, count, m)

    for colour in colours:
        alike = plan and len(colour) == len(colours[len(plan) - 1])
        if alike and not (_wrong_columns(block, colour, plan[-1]) & ~wrong).any():
            plan.append(plan[-1])
        else:
            plan.append(
                finder.entries(partial(seeded, block.squares.residuals, colour), len(colour))
            )
            wrong |= _wrong_columns(block, colour, plan[-1])
        if too_dear() or m * _values_in_a_row(plan[-1]) > room:
            return None
    if wrong.any():
        plan = _without(plan, wrong)
    return None if too_dear() else (plan, wrong.nonzero()[:, 0])


def _values_in_a_row(entries: list[Entry]) -> int:
    """About how many the factors hold."""
    sizes: dict[object, int] = {}
    for entry in leaf_entries(entries):
        if isinstance(weight := entry.weight, Place):
            factors = sizes.get(weight.key, 0) + entry.ownership.group * sum(weight.index.shape)
            sizes[weight.key] = min(factors, weight.index.numel())
        elif isinstance(weight, Computed):
            sizes[int(weight.columns.sum())] = len(weight.columns)
    return sum(sizes.values())


def _columns_of(entry: Entry) -> Tensor:
    weight = entry.weight
    if isinstance(weight, Subnetwork):
        return torch.cat([*map(_columns_of, weight.entries)])
    if isinstance(weight, Computed):
        return weight.columns
    return torch.cat([place.index.view(-1) for place in (weight, entry.bias) if place])


def _without(plan: list[list[Entry]], wrong: Tensor) -> list[list[Entry]]:
    """Drop each entry that has a wrong column, and mark its other columns in ``wrong`` too."""
    columns = {entry: _columns_of(entry) for entries in plan for entry in entries}
    while spoilt := [entry for entry, own in columns.items() if wrong[own].any()]:
        for entry in spoilt:
            wrong[columns.pop(entry)] = True
    return [[entry for entry in entries if entry in columns] for entries in plan]


def _wrong_columns(block: Block, colour: Tensor, entries: list[Entry]) -> Tensor:
    """Compare the rows with one true product."""
    v = torch.zeros_like(block.scales)
    v[:, colour] = probe_vector(v[:, colour])
    ours, squares = torch.zeros_like(block.tape.x), torch.zeros_like(block.tape.x)
    backward = block.backward(colour, entries)
    for first in range(0, len(colour), rows := panel_rows(v)):
        some = v[0, colour[first : first + rows]]
        add_product(ours[0], squares[0], some, backward.uses(first, first + len(some)))
    size = squares.sqrt() * (IN_HALF if block.in_half else 1)
    return disagree(ours, block.pull(v), size, block.precision, block.precision)[0]
