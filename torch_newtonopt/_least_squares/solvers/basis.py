"""The Kronecker eigenbasis of EKFAC, in which a few columns hold most of a network's Jacobian.

For a layer with inputs ``a`` and output gradients ``δ``, each row of the Jacobian is ``Σ δ ⊗ a``
over the uses of the weight ``W``, and both factors are strongly correlated. Let ``U`` hold the
eigenvectors of ``Σ ‖a‖² δδᵀ`` and ``V`` those of ``Σ ‖δ‖² aaᵀ``. In the coordinates ``UᵀWV``,
column ``(i, j)`` is ``Σ (Uᵀδ)ᵢ (Vᵀa)ⱼ``. EKFAC (George et al., 2018) keeps only the diagonal of
``JᵀJ`` in such a basis. Here each sample is also weighted by the norm of the other factor.

A *line* is a row or a column of ``W``. Only lines with the same damping are mixed, so that a
diagonal damping is the same in both coordinates.

A *panel* (``jacobians/factored.py``) is a group of rows of ``J``, few enough for the cache. For
each layer it holds the factors ``δ`` and ``a`` of those rows. Columns without such factors it holds
*explicitly*, as plain numbers. A sum over the rows of ``J`` is thus a sum over panels.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._batch.rows import Column, index
from ..._closures.ranks import Share
from ..._linalg import kernels
from ..jacobians.factored import FactoredJacobian, Panel
from ..jacobians.places import Place

_LARGEST_SIDE = 1024  # beyond which the eigenvectors cost more than they save
_UNSEEN = 1e-30  # of the largest squared length: the least that a layer's column is taken to have


def rotation_work(weights: Iterable[Place]) -> float:
    """Return the operations that the eigenvectors of these weights take: 10 s³ for a side s."""
    shapes = {place.key: place.index.shape for place in weights}.values()
    return sum(10.0 * side**3 for shape in shapes for side in shape if side <= _LARGEST_SIDE)


class Rotation(NamedTuple):
    """The orthogonal matrix ``U`` or ``V``, for one axis of a weight."""

    matrix: Tensor | None = None  # None for the identity
    mixed: Column | None = None  # the lines that it mixes

    def into(self, lines: Tensor, some: Tensor | slice = slice(None)) -> Tensor:
        """Return ``some`` rows of ``matrixᵀ lines``, for a tensor whose first axis is this one."""
        if self.matrix is None:
            return lines[some]
        new = self.matrix[:, some].T.to(lines.dtype) @ lines.flatten(1)
        return new.view(-1, *lines.shape[1:])

    def vectors(self, some: Tensor, like: Tensor) -> Tensor:
        """Return ``some`` columns of the matrix, which is as long as ``like`` and has its dtype."""
        if self.matrix is None:
            return like.new_zeros(len(like), len(some)).scatter_(0, some[None], 1)
        return self.matrix[:, some].to(like.dtype)

    def spread(self, squares: Tensor) -> Tensor:
        """Return the mean squares of ``into(lines)``, for independent lines with these squares."""
        return squares if self.matrix is None else self.matrix.square().T @ squares

    def out_of(self, lines: Tensor) -> Tensor:
        return lines if self.matrix is None else self.matrix @ lines

    def keeps(self, diagonal: Column) -> bool:
        """Return whether ``diagonal`` is the same on all the lines that are mixed."""
        return self.mixed is None or bool((diagonal[self.mixed] == diagonal[self.mixed[0]]).all())


class Basis:
    """A pair of rotations for each layer, by default identities. Vectors have the shape ``[n]``."""

    def __init__(
        self, jacobian: FactoredJacobian, rotations: Sequence[tuple[Rotation, Rotation]] = ()
    ) -> None:
        self._like, self._indices = jacobian.like[0], jacobian.layout.indices
        self._layer_of, self._on_host = jacobian.layout.layer_of, jacobian.layout.on_host
        self._rotations = rotations or [(Rotation(), Rotation())] * len(self._indices)

    def _layers(self) -> "zip[tuple[Tensor, tuple[Rotation, Rotation]]]":
        return zip(self._indices, self._rotations, strict=True)

    def into(self, v: Tensor) -> Tensor:
        """Return ``v`` in this basis: ``UᵀWV`` for each layer's part ``W``."""
        new = v.clone()
        for numbers, (left, right) in self._layers():
            new[numbers] = left.into(right.into(v[numbers].T).T)
        return new

    def out_of(self, v: Tensor) -> Tensor:
        """Return ``v`` in the coordinates of the parameters. This undoes ``into``."""
        new = v.clone()
        for numbers, (left, right) in self._layers():
            new[numbers] = left.out_of(right.out_of(v[numbers].T).T)
        return new

    def keeps(self, diagonal: Tensor) -> bool:
        """Return whether ``diag(diagonal)`` is the same in these coordinates."""
        values = diagonal.numpy(force=True)
        return all(
            left.keeps(values[numbers]) and right.keeps(values[numbers].T)
            for numbers, (left, right) in zip(self._on_host, self._rotations, strict=True)
        )

    def _explicit(self, panel: Panel) -> Tensor:
        """Return the columns that the panel holds multiplied out, in this basis."""
        values = panel.values.clone() if panel.spans else panel.values
        for k, span in panel.spans.items():
            left, right = self._rotations[k]
            block = panel.values[span].unflatten(0, self._indices[k].shape)
            block = right.into(block.transpose(0, 1)).transpose(0, 1)
            values[span] = left.into(block).flatten(0, 1)
        return values

    def squared_lengths(self, panels: Sequence[Panel]) -> Tensor:
        """Return the squared length of each column of these panels, in this basis.

        For a layer that is ``(δ²)ᵀ(a²)``, which leaves out the products of different uses.
        """
        total = torch.zeros_like(self._like)
        for panel in panels:
            total.index_add_(0, panel.index, self._explicit(panel).to(total).square().sum(1))
            for k, factors in panel.nearest_factors:
                left, right = self._rotations[k]
                delta, delta_size = _normalized(left.into(factors[0]))
                a, a_size = _normalized(right.into(factors[1]))
                squares = delta.square_().flatten(1) @ a.square_().flatten(1).T
                total[self._indices[k]] += squares.to(total) * (delta_size * a_size).to(total) ** 2
        return total

    def squared_corrections(self, panels: Sequence[Panel]) -> Tensor:
        """Return about what the derivatives of norms add to ``squared_lengths``.

        Under weight normalisation, each row of a layer has a further part ``diag(h) S``. Its column
        ``(i, j)`` is ``Σₗ Uₗᵢ (S V)ₗⱼ hₗ``, of whose square the products of different ``l`` are
        left out. The same holds for the norms of columns, and ``h`` is one number for a whole norm.
        """
        total = torch.zeros_like(self._like)
        for part in (p for panel in panels for p in panel.scaled.values() if p.is_correction):
            left, right = self._rotations[part.layer]
            scale = part.scale.to(total)
            h_squared = (part.delta * part.inputs).sum(1).to(total).square().sum(1, keepdim=True)
            if len(part.delta) > 1:
                squares = left.spread(h_squared * right.into(scale.T).T.square())
            elif len(part.inputs) > 1:
                squares = right.spread(h_squared * left.into(scale).T.square()).T
            else:
                squares = h_squared * left.into(right.into(scale.T).T).square()
            total[self._indices[part.layer]] += squares
        return total

    def columns(self, panels: Sequence[Panel], chosen: Tensor) -> Iterator[tuple[Panel, Tensor]]:
        """Yield each panel with its ``chosen`` columns in this basis, as ``[chosen, rows]``."""
        slot = np.full(len(self._layer_of), -1)
        slot[chosen.numpy(force=True)] = np.arange(len(chosen))
        # For each layer: the slots of its chosen entries (i, j), the distinct i and each entry's
        # place among them, and the same for j. Only those lines are rotated.
        picks = []
        for numbers in self._on_host:
            outputs, inputs = np.nonzero(slot[numbers] >= 0)
            parts = (
                slot[numbers[outputs, inputs]],
                *np.unique(outputs, return_inverse=True),
                *np.unique(inputs, return_inverse=True),
            )
            picks.append([index(part, chosen) for part in parts])
        for panel in panels:
            if len(panel.index):
                position = torch.full_like(self._layer_of, -1)
                position[panel.index] = torch.arange(len(panel.index), device=chosen.device)
                held = position[chosen]
                columns = self._explicit(panel)[held]
                columns.masked_fill_((held < 0).unsqueeze(1), 0)
            else:
                columns = panel.values.new_zeros(len(chosen), len(panel.rows))
            for k, (delta, a) in panel.factors.items():
                slots, rows, i, lines, j = picks[k]
                left, right = self._rotations[k]
                if len(slots):
                    terms = left.into(delta, rows).index_select(0, i)
                    terms *= right.into(a, lines).index_select(0, j)
                    columns.index_add_(0, slots, terms.sum(1))
            for part in panel.scaled.values():
                slots, rows, i, lines, j = picks[part.layer]
                left, right = self._rotations[part.layer]
                if len(slots):
                    us, vs = (
                        left.vectors(rows[i], part.scale),
                        right.vectors(lines[j], part.scale.T),
                    )
                    columns.index_add_(0, slots, part.columns(us, vs))
            yield panel, columns


