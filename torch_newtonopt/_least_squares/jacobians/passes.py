"""Jacobians that assume nothing: a backward pass for each row, or a double one for each column."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from ..._closures.tape import Tape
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


class ForwardProducts:
    """``J v``, as the derivative of ``Jᵀu`` by ``u``."""

    def __init__(self, tape: Tape, residuals: Tensor, chunk: int, vectorize: bool) -> None:
        self._tape, self._residuals = tape, residuals
        self._chunk, self._vectorize = chunk, vectorize
        self._u = torch.zeros_like(residuals, requires_grad=True)
        self._pulled = tape.pull(residuals, self._u, create_graph=True)

    def _product(self, v: Tensor) -> Tensor:
        return torch.autograd.grad(self._pulled, self._u, v.expand_as(self._pulled), True)[0]

    def _over(self, fn: Callable[[Tensor], Tensor], columns: Tensor) -> Tensor:
        n = self._pulled.shape[1]
        parts = [
            _each(fn, _units(some, n, self._pulled), self._vectorize)
            for some in columns.split(self._chunk)
        ]
        return (parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)).mT

    def columns(self, columns: Tensor) -> Tensor:
        """Those columns of the Jacobian, as ``[starts, m, columns]``."""
        return self._over(self._product, columns)

    def gram(self, weights: Tensor) -> Tensor:
        """``Jᵀ diag(weights) J``, without ever holding ``J``."""
        everything = torch.arange(self._pulled.shape[1], device=weights.device)
        return self._over(
            lambda v: self._tape.pull(self._residuals, weights * self._product(v)), everything
        )
