"""A large Jacobian that is kept as the Kronecker factors of its layers, and is never formed.

Row ``k`` of a layer's block is ``Σₛ δₛₖ ⊗ aₛₖ`` over the uses ``s`` of its ``[p, q]`` weight. Here
``δ`` is the gradient at the layer's output, and ``a`` is its input, with a 1 appended for the bias.
A use thus takes ``p + q`` values in place of ``p q``, and ``J v`` and ``Jᵀu`` are one matrix
product for each layer. Columns that have no such factors are stored *explicitly*.

The rows are stored in *panels*: groups of rows that are small enough for the cache.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._devices import chunk_for
from .layout import LayerMatrix, Layout
from .passes import Products
from .scaled import ScaledFactors
from .uses import Use, blocks, explicit

PANEL_ROWS = 2048  # few enough for a layer's factors to stay in the cache
# A layer with more outer products in a row, as a convolution has, is multiplied out if that takes
# less memory than its factors.
_MOST_USES = 8
# The rows of `sample` for each form of panel, and for each matrix-free term. They are enough to
# rank the columns by their norms.
_SAMPLED_ROWS, _SKETCHES = 700, 16
WORK_PER_VALUE = 15  # reading a value from memory takes as long as this many operations
_GOLDEN = (5**0.5 - 1) / 2  # its multiples modulo 1 sample evenly, and alias with no grid


def panel_rows(like: Tensor) -> int:
    """Return the most rows that a panel may have on the device of ``like``."""
    return chunk_for(PANEL_ROWS, like)


@dataclass
class Panel:
    """Some rows of the Jacobian, as the sum of the layers' factors and of explicit columns."""

    rows: Tensor  # the indices of these rows in J
    # For each layer's number: δ as [p, uses, rows], and a as [q, uses, rows].
    factors: dict[int, tuple[Tensor, Tensor]]
    index: Tensor  # the indices of the explicit columns, in the order of `Layout.explicit`
    values: Tensor  # the explicit columns, as [columns, rows]
    spans: dict[int, slice]  # for each layer among the explicit columns: its slice of them
    # The parts of computed weights that are no plain factors, by the identity of their scale.
    scaled: dict[Hashable, ScaledFactors] = field(default_factory=dict)

    def sides(self) -> list[tuple[Tensor, Tensor]]:
        """Return every pair of factors, scaled or not."""
        return [*self.factors.values(), *((s.delta, s.inputs) for s in self.scaled.values())]

    def tensors(self) -> list[Tensor]:
        return [self.values, *(side for pair in self.sides() for side in pair)]

    @cached_property
    def nearest_factors(self) -> list[tuple[int, tuple[Tensor, Tensor]]]:
        """Return layers' numbers with plain factors, which only approximate the scaled ones."""
        scaled = (part for part in self.scaled.values() if not part.is_correction)
        return [*self.factors.items(), *((part.layer, part.nearest_factors()) for part in scaled)]

    def _uses(self) -> dict[Hashable, int]:
        scaled = {key: part.delta.shape[1] for key, part in self.scaled.items()}
        return scaled | {k: delta.shape[1] for k, (delta, _) in self.factors.items()}

    def has_form_of(self, other: "Panel") -> bool:
        """Return whether the two panels differ only in their rows, so that they can be joined."""
        same_uses = self._uses() == other._uses()
        # These cases need no read from the device.
        same_index = self.index is other.index or len(self.index) == len(other.index) == 0
        return same_uses and (same_index or torch.equal(self.index, other.index))

    def picked(self, rows: Tensor, weight: float) -> "Panel":
        """Return a panel of this one's rows at the given positions, each times ``weight``."""

        def pick(values: Tensor) -> Tensor:
            return values.gather(-1, rows.expand(*values.shape[:-1], -1))

        factors = {k: (pick(delta).mul_(weight), pick(a)) for k, (delta, a) in self.factors.items()}
        scaled = {
            key: part._replace(delta=pick(part.delta).mul_(weight), inputs=pick(part.inputs))
            for key, part in self.scaled.items()
        }
        values = weight * pick(self.values)
        return Panel(self.rows[rows], factors, self.index, values, self.spans, scaled)


def _joined(panels: Sequence[Panel]) -> Panel:
    """Return one panel with the rows of several that have the same form."""
    if len(panels) == 1:
        return panels[0]
    first = panels[0]
    factors = {}
    for k in first.factors:
        deltas, inputs = zip(*(panel.factors[k] for panel in panels), strict=True)
        factors[k] = torch.cat(deltas, 2), torch.cat(inputs, 2)
    scaled = {}
    for key, part in first.scaled.items():
        scaled[key] = part._replace(
            delta=torch.cat([panel.scaled[key].delta for panel in panels], 2),
            inputs=torch.cat([panel.scaled[key].inputs for panel in panels], 2),
        )
    rows, values = torch.cat([p.rows for p in panels]), torch.cat([p.values for p in panels], 1)
    return Panel(rows, factors, first.index, values, first.spans, scaled)


