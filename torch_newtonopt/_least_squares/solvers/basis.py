"""Orthogonal coordinates in which a few columns hold most of a network's Jacobian.

A layer's block has the rows ``Σ δ ⊗ a``, and both factors are strongly correlated. With ``U`` the
eigenvectors of ``Σ ‖a‖² δδᵀ`` and ``V`` those of ``Σ ‖δ‖² aaᵀ``, the weight ``W`` gets the
coordinates ``UᵀWV``. Column ``(i, j)`` is then ``Σ (Uᵀδ)ᵢ (Vᵀa)ⱼ``.

Only lines of ``W`` with the same damping are mixed, so that a diagonal damping stays as it is.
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
from ..jacobians.factored import FactoredJacobian, Panel
from ..jacobians.places import Place

_LARGEST_SIDE = 1024  # beyond which the eigenvectors cost more than they save
_UNSEEN = 1e-30  # of the largest squared length: the least that a layer's column is taken to have


def rotation_work(weights: Iterable[Place]) -> float:
    """The operations that the eigenvectors for these weights take, at about 10 s³ for a side."""
    shapes = {place.key: place.index.shape for place in weights}.values()
    return sum(10.0 * side**3 for shape in shapes for side in shape if side <= _LARGEST_SIDE)


class Rotation(NamedTuple):
    """Of one axis of a weight."""

    matrix: Tensor | None = None  # None for the identity
    mixed: Column | None = None  # the lines that it mixes

    def into(self, lines: Tensor, some: Tensor | slice = slice(None)) -> Tensor:
        """Some of the new lines of a tensor, whose first axis is this one."""
        if self.matrix is None:
            return lines[some]
        new = self.matrix[:, some].T.to(lines.dtype) @ lines.flatten(1)
        return new.view(-1, *lines.shape[1:])

    def out_of(self, lines: Tensor) -> Tensor:
        return lines if self.matrix is None else self.matrix @ lines

    def keeps(self, diagonal: Column) -> bool:
        return self.mixed is None or bool((diagonal[self.mixed] == diagonal[self.mixed[0]]).all())


class Basis:
    """Without rotations, it is that of the parameters themselves. Vectors are flat."""

    def __init__(
        self, jacobian: FactoredJacobian, rotations: Sequence[tuple[Rotation, Rotation]] = ()
    ) -> None:
        self._like, self._indices = jacobian.like[0], jacobian.layout.indices
        self._layer_of, self._on_host = jacobian.layout.layer_of, jacobian.layout.on_host
        self._rotations = rotations or [(Rotation(), Rotation())] * len(self._indices)

    def _layers(self) -> "zip[tuple[Tensor, tuple[Rotation, Rotation]]]":
        return zip(self._indices, self._rotations, strict=True)

    def into(self, v: Tensor) -> Tensor:
        new = v.clone()
        for numbers, (left, right) in self._layers():
            new[numbers] = left.into(right.into(v[numbers].T).T)
        return new

    def out_of(self, v: Tensor) -> Tensor:
        new = v.clone()
        for numbers, (left, right) in self._layers():
            new[numbers] = left.out_of(right.out_of(v[numbers].T).T)
        return new

    def keeps(self, diagonal: Tensor) -> bool:
        """Whether that diagonal matrix is the same in these coordinates."""
        values = diagonal.numpy(force=True)
        return all(
            left.keeps(values[numbers]) and right.keeps(values[numbers].T)
            for numbers, (left, right) in zip(self._on_host, self._rotations, strict=True)
        )

    def _explicit(self, panel: Panel) -> Tensor:
        """The panel's ``values`` in these coordinates."""
        values = panel.values.clone() if panel.spans else panel.values
        for k, span in panel.spans.items():
            (left, right), block = (
                self._rotations[k],
                values[span].unflatten(0, self._indices[k].shape),
            )
            values[span] = left.into(right.into(block.transpose(0, 1)).transpose(0, 1)).flatten(
                0, 1
            )
        return values

    def squared_lengths(self, panels: Sequence[Panel]) -> Tensor:
        """Of all columns, without the products of different uses: ``(δ²)ᵀ(a²)`` for a layer."""
        total = torch.zeros_like(self._like)
        for panel in panels:
            total.index_add_(0, panel.index, self._explicit(panel).to(total).square().sum(1))
            for k, factors in panel.factors.items():
                sides = zip(self._rotations[k], factors, strict=True)
                (delta, size), (a, other) = (_unit(turn.into(side)) for turn, side in sides)
                squares = delta.square_().flatten(1) @ a.square_().flatten(1).T
                total[self._indices[k]] += squares.to(total) * (size * other).to(total) ** 2
        return total

    def columns(self, panels: Sequence[Panel], chosen: Tensor) -> Iterator[tuple[Panel, Tensor]]:
        """Each panel, with those columns as ``[chosen, rows]``."""
        slot = np.full(len(self._layer_of), -1)
        slot[chosen.numpy(force=True)] = np.arange(len(chosen))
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
                columns = self._explicit(panel)[held := position[chosen]]
                columns.masked_fill_((held < 0).unsqueeze(1), 0)
            else:
                columns = panel.values.new_zeros(len(chosen), len(panel.rows))
            for k, (delta, a) in panel.factors.items():
                (slots, rows, i, lines, j), (left, right) = picks[k], self._rotations[k]
                if len(slots):
                    terms = left.into(delta, rows).index_select(0, i)
                    terms *= right.into(a, lines).index_select(0, j)
                    columns.index_add_(0, slots, terms.sum(1))
            yield panel, columns


