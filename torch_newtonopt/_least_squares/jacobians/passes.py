"""Jacobians that assume nothing: a backward pass for each row, or a double one for each column."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from ..._autograd.graph import probe_vector
from ..._autograd.tape import Tape
from ..._rounding import DERIVATIVE_TOLERANCE
from ..._torch_internals import quiet_vmap


def _units(indices: Tensor, size: int, like: Tensor) -> Tensor:
    return like.new_zeros(len(indices), size).scatter_(1, indices[:, None], 1)


def _each(fn: Callable[[Tensor], Tensor], seeds: Tensor, vectorize: bool) -> Tensor:
    """``fn`` of each of the seeds, with their axis after that of the starts."""
    if vectorize and len(seeds) > 1:
        return quiet_vmap(fn)(seeds).transpose(0, 1)
    return torch.stack([fn(seed) for seed in seeds], dim=1)


def backward_rows(tape: Tape, residuals: Tensor, chunk: int, vectorize: bool) -> Iterator[Tensor]:
    """The Jacobian of ``[starts, m]`` residuals, as ``[starts, chunk, n]`` pieces."""
    m = residuals.shape[1]
    for rows in torch.arange(m, device=residuals.device).split(chunk):
        seeds = _units(rows, m, residuals)
        yield _each(lambda seed: tape.pull(residuals, seed.expand_as(residuals)), seeds, vectorize)


def pulled_back(tape: Tape, edge: Any, shape: torch.Size, like: Tensor) -> Tensor:
    """The ``[values, n]`` Jacobian of a tensor that was computed from the parameters alone."""
    seeds = torch.eye(shape.numel(), dtype=like.dtype, device=like.device).view(-1, *shape)
    return _each(lambda seed: tape.pull([edge], [seed]), seeds, True)[0]


class Products:
    """Products with the Jacobian of ``scales * residuals``, from the graph of the residuals.

    ``J v`` is the derivative of ``Jᵀu`` by ``u``. They hold only until the next call of the loss.
    """

    def __init__(self, tape: Tape, residuals: Tensor, scales: Tensor) -> None:
        self._tape, self._residuals, self._scales = tape, residuals, scales
        self._u = torch.zeros_like(residuals, requires_grad=True)
        self._pulled = tape.pull(residuals, self._u, create_graph=True)

    def _unscaled(self, v: Tensor) -> Tensor:
        return torch.autograd.grad(self._pulled, self._u, v.expand_as(self._pulled), True)[0]

    def times(self, v: Tensor) -> Tensor:
        return (self._unscaled(v.to(self._pulled.dtype)) * self._scales).nan_to_num(0.0, 0.0, 0.0)

    def transposed_times(self, u: Tensor) -> Tensor:
        seed = (u * self._scales).to(self._residuals.dtype)
        return self._tape.pull(self._residuals, seed).nan_to_num(0.0, 0.0, 0.0)

    def check(self, precision: torch.dtype) -> None:
        """``uᵀ(J v) = (Jᵀu)ᵀv`` fails where a backward formula cannot be differentiated."""
        u, v = probe_vector(self._scales), probe_vector(self._tape.x)
        ours, true = u * self.times(v), v * self.transposed_times(u)
        size = ours.norm() + true.norm()
        if (ours.sum() - true.sum()).abs() > DERIVATIVE_TOLERANCE[precision] * size:
            raise RuntimeError("the products with the Jacobian and with its transpose disagree")

    def columns(self, columns: Tensor, chunk: int, vectorize: bool) -> Tensor:
        """Those columns of the Jacobian, as ``[starts, m, columns]``."""
        n = self._pulled.shape[1]
        parts = [
            _each(self._unscaled, _units(some, n, self._pulled), vectorize)
            for some in columns.split(chunk)
        ]
        joined = parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)
        return (joined * self._scales.unsqueeze(1)).mT

    def sketch(self, count: int) -> Tensor:
        """``S J`` for one start, where ``S`` has ``count`` rows of fixed signs and ``SᵀS ≈ I``."""
        draws = torch.Generator("cpu").manual_seed(0)
        bits = torch.randint(2, (count, *self._scales.shape), generator=draws, device="cpu")
        signs = (2 * bits - 1).to(self._scales) / count**0.5
        return torch.cat([self.transposed_times(row) for row in signs])
