"""Derivatives by a weight as sums of outer products, and how to multiply them out.

A *use* is the contribution of one operation that takes the weight. A weight that is shared, or that
is differentiated through as in a PDE residual, has several uses. Their sum is the weight's *block*:
the columns of the Jacobian that belong to it.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .places import Place


class Use(NamedTuple):
    """Adds ``Σᵢ delta[k, i] ⊗ inputs[k, i]`` to the derivative of residual ``k`` by a weight.

    ``i`` runs over the *group* of the layer's rows that belong to one residual, such as the pixels
    of one image or the tokens of one sequence. With a ``scale``, that sum is multiplied by it entry
    by entry, and either factor may have one entry that stands for ``p`` or ``q`` equal ones.
    """

    place: Place
    delta: Tensor  # [residuals, group, p]
    inputs: Tensor | None = None  # [residuals, group, q]; None stands for ones, with q = 1
    bias: Place | None = None  # that of a bias, whose derivative is Σᵢ delta[k, i]
    scale: Tensor | None = None  # [p, q]


def explicit(index: Tensor, values: Tensor) -> Use:
    """Return a use that holds the columns ``index`` of ``J`` as ``[residuals, columns]``."""
    return Use(Place(index.view(-1, 1)), values.unsqueeze(1))


def _split_biases(uses: Iterable[Use]) -> Iterator[Use]:
    """Yield the uses, with each bias as a separate use."""
    for use in uses:
        yield use._replace(bias=None)
        if use.bias is not None:
            yield Use(use.bias, use.delta)


def _sides(use: Use) -> tuple[Tensor, Tensor | None]:
    """Return the two factors of ``use``, in the order of the axes of ``use.place.index``."""
    if use.place.transposed and use.inputs is not None:
        return use.inputs, use.delta
    return use.delta, use.inputs


def _scale(use: Use) -> Tensor | None:
    """Return the scale of ``use``, with the axes of ``use.place.index``."""
    return use.scale.T if use.scale is not None and use.place.transposed else use.scale


def joined_sides(uses: Iterable[Use]) -> tuple[Tensor, Tensor]:
    """Return the two factors of one weight's uses as one group, along the axes of its ``index``."""
    pairs = []
    for use in uses:
        inputs = torch.ones_like(use.delta[..., :1]) if use.inputs is None else use.inputs
        pairs.append(_sides(use._replace(inputs=inputs)))
    lefts, rights = zip(*pairs, strict=True)
    return _concatenated(lefts), _concatenated(rights)


def _concatenated(factors: tuple[Tensor, ...]) -> Tensor:
    return torch.cat(factors, dim=1) if len(factors) > 1 else factors[0]


def blocks(uses: Iterable[Use], dtype: torch.dtype) -> Iterator[tuple[Place, Tensor]]:
    """Yield each weight's place, and its ``[residuals, p q]`` block summed over its uses."""
    groups: dict[object, list[Use]] = defaultdict(list)
    for use in _split_biases(uses):
        groups[use.place.key or id(use.place), use.inputs is None, id(use.scale)].append(use)
    for group in groups.values():
        lefts, rights = zip(*map(_sides, group), strict=True)
        left = _concatenated(lefts).to(dtype)
        if rights[0] is None:
            block = left[:, 0] if left.shape[1] == 1 else left.sum(1)
        else:
            right = _concatenated(rights).to(dtype)
            block = left.mT * right if left.shape[1] == 1 else torch.bmm(left.mT, right)
        if (scale := _scale(group[0])) is not None:
            block = block * scale.to(dtype)
        yield group[0].place, block.flatten(1)


def add_rows(rows: Tensor, uses: Iterable[Use]) -> Tensor:
    """Add the uses in place to ``[residuals, n]`` rows of the Jacobian, and return those rows."""
    for place, block in blocks(uses, rows.dtype):
        if place.first is None:
            rows.index_add_(1, place.index.view(-1), block)
        else:
            rows[:, place.first : place.first + block.shape[1]] += block
    return rows


def add_product(total: Tensor, squares: Tensor, v: Tensor, uses: Iterable[Use]) -> None:
    """Add ``vᵀJ`` to ``total``, and the squares of its summands to ``squares``, both ``[n]``."""
    for use in _split_biases(uses):
        left, right = _sides(use)
        left = (left.to(v) * v[:, None, None]).flatten(0, 1)
        right = left.new_ones(len(left), 1) if right is None else right.to(v).flatten(0, 1)
        index = use.place.index.view(-1)
        block, block_squares = left.T @ right, left.square().T @ right.square()
        if (scale := _scale(use)) is not None:
            block, block_squares = block * scale, block_squares * scale.square()
        total.index_add_(0, index, block.flatten())
        squares.index_add_(0, index, block_squares.flatten())
