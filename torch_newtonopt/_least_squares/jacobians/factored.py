"""A Jacobian that is kept as its layers' factors, and never formed.

Row ``k`` of a layer's block is ``Σₛ δₛₖ ⊗ aₛₖ`` over the uses ``s`` of its weight, with the bias as
one more entry of ``a``. So ``J v`` and ``Jᵀu`` are one matrix product for each layer.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from ..._devices import chunk_for
from .layout import Layout, Matrix
from .passes import Products
from .uses import Use, blocks, explicit

PANEL_ROWS = 2048  # few enough for a layer's factors to stay in the cache
# A weight with more uses, as a kernel has, is multiplied out if that takes less room.
_MOST_USES = 8
_SAMPLED_ROWS, _SKETCHES = 700, 16  # enough to rank the columns
WORK_PER_VALUE = 15  # reading a value from memory takes as long as this many operations
_GOLDEN = (5**0.5 - 1) / 2  # steps of this share fall in with no grid of points


def panel_rows(like: Tensor) -> int:
    return chunk_for(PANEL_ROWS, like)


@dataclass
class Panel:
    """Some rows of the Jacobian. They lie along the last axis of each tensor."""

    rows: Tensor  # their numbers
    factors: dict[
        int, tuple[Tensor, Tensor]
    ]  # by layer: δ as [p, uses, rows], a as [q, uses, rows]
    index: Tensor  # the columns that are held as they are: whole layers first, then loose ones
    values: Tensor  # [columns, rows]
    spans: dict[int, slice] = field(default_factory=dict)  # by layer: its part of those

    def tensors(self) -> list[Tensor]:
        return [self.values, *(side for pair in self.factors.values() for side in pair)]

    def has_form_of(self, other: "Panel") -> bool:
        ours, theirs = ({k: f[0].shape[1] for k, f in p.factors.items()} for p in (self, other))
        known = self.index is other.index or len(self.index) == len(other.index) == 0
        return ours == theirs and (known or torch.equal(self.index, other.index))

    def picked(self, rows: Tensor, weight: float) -> "Panel":
        """Some of its rows, each times ``weight``."""

        def pick(values: Tensor) -> Tensor:
            return values.gather(-1, rows.expand(*values.shape[:-1], -1))

        factors = {k: (pick(delta).mul_(weight), pick(a)) for k, (delta, a) in self.factors.items()}
        return Panel(self.rows[rows], factors, self.index, weight * pick(self.values), self.spans)


def joined(panels: Sequence[Panel]) -> Panel:
    """One panel from several of the same form."""
    if len(panels) == 1:
        return panels[0]
    first = panels[0]
    factors = {
        k: tuple(torch.cat([panel.factors[k][side] for panel in panels], 2) for side in (0, 1))
        for k in first.factors
    }
    rows, values = torch.cat([p.rows for p in panels]), torch.cat([p.values for p in panels], 1)
    return Panel(rows, factors, first.index, values, first.spans)  # type: ignore[arg-type]


def make_panel(uses: Iterable[Use], rows: Tensor, layout: Layout, dtype: torch.dtype) -> Panel:
    by_layer: dict[Hashable, list[Use]] = defaultdict(list)
    others: list[Use] = []
    for use in uses:
        known = use.inputs is not None and use.place.key in layout.matrices
        (by_layer[use.place.key] if known else others).append(use)
    factors = {}
    for key, own in by_layer.items():
        matrix, count = layout.matrices[key], sum(use.delta.shape[1] for use in own)
        if count > _MOST_USES and count * sum(matrix.index.shape) > matrix.index.numel():
            others += own
        else:
            factors[matrix.number] = _stacked(own, count, matrix, dtype, others)
    return Panel(rows, factors, *_explicit(others, rows, layout, dtype))


def _stacked(
    uses: list[Use], count: int, matrix: Matrix, dtype: torch.dtype, others: list[Use]
) -> tuple[Tensor, Tensor]:
    """The factors of one layer. A bias that is not the layer's own is added to ``others``."""
    (p, q), like, done = matrix.index.shape, uses[0].delta, 0
    left, right = (like.new_empty(size, count, len(like), dtype=dtype) for size in (p, q))
    for use in uses:
        assert use.inputs is not None
        forward, group = use.place.transposed == matrix.place.transposed, use.delta.shape[1]
        sides = (use.delta, use.inputs) if forward else (use.inputs, use.delta)
        for target, side in zip((left, right), sides, strict=True):
            target[: side.shape[2], done : done + group] = side.permute(2, 1, 0)
        own = forward and None not in (use.bias, matrix.bias) and use.bias.key == matrix.bias.key  # type: ignore[union-attr]
        if matrix.bias is not None:
            right[-1, done : done + group] = own
        if use.bias is not None and not own:
            others.append(Use(use.bias, use.delta))
        done += group
    return left, right


def _explicit(
    uses: list[Use], rows: Tensor, layout: Layout, dtype: torch.dtype
) -> tuple[Tensor, Tensor, dict[int, slice]]:
    if not uses:
        return rows[:0], rows.new_zeros(0, len(rows), dtype=dtype), {}
    found = list(blocks(uses, dtype))
    index, spans, position = layout.explicit([place for place, _ in found])
    values = rows.new_zeros(len(rows), len(index), dtype=dtype)
    for place, block in found:
        values.index_add_(1, position[place.index.view(-1)], block)
    return index, values.T, spans