def _unit(values: Tensor) -> tuple[Tensor, Tensor]:
    """The values over the largest of them, and that, so that float32 can hold their squares."""
    size = torch.linalg.vector_norm(values, torch.inf).clamp_min(torch.finfo(values.dtype).tiny)
    return values / size, size


def estimated_columns(jacobian: FactoredJacobian, basis: Basis | None = None) -> Tensor:
    """Return the squared length of each column of ``J``, estimated from a sample of its rows."""
    lengths = (basis or Basis(jacobian)).squared_lengths(jacobian.sample)
    # A sample may miss the only rows that a layer's weight has a part in.
    return torch.maximum(lengths, _UNSEEN * lengths.max() * (jacobian.layout.layer_of >= 0))


def principal_basis(jacobian: FactoredJacobian, diagonal: Tensor, share: Share) -> Basis:
    """From a sample of the rows, for the damping ``diagonal``."""
    values, layers = diagonal.numpy(force=True), jacobian.layout.on_host
    rotations = [[Rotation(), Rotation()] for _ in layers]
    by_size = defaultdict(list)  # each call of eigh waits for the device
    for k, numbers in enumerate(layers):
        for axis, side in enumerate(numbers.shape):
            if (
                side <= _LARGEST_SIDE
                and len(mixed := _alike(values[numbers].swapaxes(0, axis))) > 1
            ):
                moments = share(partial(_moments, jacobian, k, axis), side**2, diagonal.dtype)
                by_size[len(mixed)].append((k, axis, mixed, index(mixed, moments), moments))
    for group in by_size.values():
        stacked = torch.stack([moments[lines[:, None], lines] for *_, lines, moments in group])
        for (k, axis, mixed, lines, moments), vectors in zip(
            group, torch.linalg.eigh(stacked)[1], strict=True
        ):
            matrix = torch.eye(len(moments), dtype=moments.dtype, device=moments.device)
            matrix[lines[:, None], lines] = vectors
            rotations[k][axis] = Rotation(matrix, mixed)
    return Basis(jacobian, [(left, right) for left, right in rotations])


def _alike(lines: Column) -> Column:
    """The largest set of equal lines."""
    sets = defaultdict(list)
    for number, line in enumerate(lines):
        sets[line.tobytes()].append(number)
    return np.array(max(sets.values(), key=len))


def _moments(jacobian: FactoredJacobian, k: int, axis: int) -> Tensor:
    """``Σ ‖a‖² δδᵀ`` of layer ``k`` for axis 0, and ``Σ ‖δ‖² aaᵀ`` for axis 1."""
    shape = jacobian.layout.indices[k].shape
    total = jacobian.like.new_zeros(shape[axis], shape[axis])
    for panel in jacobian.sample:
        if k in panel.factors:
            own, other = panel.factors[k][axis], panel.factors[k][1 - axis]
            vectors = (own * other.square().sum(0).sqrt_()).flatten(1).to(total)
            total.addmm_(vectors, vectors.T)
        if k in panel.spans:
            block = panel.values[panel.spans[k]].unflatten(0, shape)
            vectors = block.movedim(axis, 0).flatten(1).to(total)
            total.addmm_(vectors, vectors.T)
    return total.nan_to_num_(0.0, 0.0, 0.0)
