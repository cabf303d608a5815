"""Divides the parameters into layers, for a Jacobian that is kept as Kronecker factors.

A layer is a weight matrix with its bias as one more column. A parameter in no layer, such as the
gain of a normalisation or a coefficient of a PDE, is called *loose*.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..._batch.rows import Column
from .places import Place

Weights = Sequence[tuple[Place, Place | None]]  # weight matrices, each with its bias or None
Explicit = tuple[Tensor, dict[int, slice], Tensor]


@dataclass(frozen=True)
class LayerMatrix:
    """A layer's weight as ``[outputs, inputs]``, with its bias, if any, as a last column."""

    number: int  # of the layer
    index: Tensor  # [p, q]: the indices of its values in the flat vector of parameters
    place: Place
    bias: Place | None


class Layout:
    """The layers among the ``n`` parameters of ``like``, a ``[1, n]`` tensor.

    No two layers share a parameter: of weights that overlap, only the first becomes a layer.
    """

    def __init__(self, weights: Weights, like: Tensor) -> None:
        self.matrices: dict[Hashable, LayerMatrix] = {}  # by the key of the weight's place
        # The number of each parameter's layer, or −1 for a loose parameter.
        self.layer_of = torch.full_like(like[0], -1, dtype=torch.int64)
        distinct = {(w.key, b and b.key): (w, b) for w, b in weights}.values()
        # Weights with a bias go first, so that one that is also used without it keeps it.
        for place, bias in sorted(distinct, key=lambda pair: pair[1] is None):
            if not self._is_free(place):
                continue
            index = place.oriented
            if bias is not None and self._is_free(bias):
                index = torch.cat((index, bias.index.view(-1, 1)), dim=1)
            else:
                bias = None
            number = len(self.matrices)
            self.layer_of[index] = number
            self.matrices[place.key] = LayerMatrix(number, index.contiguous(), place, bias)
        self.indices = [matrix.index for matrix in self.matrices.values()]
        self._explicit: dict[Hashable, Explicit] = {}

    @cached_property
    def on_host(self) -> list[Column]:
        """Return ``indices`` as NumPy arrays, which can be read without waiting for the device."""
        return [index.numpy(force=True) for index in self.indices]

    def explicit(self, places: Sequence[Place]) -> Explicit:
        """Return how to store the Jacobian's columns for ``places`` as explicit values.

        The result is ``(index, spans, position)``. ``index`` lists the columns: first the whole of
        each layer that ``places`` touch, then the loose parameters. ``spans`` maps a layer's number
        to its slice of ``index``, and ``position[j]`` is where parameter ``j`` stands in ``index``.
        """
        key = tuple(place.key for place in places)
        if key in self._explicit:
            return self._explicit[key]
        columns = torch.cat([place.index.view(-1) for place in places]).unique()
        layers = self.layer_of[columns]
        parts, spans, done = [], {}, 0
        for number in layers[layers >= 0].unique().tolist():
            parts.append(self.indices[number].view(-1))
            spans[number] = slice(done, done + len(parts[-1]))
            done = spans[number].stop
        index = torch.cat([*parts, columns[layers < 0]])
        position = torch.empty_like(self.layer_of)
        position[index] = torch.arange(len(index), device=index.device)
        if None not in key:
            self._explicit[key] = index, spans, position
        return index, spans, position

    def checksum(self) -> int:
        """Return a checksum below a million, by which processes can compare their layouts."""
        numbers = torch.cat([self.layer_of + 1, *(index.view(-1) for index in self.indices)])
        return int((numbers * (torch.arange(len(numbers)).to(numbers) % 1021)).sum()) % 999983

    def _is_free(self, place: Place) -> bool:
        return bool((self.layer_of[place.index] < 0).all())


class Layouts:
    """A cache of the last layout, which serves for as long as the routes stay the same."""

    def __init__(self) -> None:
        self._last: tuple[object, Layout] | None = None

    def of(self, weights: Weights, like: Tensor) -> Layout:
        key = weights, like.shape[1], like.device
        if self._last is None or self._last[0] != key:
            self._last = key, Layout(weights, like)
        return self._last[1]