class FactoredJacobian:
    """The Jacobian of one start. Vectors are ``[1, n]`` and ``[1, m]``, as wide as ``like``."""

    def __init__(self, layout: Layout, like: Tensor, dtype: torch.dtype) -> None:
        self.layout, self.like, self.dtype = layout, like, dtype
        self.m, self.n = 0, like.shape[1]
        self.forms: list[list[Panel]] = []  # the panels, sorted by their form
        self.coupled: list[tuple[slice, Products]] = []  # the terms that have no rows

    @property
    def panels(self) -> list[Panel]:
        return [panel for form in self.forms for panel in form]

    @property
    def values(self) -> int:
        """How many it holds."""
        return sum(tensor.numel() for panel in self.panels for tensor in panel.tensors())

    @property
    def work(self) -> int:
        """About what a product costs, in the time of float64 operations in a matrix product."""
        layers = (pair for panel in self.panels for pair in panel.factors.values())
        return sum(delta.numel() * len(a) for delta, a in layers) + WORK_PER_VALUE * self.values

    def add(self, uses: Iterable[Use], count: int) -> None:
        """Append ``count`` rows."""
        rows = torch.arange(self.m, self.m + count, device=self.like.device)
        panel, self.m = make_panel(uses, rows, self.layout, self.dtype), self.m + count
        if (form := next((f for f in self.forms if panel.has_form_of(f[0])), None)) is None:
            self.forms.append(form := [])
        form.append(panel)

    def add_coupled(self, products: Products, count: int) -> None:
        self.coupled.append((slice(self.m, self.m + count), products))
        self.m += count

    def finish(self) -> None:
        """Join small panels, so that many small terms cost no more than one large one."""
        for form in self.forms:
            runs: list[list[Panel]] = [[]]
            for panel in form:
                if runs[-1] and sum(len(p.rows) for p in (*runs[-1], panel)) > panel_rows(
                    self.like
                ):
                    runs.append([])
                runs[-1].append(panel)
            form[:] = map(joined, runs)
        for panel in self.panels:
            for tensor in panel.tensors():
                tensor.nan_to_num_(0.0, 0.0, 0.0)

    def times(self, v: Tensor) -> Tensor:
        flat, image = v[0].to(self.dtype), v.new_empty(1, self.m)
        weights = [flat[index].T for index in self.layout.indices]
        for panel in self.panels:
            total = flat[panel.index] @ panel.values
            for k, (delta, a) in panel.factors.items():
                total += (weights[k] @ delta.flatten(1)).view(a.shape).mul_(a).flatten(0, 1).sum(0)
            image[0, panel.rows] = total.to(image)
        for rows, products in self.coupled:
            image[:, rows] = products.times(v)
        return image

    def transposed_times(self, u: Tensor) -> Tensor:
        flat, total = u[0].to(self.dtype), u.new_zeros(self.n)
        sums = [flat.new_zeros(index.shape) for index in self.layout.indices]
        for panel in self.panels:
            own = flat[panel.rows]
            total.index_add_(0, panel.index, (panel.values @ own).to(total))
            for k, (delta, a) in panel.factors.items():
                sums[k].addmm_((delta * own).flatten(1), a.flatten(1).T)
        for index, block in zip(self.layout.indices, sums, strict=True):
            total.index_add_(0, index.view(-1), block.view(-1).to(total))
        for rows, products in self.coupled:
            total += products.transposed_times(u[:, rows])[0]
        return total.unsqueeze(0)

    def rows(self) -> Iterator[Tensor]:
        """The rows of the panels, in any order, as ``[1, some, n]`` pieces."""
        for panel in self.panels:
            columns = self.like.new_zeros(self.n, len(panel.rows))
            columns[panel.index] = panel.values.to(columns)
            for k, factors in panel.factors.items():
                block = torch.einsum("psr,qsr->pqr", *(side.to(columns) for side in factors))
                columns.index_add_(0, self.layout.indices[k].view(-1), block.flatten(0, 1))
            yield columns.T.unsqueeze(0)

    @cached_property
    def sample(self) -> list[Panel]:
        """Few rows with about the same ``JᵀJ``: some of each form, and sums of coupled ones."""
        found = []
        for form in self.forms:
            share = min(_SAMPLED_ROWS / sum(len(panel.rows) for panel in form), 1)
            picks = []
            for panel in form:
                size = len(panel.rows)
                steps = torch.arange(math.ceil(share * size), dtype=torch.float64, device="cpu")
                rows = (steps * _GOLDEN % 1 * size).long().to(panel.rows.device)
                picks.append(panel if share == 1 else panel.picked(rows, (size / len(rows)) ** 0.5))
            found.append(joined(picks))
        for _, products in self.coupled:
            everything = torch.arange(self.n, device=self.like.device)
            use = explicit(everything, products.sketch(_SKETCHES))
            found.append(
                make_panel([use], everything.new_zeros(_SKETCHES), self.layout, self.dtype)
            )
        return found
