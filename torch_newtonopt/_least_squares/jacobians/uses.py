"""The uses of a weight, whose outer products add up to its block of a Jacobian."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .places import Place


class Use(NamedTuple):
    """Gives residual ``k`` the derivative ``Σᵢ delta[k, i] ⊗ inputs[k, i]`` by a weight."""

    place: Place
    delta: Tensor  # [residuals, group, p]
    inputs: Tensor | None = None  # [residuals, group, q], unless they are 1
    bias: Place | None = None  # of a weight with the same δ, whose inputs are 1


def explicit(index: Tensor, values: Tensor) -> Use:
    """The ``[residuals, columns]`` values of the columns with these numbers."""
    return Use(Place(index.view(-1, 1)), values.unsqueeze(1))


def with_biases(uses: Iterable[Use]) -> Iterator[Use]:
    """The uses, with each bias as one of its own."""
    for use in uses:
        yield use._replace(bias=None)
        if use.bias is not None:
            yield Use(use.bias, use.delta)


def _sides(use: Use) -> tuple[Tensor, Tensor | None]:
    """The factors in the order of the axes of the place."""
    flipped = use.place.transposed and use.inputs is not None
    return (use.inputs, use.delta) if flipped else (use.delta, use.inputs)  # type: ignore[return-value]


def blocks(uses: Iterable[Use], dtype: torch.dtype) -> Iterator[tuple[Place, Tensor]]:
    """Each weight's ``[residuals, p q]`` block."""
    groups: dict[object, list[Use]] = defaultdict(list)
    for use in with_biases(uses):
        groups[use.place.key or id(use.place), use.inputs is None].append(use)
    for group in groups.values():
        left, *right = (
            (torch.cat(parts, 1) if len(parts) > 1 else parts[0]).to(dtype)
            for parts in zip(*map(_sides, group), strict=True)
            if parts[0] is not None
        )
        if not right:
            block = left[:, 0] if left.shape[1] == 1 else left.sum(1)
        else:
            block = left.mT * right[0] if left.shape[1] == 1 else torch.bmm(left.mT, right[0])
        yield group[0].place, block.flatten(1)


def add_rows(rows: Tensor, uses: Iterable[Use]) -> Tensor:
    """Add the uses to ``[residuals, n]`` rows of the Jacobian."""
    for place, block in blocks(uses, rows.dtype):
        if place.first is None:
            rows.index_add_(1, place.index.view(-1), block)
        else:
            rows[:, place.first : place.first + block.shape[1]] += block
    return rows


def add_product(total: Tensor, squares: Tensor, v: Tensor, uses: Iterable[Use]) -> None:
    """Add ``vᵀJ`` to the flat ``total``, and the squares of that sum's terms to ``squares``."""
    for use in with_biases(uses):
        left, right = _sides(use)
        left = (left.to(v) * v[:, None, None]).flatten(0, 1)
        right = left.new_ones(len(left), 1) if right is None else right.to(v).flatten(0, 1)
        index = use.place.index.view(-1)
        total.index_add_(0, index, (left.T @ right).view(-1))
        squares.index_add_(0, index, (left.square().T @ right.square()).view(-1))
