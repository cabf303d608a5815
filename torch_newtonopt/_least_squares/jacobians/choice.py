"""The routes to try for one term, fastest first."""

from collections.abc import Iterator
from contextlib import suppress

import torch
from torch import Tensor

from ..._curvature.graph import CHUNK_BYTES, probe_vector
from ..squares.nodes import kind
from .colours import colourings
from .entries import EntryFinder
from .owners import MIXED, find_owners
from .routes import Backward, Block, ByRows, Diagonal, Forward, GramProducts, Route

# With so few rows or columns, plain passes cost less than reading the graph.
FEW_ROWS, FEW_COLUMNS = 2, 12
# The most values of a Jacobian that are held at once, unless that is only a few columns.
_HELD, _HELD_COLUMNS = 1 << 25, 32
_MIXING = frozenset(("Addmm", "Bmm", "Convolution", "Mm", "Mv"))
_AGREEMENT = {torch.float32: 2e-2, torch.float64: 1e-7}  # the first leaves room for autocast


def disagree(ours: Tensor, true: Tensor, size: Tensor, blocks: list[Block]) -> Tensor:
    """Where two values of ``vᵀJ`` differ, given the usual ``size`` of that sum's terms."""
    double = all(b.residuals.dtype is b.tape.x.dtype is torch.float64 for b in blocks)
    dtype = torch.float64 if double else torch.float32
    rounding = 16 * torch.finfo(dtype).eps * size.amax(1, keepdim=True)
    gap = (ours - true).abs().nan_to_num(torch.inf)
    return (gap > _AGREEMENT[dtype] * (size + true.abs()) + rounding) & true.isfinite()


def routes_for(block: Block) -> Iterator[Route | Diagonal]:
    (starts, n), m = block.tape.x.shape, block.residuals.shape[1]
    readable = n > FEW_COLUMNS and not block.tape.batched
    if may_be_diagonal(block) and (diagonal := _diagonal(block)):
        yield diagonal
    largest = max(block.survey.largest, starts * n) * block.tape.x.element_size()
    chunk = max(1, min(CHUNK_BYTES // largest, 1024))
    if readable and m > FEW_ROWS:
        yield from _by_rows(block, chunk)
    if n < m:
        everything = torch.arange(n, device=block.tape.x.device)
        forward = Forward if block.tape.batched or _can_hold(m, n) else GramProducts
        yield from (forward(everything, chunk, vectorize) for vectorize in (True, False))
    if m > FEW_ROWS:
        yield Backward(chunk, True)
    yield Backward(chunk, False)


def may_be_diagonal(block: Block) -> bool:
    n, m = block.tape.x.shape[1], block.residuals.shape[1]
    if block.tape.batched or n <= FEW_COLUMNS or m > n:
        return False
    return not any(kind(node) in _MIXING for node in block.nodes)


def _can_hold(m: int, columns: int) -> bool:
    return columns <= _HELD_COLUMNS or m * columns <= _HELD


def _diagonal(block: Block) -> Diagonal | None:
    tape, r = block.tape, block.residuals
    (owners,) = find_owners(lambda v: [tape.pull(r, v[None].to(r.dtype))[0]], r.shape[1], tape.x)
    assert owners is not None
    owned = owners[owners >= 0]
    alone = not (owners == MIXED).any() and len(owned.unique()) == len(owned)
    return Diagonal(owners.long()) if alone else None


def _by_rows(block: Block, chunk: int) -> Iterator[ByRows]:
    """The colouring that takes the fewest passes, with one more for each column that it misses."""
    n, m = block.tape.x.shape[1], block.residuals.shape[1]
    finder = EntryFinder(block.tape, block.squares.residuals, block.nodes)
    best, least = None, min(m, n)
    for colours in colourings(block.squares.residuals, least - 1):
        wrong, entries = torch.zeros_like(block.tape.x[0], dtype=torch.bool), []
        with suppress(RuntimeError):
            for colour in colours:
                if len(colours) + wrong.sum() >= least:
                    break
                entries.append(finder.entries(colour))
                wrong |= _wrong_columns(block, ByRows([colour], entries[-1:]))
        cost = len(colours) + int(wrong.sum())
        if len(entries) == len(colours) and cost < least and _can_hold(m, int(wrong.sum())):
            best, least = (colours, entries, wrong.nonzero()[:, 0]), cost
    if best is not None:
        colours, entries, columns = best
        if not len(columns):
            yield ByRows(colours, entries)
        for vectorize in (True, False) if len(columns) else ():
            yield ByRows(colours, entries, Forward(columns, chunk, vectorize))


def _wrong_columns(block: Block, route: ByRows) -> Tensor:
    """Compare the rows with one true product."""
    (colour,), v = route.colours, torch.zeros_like(block.scales)
    v[:, colour] = probe_vector(v[:, colour])
    ours, squares, done = torch.zeros_like(block.tape.x), torch.zeros_like(block.tape.x), 0
    for piece in route.rows(block):
        ours += v[:, colour[done : done + piece.shape[1]]] @ piece[0]
        squares += piece.square().sum(1)
        done += piece.shape[1]
    return disagree(ours, block.pull(v), squares.sqrt(), [block])[0]