def _make_panel(uses: Iterable[Use], rows: Tensor, layout: Layout, dtype: torch.dtype) -> Panel:
    """Return the panel that holds ``uses``: as factors for layers, and otherwise explicitly."""
    by_layer: dict[Hashable, list[Use]] = defaultdict(list)
    others: list[Use] = []
    scaled: dict[Hashable, ScaledFactors] = {}
    for number, use in enumerate(uses):
        matrix = layout.matrices.get(use.place.key)
        if use.inputs is None or matrix is None:
            others.append(use)
        elif use.scale is None:
            by_layer[use.place.key].append(use)
        elif _is_smaller_multiplied_out(matrix, use.delta.shape[1]):
            others.append(use)
        else:
            scaled[number, id(use.scale)] = _scaled_factors(use, matrix, dtype)
    factors = {}
    for key, own in by_layer.items():
        matrix, count = layout.matrices[key], sum(use.delta.shape[1] for use in own)
        if _is_smaller_multiplied_out(matrix, count):
            others += own
        else:
            factors[matrix.number] = _stacked(own, count, matrix, dtype, others)
    if not others:
        return Panel(rows, factors, rows[:0], rows.new_zeros(0, len(rows), dtype=dtype), {}, scaled)
    found = list(blocks(others, dtype))
    index, spans, position = layout.explicit([place for place, _ in found])
    values = rows.new_zeros(len(rows), len(index), dtype=dtype)
    for place, block in found:
        values.index_add_(1, position[place.index.view(-1)], block)
    return Panel(rows, factors, index, values.T, spans, scaled)


def _is_smaller_multiplied_out(matrix: LayerMatrix, uses: int) -> bool:
    return uses > _MOST_USES and uses * sum(matrix.index.shape) > matrix.index.numel()


def _scaled_factors(use: Use, matrix: LayerMatrix, dtype: torch.dtype) -> ScaledFactors:
    """Return a use that has a scale, along the axes of its layer, with zeros for a bias."""
    assert use.inputs is not None
    assert use.scale is not None
    scale = use.scale.to(dtype).nan_to_num(0.0, 0.0, 0.0)
    delta, a = (side.permute(2, 1, 0).to(dtype).contiguous() for side in (use.delta, use.inputs))
    if use.place.transposed != matrix.place.transposed:
        scale, delta, a = scale.T, a, delta
    if matrix.bias is not None:
        scale = pad(scale, (0, 1))
        a = a if len(a) == 1 else pad(a, (0, 0, 0, 0, 0, 1))
    return ScaledFactors(matrix.number, scale, delta, a)


def _stacked(
    uses: list[Use], count: int, matrix: LayerMatrix, dtype: torch.dtype, others: list[Use]
) -> tuple[Tensor, Tensor]:
    """Return one layer's ``δ`` as ``[p, count, rows]``, and its ``a`` as ``[q, count, rows]``.

    The last entry of ``a`` is 1 for a use that adds the layer's bias, and 0 for one that does not.
    Any other bias that a use adds is appended to ``others``.
    """
    like = uses[0].delta
    left, right = (like.new_empty(k, count, len(like), dtype=dtype) for k in matrix.index.shape)
    done = 0
    for use in uses:
        assert use.inputs is not None
        span = slice(done, done + use.delta.shape[1])
        aligned = use.place.transposed == matrix.place.transposed
        sides = (use.delta, use.inputs) if aligned else (use.inputs, use.delta)
        for target, side in zip((left, right), sides, strict=True):
            target[: side.shape[2], span] = side.permute(2, 1, 0)
        own_bias = bool(aligned and use.bias and matrix.bias and use.bias.key == matrix.bias.key)
        if matrix.bias is not None:
            right[-1, span] = own_bias
        if use.bias is not None and not own_bias:
            others.append(Use(use.bias, use.delta))
        done = span.stop
    return left, right


