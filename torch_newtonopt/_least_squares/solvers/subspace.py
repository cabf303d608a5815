"""The subspace in which an iterative step is exact: chosen columns, and conjugate directions.

With ``M = JᵀJ + E``, the directions are conjugate to each other and to the chosen coordinates. So
the best point of the subspace takes one ``k × k`` solve and one quotient for each direction. Each
direction keeps its image ``J p``, and so that point needs no further product with ``J``.
"""

import torch
from torch import Tensor

from ..._closures.ranks import Share
from ..._linalg.definite import solve
from ..jacobians.factored import FactoredJacobian
from .basis import Basis
from .direct import add_lower_gram, cholesky


class ChosenColumns:
    """The ``k`` columns of ``J`` with these ``numbers``, and their Gram matrix for any damping."""

    def __init__(
        self, jacobian: FactoredJacobian, basis: Basis, numbers: Tensor, share: Share
    ) -> None:
        self.numbers, self.m = numbers, jacobian.m
        self._panels: list[tuple[Tensor, Tensor]] = []  # the numbers of rows, and [k, rows] values

        def gram() -> Tensor:
            total = jacobian.like.new_zeros(1, len(numbers), len(numbers))
            for panel, columns in basis.columns(jacobian.panels, numbers):
                self._panels.append((panel.rows, columns))
                add_lower_gram(total, columns.to(total).T.unsqueeze(0))
            return total

        self.gram = share(gram, len(numbers) ** 2, jacobian.like.dtype)

    def times(self, y: Tensor) -> Tensor:
        image = y.new_zeros(self.m)
        for rows, columns in self._panels:
            image[rows] = (y.to(columns.dtype) @ columns).to(image)
        return image

    def transposed_times(self, u: Tensor) -> Tensor:
        total = u.new_zeros(len(self.numbers))
        for rows, columns in self._panels:
            total += columns @ u[rows].to(columns.dtype)
        return total


class Subspace:
    """Vectors are flat, and in the basis of the chosen columns. ``room`` limits the directions."""

    def __init__(self, chosen: ChosenColumns, diagonal: Tensor, room: int, share: Share) -> None:
        self._chosen, self._diagonal, self._share = chosen, diagonal, share
        damped = chosen.gram.clone()
        damped.diagonal(dim1=1, dim2=2).add_(diagonal[chosen.numbers])
        self._factor = cholesky(damped)
        # Each direction has pᵀMp = 1. Memory is touched only as they are added.
        self._directions = diagonal.new_empty(room, len(diagonal))
        self._images = diagonal.new_empty(room, chosen.m)
        self.size = 0

    def _coefficients(self, u: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        """Return the coefficients of ``nearest(u, s)`` on the columns and on the directions."""
        k = len(self._chosen.numbers)
        pulled = self._diagonal * s

        def products() -> Tensor:
            return torch.cat((self._chosen.transposed_times(u), self._images[: self.size] @ u))

        found = self._share(products, k + self.size, u.dtype)
        y = solve(self._factor, (found[:k] + pulled[self._chosen.numbers])[None])[0]
        return y, found[k:] + self._directions[: self.size] @ pulled

    def _point(self, y: Tensor, lengths: Tensor) -> Tensor:
        return (lengths @ self._directions[: self.size]).index_add_(0, self._chosen.numbers, y)

    def _image(self, y: Tensor, lengths: Tensor) -> Tensor:
        return self._chosen.times(y) + lengths @ self._images[: self.size]

    def nearest(self, u: Tensor, s: Tensor) -> Tensor:
        """Return the ``w`` in the subspace with the least ``‖Jw − u‖² + (w − s)ᵀE(w − s)``."""
        return self._point(*self._coefficients(u, s))

    def restart(self, b: Tensor) -> tuple[Tensor, Tensor]:
        """Drop the directions, and return ``M⁻¹b`` within the chosen columns, with its image."""
        self.size = 0
        y = solve(self._factor, b[None, self._chosen.numbers])[0]
        return self._point(y, y[:0]), self._image(y, y[:0])

    def inner(self, p: Tensor, p_image: Tensor, q: Tensor, q_image: Tensor) -> Tensor:
        """Return ``pᵀMq``."""
        return self._share(lambda: p_image @ q_image, 1, p.dtype) + p @ (self._diagonal * q)

    def extend(self, z: Tensor, image: Tensor) -> tuple[Tensor, Tensor]:
        """Add the part of ``z`` that is conjugate to the subspace. Return it with its image."""
        old = self._coefficients(image, z)
        p, image = z - self._point(*old), image - self._image(*old)
        scale = self.inner(p, image, p, image).rsqrt().nan_to_num(0.0, 0.0, 0.0)
        self._directions[self.size], self._images[self.size] = scale * p, scale * image
        self.size += 1
        return self._directions[self.size - 1], self._images[self.size - 1]