def _normalized(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return ``values / s`` and ``s = max |values|``. Float32 can hold the former's squares."""
    size = torch.linalg.vector_norm(values, torch.inf).clamp_min(torch.finfo(values.dtype).tiny)
    return values / size, size


def estimated_columns(jacobian: FactoredJacobian, basis: Basis | None = None) -> Tensor:
    """Return the squared length of each column of ``J``, estimated from a sample of its rows."""
    lengths = (basis or Basis(jacobian)).squared_lengths(jacobian.sample)
    # A sample may miss the only rows that a layer's weight has a part in.
    return torch.maximum(lengths, _UNSEEN * lengths.max() * (jacobian.layout.layer_of >= 0))


def principal_basis(jacobian: FactoredJacobian, diagonal: Tensor, share: Share) -> Basis:
    """Return the eigenbasis of a sample of the rows, among those that keep ``diagonal``."""
    values, layers = diagonal.numpy(force=True), jacobian.layout.on_host
    rotations = [[Rotation(), Rotation()] for _ in layers]
    by_size = defaultdict(list)  # one call of eigh for each size, as a call waits for the device
    for k, numbers in enumerate(layers):
        for axis, side in enumerate(numbers.shape):
            mixed = _most_equal_lines(values[numbers].swapaxes(0, axis))
            if side <= _LARGEST_SIDE and len(mixed) > 1:
                moments = share(partial(_moments, jacobian, k, axis), side**2, diagonal.dtype)
                by_size[len(mixed)].append((k, axis, mixed, index(mixed, moments), moments))
    for group in by_size.values():
        stacked = torch.stack([moments[lines[:, None], lines] for *_, lines, moments in group])
        for (k, axis, mixed, lines, moments), vectors in zip(
            group, kernels.eigh(stacked)[1], strict=True
        ):
            matrix = torch.eye(len(moments), dtype=moments.dtype, device=moments.device)
            matrix[lines[:, None], lines] = vectors
            rotations[k][axis] = Rotation(matrix, mixed)
    return Basis(jacobian, [(left, right) for left, right in rotations])


def _most_equal_lines(lines: Column) -> Column:
    """Return the indices of the largest set of equal lines."""
    sets = defaultdict(list)
    for number, line in enumerate(lines):
        sets[line.tobytes()].append(number)
    return np.array(max(sets.values(), key=len))


def _moments(jacobian: FactoredJacobian, k: int, axis: int) -> Tensor:
    """Return ``Σ ‖a‖² δδᵀ`` of layer ``k`` for axis 0, and ``Σ ‖δ‖² aaᵀ`` for axis 1."""
    shape = jacobian.layout.indices[k].shape
    total = jacobian.like.new_zeros(shape[axis], shape[axis])
    for panel in jacobian.sample:
        for factors in (pair for layer, pair in panel.nearest_factors if layer == k):
            own, other = factors[axis], factors[1 - axis]
            vectors = (own * other.square().sum(0).sqrt_()).flatten(1).to(total)
            total.addmm_(vectors, vectors.T)
        if k in panel.spans:
            block = panel.values[panel.spans[k]].unflatten(0, shape)
            vectors = block.movedim(axis, 0).flatten(1).to(total)
            total.addmm_(vectors, vectors.T)
    return total.nan_to_num_(0.0, 0.0, 0.0)
