"""Where each layer's values sit in the flat vector. It is worked out once for a set of routes."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..._batch.rows import Column
from .places import Place

Weights = Sequence[tuple[Place, Place | None]]  # each with its bias
# The columns that are held as they are, each layer's part of them, and each parameter's position.
Explicit = tuple[Tensor, dict[int, slice], Tensor]


@dataclass(frozen=True)
class Matrix:
    """A layer's weight, turned so that its rows go with ``δ``, and its bias as a last column."""

    number: int
    index: Tensor  # [p, q]: the numbers of its values in the flat vector
    place: Place
    bias: Place | None


class Layout:
    """The layers, no two of which share a parameter."""

    def __init__(self, weights: Iterable[tuple[Place, Place | None]], like: Tensor) -> None:
        self.matrices: dict[Hashable, Matrix] = {}
        self.layer_of = torch.full_like(like[0], -1, dtype=torch.int64)  # for each parameter
        distinct = {(w.key, b and b.key): (w, b) for w, b in weights}.values()
        for place, bias in sorted(distinct, key=lambda pair: pair[1] is None):
            if self._is_free(place):
                index = place.index.T if place.transposed else place.index
                if bias is not None and self._is_free(bias):
                    index = torch.cat((index, bias.index.view(-1, 1)), dim=1)
                else:
                    bias = None
                self.layer_of[index] = len(self.matrices)
                self.matrices[place.key] = Matrix(
                    len(self.matrices), index.contiguous(), place, bias
                )
        self.indices = [matrix.index for matrix in self.matrices.values()]
        self._explicit: dict[Hashable, Explicit] = {}

    @cached_property
    def on_host(self) -> list[Column]:
        """``indices``, for the choices that need no device."""
        return [index.numpy(force=True) for index in self.indices]

    def explicit(self, places: Sequence[Place]) -> Explicit:
        """For the columns of these weights: whole layers first, then the loose ones."""
        key = tuple(place.key for place in places)
        if (found := self._explicit.get(key)) is None:
            found = self._arranged(torch.cat([place.index.view(-1) for place in places]).unique())
            if None not in key:
                self._explicit[key] = found
        return found

    def _arranged(self, columns: Tensor) -> Explicit:
        layers, parts, spans, done = self.layer_of[columns], [], {}, 0
        for number in layers[layers >= 0].unique().tolist():
            parts.append(self.indices[number].view(-1))
            spans[number], done = slice(done, done + len(parts[-1])), done + len(parts[-1])
        index = torch.cat([*parts, columns[layers < 0]])
        position = torch.empty_like(self.layer_of)
        position[index] = torch.arange(len(index), device=index.device)
        return index, spans, position

    def mark(self) -> int:
        """A number below a million that tells it from other layouts."""
        numbers = torch.cat([self.layer_of + 1, *(index.view(-1) for index in self.indices)])
        return int((numbers * (torch.arange(len(numbers)).to(numbers) % 1021)).sum()) % 999983

    def _is_free(self, place: Place) -> bool:
        return bool((self.layer_of[place.index] < 0).all())


class Layouts:
    """Keeps the last one."""

    def __init__(self) -> None:
        self._last: tuple[Weights, Layout] | None = None

    def of(self, weights: Weights, like: Tensor) -> Layout:
        last = self._last
        if not (last and last[0] == weights and _is_like(last[1].layer_of, like[0])):
            last = self._last = weights, Layout(weights, like)
        return last[1]


def _is_like(a: Tensor, b: Tensor) -> bool:
    return (a.shape, a.device) == (b.shape, b.device)
