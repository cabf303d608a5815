"""Rows, columns and products of a Jacobian by plain autograd, which assume nothing of the graph.

A row takes one backward pass. A column, or any product ``J v``, takes one pass through the graph of
a backward pass. A *seed* is the vector that a backward pass starts from, and *starts* is the
leading axis of independent problems, of length one for an optimizer.
"""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from ..._autograd.graph import probe_vector
from ..._autograd.tape import Tape
from ..._rounding import DERIVATIVE_TOLERANCE
from ..._torch_internals import quiet_vmap


def _unit_vectors(indices: Tensor, size: int, like: Tensor) -> Tensor:
    return like.new_zeros(len(indices), size).scatter_(1, indices[:, None], 1)


def _map_seeds(fn: Callable[[Tensor], Tensor], seeds: Tensor, vectorize: bool) -> Tensor:
    """Return ``fn(seed)`` for each seed as ``[starts, seeds, ...]``, by ``vmap`` or by a loop."""
    if vectorize and len(seeds) > 1:
        return quiet_vmap(fn)(seeds).transpose(0, 1)
    return torch.stack([fn(seed) for seed in seeds], dim=1)


def backward_rows(tape: Tape, residuals: Tensor, chunk: int, vectorize: bool) -> Iterator[Tensor]:
    """Yield the Jacobian of the ``[starts, m]`` residuals, in ``[starts, chunk, n]`` pieces."""
    m = residuals.shape[1]
    for rows in torch.arange(m, device=residuals.device).split(chunk):
        seeds = _unit_vectors(rows, m, residuals)
        yield _map_seeds(lambda u: tape.pull(residuals, u.expand_as(residuals)), seeds, vectorize)


def jacobian_at(tape: Tape, edge: Any, shape: torch.Size, like: Tensor) -> Tensor:
    """Return the ``[values, n]`` Jacobian of the tensor at ``edge``, in the dtype of ``like``."""
    seeds = torch.eye(shape.numel(), dtype=like.dtype, device=like.device).view(-1, *shape)
    return _map_seeds(lambda seed: tape.pull([edge], [seed]), seeds, True)[0]


class Products:
    """Products with the Jacobian ``J`` of ``scales * residuals``, which is never formed.

    ``Jᵀu`` is a backward pass. It is linear in ``u``, so differentiating it by ``u`` gives ``J v``.
    Both need the graph of the residuals, and so work only until the next call of the loss.
    """

    def __init__(self, tape: Tape, residuals: Tensor, scales: Tensor) -> None:
        self._tape, self._residuals, self._scales = tape, residuals, scales
        self._u = torch.zeros_like(residuals, requires_grad=True)
        self._jt_u = tape.pull(residuals, self._u, create_graph=True)

    def _unscaled_times(self, v: Tensor) -> Tensor:
        return torch.autograd.grad(self._jt_u, self._u, v.expand_as(self._jt_u), True)[0]

    def times(self, v: Tensor) -> Tensor:
        """Return ``J v`` as ``[starts, m]``, with zeros where it is not finite."""
        product = self._unscaled_times(v.to(self._jt_u.dtype)) * self._scales
        return product.nan_to_num(0.0, 0.0, 0.0)

    def transposed_times(self, u: Tensor) -> Tensor:
        """Return ``Jᵀu`` as ``[starts, n]``, with zeros where it is not finite."""
        seed = (u * self._scales).to(self._residuals.dtype)
        return self._tape.pull(self._residuals, seed).nan_to_num(0.0, 0.0, 0.0)

    def check(self, precision: torch.dtype) -> None:
        """Raise unless ``uᵀ(J v) = (Jᵀu)ᵀv``, which needs differentiable backward formulas."""
        u, v = probe_vector(self._scales), probe_vector(self._tape.x)
        ours, true = u * self.times(v), v * self.transposed_times(u)
        size = ours.norm() + true.norm()
        if (ours.sum() - true.sum()).abs() > DERIVATIVE_TOLERANCE[precision] * size:
            raise RuntimeError("the products with the Jacobian and with its transpose disagree")

    def columns(self, columns: Tensor, chunk: int, vectorize: bool) -> Tensor:
        """Return the columns of ``J`` with the given indices, as ``[starts, m, columns]``."""
        n = self._jt_u.shape[1]
        seeds = (_unit_vectors(some, n, self._jt_u) for some in columns.split(chunk))
        parts = [_map_seeds(self._unscaled_times, some, vectorize) for some in seeds]
        joined = parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)
        return (joined * self._scales.unsqueeze(1)).mT

    def sketch(self, count: int) -> Tensor:
        """Return ``S J`` as ``[count, n]``, for seeded random signs ``S`` with ``SᵀS ≈ I``."""
        draws = torch.Generator("cpu").manual_seed(0)
        bits = torch.randint(2, (count, *self._scales.shape), generator=draws, device="cpu")
        signs = (2 * bits - 1).to(self._scales) / count**0.5
        return torch.cat([self.transposed_times(row) for row in signs])