class FactoredJacobian:
    """The ``[m, n]`` Jacobian of one start, stored in ``dtype``.

    Build it with ``add`` and ``add_coupled``, then call ``finish``. Vectors are ``[1, n]`` and
    ``[1, m]``, with the dtype and the device of ``like``.
    """

    def __init__(self, layout: Layout, like: Tensor, dtype: torch.dtype) -> None:
        self.layout, self.like, self.dtype = layout, like, dtype
        self.m, self.n = 0, like.shape[1]
        self.forms: list[list[Panel]] = []  # the panels, in groups that can be joined
        self.coupled: list[tuple[slice, Products]] = []  # each matrix-free term, with its rows

    @property
    def panels(self) -> list[Panel]:
        return [panel for form in self.forms for panel in form]

    @property
    def numel(self) -> int:
        return sum(tensor.numel() for panel in self.panels for tensor in panel.tensors())

    @property
    def work(self) -> int:
        """Return the rough time of ``J v``, in float64 operations of a large matrix product."""
        layers = (pair for panel in self.panels for pair in panel.sides())
        return sum(delta.numel() * len(a) for delta, a in layers) + WORK_PER_VALUE * self.numel

    def add(self, uses: Iterable[Use], count: int) -> None:
        """Append ``count`` rows, which are the sum of ``uses``."""
        rows = torch.arange(self.m, self.m + count, device=self.like.device)
        panel = _make_panel(uses, rows, self.layout, self.dtype)
        self.m += count
        for form in self.forms:
            if panel.has_form_of(form[0]):
                form.append(panel)
                return
        self.forms.append([panel])

    def add_coupled(self, products: Products, count: int) -> None:
        """Append ``count`` rows that are known only through their products with vectors."""
        self.coupled.append((slice(self.m, self.m + count), products))
        self.m += count

    def finish(self) -> None:
        """Join small panels, so that many small terms are fast, and zero what is not finite."""
        most = panel_rows(self.like)
        for form in self.forms:
            runs: list[list[Panel]] = [[]]
            for panel in form:
                if runs[-1] and sum(len(p.rows) for p in (*runs[-1], panel)) > most:
                    runs.append([])
                runs[-1].append(panel)
            form[:] = map(_joined, runs)
        for panel in self.panels:
            for tensor in panel.tensors():
                tensor.nan_to_num_(0.0, 0.0, 0.0)

    def times(self, v: Tensor) -> Tensor:
        """Return ``J v``."""
        flat, image = v[0].to(self.dtype), v.new_empty(1, self.m)
        weights = [flat[index].T for index in self.layout.indices]
        for panel in self.panels:
            total = flat[panel.index] @ panel.values
            for k, (delta, a) in panel.factors.items():
                total += (weights[k] @ delta.flatten(1)).view(a.shape).mul_(a).flatten(0, 1).sum(0)
            for part in panel.scaled.values():
                total += part.times(weights[part.layer].T)
            image[0, panel.rows] = total.to(image)
        for rows, products in self.coupled:
            image[:, rows] = products.times(v)
        return image

    def transposed_times(self, u: Tensor) -> Tensor:
        """Return ``Jᵀu``."""
        flat, total = u[0].to(self.dtype), u.new_zeros(self.n)
        sums = [flat.new_zeros(index.shape) for index in self.layout.indices]
        for panel in self.panels:
            own = flat[panel.rows]
            total.index_add_(0, panel.index, (panel.values @ own).to(total))
            for k, (delta, a) in panel.factors.items():
                sums[k].addmm_((delta * own).flatten(1), a.flatten(1).T)
            for part in panel.scaled.values():
                sums[part.layer] += part.transposed_times(own)
        for index, block in zip(self.layout.indices, sums, strict=True):
            total.index_add_(0, index.view(-1), block.view(-1).to(total))
        for rows, products in self.coupled:
            total += products.transposed_times(u[:, rows])[0]
        return total.unsqueeze(0)

    def rows(self) -> Iterator[Tensor]:
        """Yield each panel multiplied out, as ``[1, rows, n]``, in no particular order."""
        for panel in self.panels:
            columns = self.like.new_zeros(self.n, len(panel.rows))
            columns[panel.index] = panel.values.to(columns)
            for k, factors in panel.factors.items():
                block = torch.einsum("psr,qsr->pqr", *(side.to(columns) for side in factors))
                columns.index_add_(0, self.layout.indices[k].view(-1), block.flatten(0, 1))
            for part in panel.scaled.values():
                block = part.block(columns.dtype)
                columns.index_add_(0, self.layout.indices[part.layer].view(-1), block.flatten(0, 1))
            yield columns.T.unsqueeze(0)

    @cached_property
    def sample(self) -> list[Panel]:
        """Return panels with few rows and about the same ``JᵀJ``.

        They hold a rescaled subset of the rows of each form, and a random sketch of each
        matrix-free term.
        """
        found = []
        for form in self.forms:
            share = min(_SAMPLED_ROWS / sum(len(panel.rows) for panel in form), 1)
            picks = []
            for panel in form:
                size = len(panel.rows)
                steps = torch.arange(math.ceil(share * size), dtype=torch.float64, device="cpu")
                rows = (steps * _GOLDEN % 1 * size).long().to(panel.rows.device)
                picks.append(panel if share == 1 else panel.picked(rows, (size / len(rows)) ** 0.5))
            found.append(_joined(picks))
        for _, products in self.coupled:
            everything = torch.arange(self.n, device=self.like.device)
            use = explicit(everything, products.sketch(_SKETCHES))
            rows = everything.new_zeros(_SKETCHES)
            found.append(_make_panel([use], rows, self.layout, self.dtype))
        return found
