"""Loss, gradient and curvature on flat vectors, with the counting and the weight decay."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from .._rows import Flag, Number, all_, dot, finite, norm, numbers, scale, where
from .graph import Graph
from .tally import Tally

Gradient = Callable[[], Tensor]
Product = Callable[[Tensor, Flag], Tensor]


@dataclass
class Point:
    x: Tensor
    loss: Number
    grad: Tensor
    grad_norm: Number


class Objective(ABC):
    """The user's loss plus ``½ Σ decay x²``, for each start."""

    def __init__(self, tally: Tally, decay: float | Tensor, max_eval: int | None) -> None:
        self.tally = tally
        self._decay = decay if isinstance(decay, Tensor) or decay else None
        # A batch always begins from zero, so one limit serves all of its starts.
        used = int(torch.as_tensor(tally.get("n_eval")).max()) if max_eval else 0
        self._limit = None if max_eval is None else used + max_eval

    @abstractmethod
    def _call(self, x: Tensor) -> tuple[Number, Gradient]:
        """Call the user's code once."""

    @abstractmethod
    def _record(self, x: Tensor) -> Graph:
        """Call the user's code once, and keep the graph of the gradient."""

    def take(self, rows: Tensor) -> Self:
        """The objective of some of the starts."""
        view = copy.copy(self)
        view.tally = self.tally.take(rows)
        return view

    def spent(self) -> Flag:
        """Whether ``max_eval`` allows no further call."""
        return self._limit is not None and self.tally.get("n_eval") >= self._limit

    def evaluate(self, x: Tensor) -> tuple[Number, Gradient]:
        """The loss, and a function for the gradient that is valid until the next evaluation."""
        self.tally.add("n_eval")
        loss, gradient = self._call(x)
        if self._decay is None:
            return loss, gradient
        pull = x * self._decay
        return loss + 0.5 * dot(x, pull), lambda: gradient() + pull

    def point(self, x: Tensor) -> Point:
        loss, gradient = self.evaluate(x)
        grad = gradient()
        return Point(x, loss, grad, norm(grad))

    def count_start(self) -> None:
        self.tally.add("n_loss")
        self.tally.add("n_grad")

    def products(self, point: Point) -> Product:
        """A function for ``H v``, given ``v`` and the starts that need it. All share one graph."""
        graph = self._graph(point)

        def product(v: Tensor, needed: Flag) -> Tensor:
            self.tally.add("n_hvp", needed)
            hv = graph.product(v)
            return hv if self._decay is None else hv + v * self._decay

        return product

    def hessian(self, point: Point) -> Tensor:
        """The symmetric ``[starts, n, n]`` Hessian, or ``‖g‖ I`` where that is not finite."""
        rows = self._graph(point).matrix()
        self.tally.add("n_hessian")
        matrix = (rows + rows.mT).mul_(0.5)
        if self._decay is not None:
            matrix.diagonal(dim1=1, dim2=2).add_(self._decay)
        usable = finite(numbers(matrix.sum((1, 2))))
        if all_(usable):
            return matrix
        return where(usable, matrix, scale(torch.ones_like(point.x), point.grad_norm).diag_embed())

    def _graph(self, point: Point) -> Graph:
        self.tally.add("n_eval")
        return self._record(point.x)


def check_loss(loss: Tensor, source: str) -> None:
    """Refuse a loss that is not one real number."""
    if loss.numel() != 1:
        raise ValueError(
            f"the {source} returned a loss of shape {tuple(loss.shape)}, but the loss must be a "
            "scalar: reduce it with .sum() or .mean()"
        )
    if not loss.is_floating_point():
        raise TypeError(
            f"the {source} returned a loss of dtype {loss.dtype}, but the loss must be a real "
            "floating-point scalar: for complex residuals use .abs().square().sum()"
        )
