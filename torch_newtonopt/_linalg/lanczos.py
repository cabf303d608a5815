"""The Lanczos process with full reorthogonalisation, for one symmetric matrix of each start.

After ``k`` steps the rows of ``Q`` are an orthonormal basis of the Krylov space, and::

    A Qᵀ = Qᵀ T + β q eₖᵀ,    where T = Q A Qᵀ is tridiagonal.

Unlike conjugate gradients, it keeps its basis orthogonal however ill-conditioned ``A`` is, and
``T`` shows negative eigenvalues too.
"""

from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

_BLOCK_VALUES, _LEAST_ROWS = 1 << 16, 4  # the basis grows by blocks of this size


class Lanczos:
    """Vectors are ``[starts, n]``, and their coordinates in the basis are ``[starts, k]``."""

    def __init__(self, product: Callable[[Tensor], Tensor], first: Tensor) -> None:
        self._product, self._size = product, 0
        self._blocks: list[Tensor] = []  # of the rows of Q, which are zero until they are known
        self._rows = max(min(_BLOCK_VALUES // first.numel(), first.shape[1]), _LEAST_ROWS)
        self.matrix = first.new_zeros(len(first), 0, 0)  # T
        self._rest = first / first.abs().amax(1, keepdim=True)  # β q; it must not underflow

    def extend_to(self, size: int) -> None:
        self.matrix = pad(self.matrix, (0, size - self._size) * 2)
        for k in range(self._size, size):
            length = torch.linalg.vector_norm(self._rest, dim=1, keepdim=True)
            q = (self._rest / length).nan_to_num_(0.0, 0.0, 0.0)  # zero once a space is invariant
            if k % self._rows == 0:
                self._blocks.append(q.new_zeros(len(q), self._rows, q.shape[1]))
            self._blocks[-1][:, k % self._rows], self._size = q, k + 1
            image = self._product(q)
            self.matrix[:, k, : k + 1] = self.matrix[:, : k + 1, k] = self.coordinates(image)
            rest = image - self.vector(self.matrix[:, k, : k + 1])
            again = rest - self.vector(self.coordinates(rest))
            # If the second pass removes most of what the first left, that was only rounding.
            lengths = torch.linalg.vector_norm(torch.stack((again, rest)), dim=2, keepdim=True)
            self._rest = again.masked_fill_(2 * lengths[0] < lengths[1], 0)

    def coordinates(self, v: Tensor) -> Tensor:
        """Return ``Q v``."""
        return torch.cat([block @ v.unsqueeze(2) for block in self._blocks], 1)[:, : self._size, 0]

    def vector(self, y: Tensor) -> Tensor:
        """Return ``Qᵀ y``."""
        parts = zip(y.unsqueeze(1).split(self._rows, 2), self._blocks, strict=True)
        terms = (part @ block[:, : part.shape[2]] for part, block in parts)
        return reduce(Tensor.add_, terms).squeeze(1)

    def residual_norm(self, y: Tensor) -> Tensor:
        """Return ``|β yₖ|``, the norm of the part of ``A Qᵀ y`` that lies outside the space."""
        return torch.linalg.vector_norm(self._rest, dim=1, keepdim=True) * y[:, -1:].abs()
