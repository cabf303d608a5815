"""The Gauss–Newton model at one point: a Jacobian, and a linear solver for it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._batch.rows import times
from .._closures.ranks import Share
from .solvers.base import Jacobian, System
from .solvers.direct import Direct


@dataclass
class Dense:
    """A Jacobian that is small enough to keep as it is."""

    matrix: Tensor

    @property
    def dtype(self) -> torch.dtype:
        return self.matrix.dtype

    def transposed_times(self, u: Tensor) -> Tensor:
        return times(u, self.matrix)


@dataclass
class OnRanks:
    """A Jacobian of which each rank holds some rows."""

    own: Jacobian
    n: int
    share: Share

    def transposed_times(self, u: Tensor) -> Tensor:
        return self.share(lambda: self.own.transposed_times(u), self.n, u.dtype)


@dataclass
class Model:
    """``JᵀJ + diag(diagonal)``, where ``J`` is the Jacobian of the weighted residuals."""

    jacobian: Jacobian
    system: System
    diagonal: Tensor
    columns: Tensor  # the diagonal of the whole matrix
    residuals: Tensor  # in the order of J's rows, unweighted
    scales: Tensor  # the roots of their weights
    loss: Tensor  # as the tape has it
    partial: bool  # the loss has other parts, whose curvature is missing
    side: int  # of the matrix that an exact solver would factor
    lasting: bool = True  # it outlives the next call of the loss
    explains_gradient: bool = True  # Jᵀr is the gradient that the user's code gave
    still: Tensor | None = None  # the parameters whose gradient that code sets to zero


@dataclass(frozen=True)
class Form:
    """All of a model with a dense Jacobian but its tensors, which compiled code can give."""

    system: type
    partial: bool
    side: int
    values: int  # of one start's Jacobian

    @classmethod
    def of(cls, model: Model) -> "Form | None":
        if not isinstance(model.jacobian, Dense) or model.still is not None:
            return None
        return cls(type(model.system), model.partial, model.side, model.jacobian.matrix[0].numel())

    @staticmethod
    def tensors(model: Model) -> list[Tensor]:
        assert isinstance(model.system, Direct)
        assert isinstance(model.jacobian, Dense)
        matrices = model.system.matrix, model.jacobian.matrix
        return [*matrices, model.diagonal, model.columns, model.residuals, model.scales, model.loss]

    def filled(self, tensors: list[Tensor]) -> Model:
        matrix, jacobian, diagonal, columns, residuals, scales, loss = tensors
        parts = Dense(jacobian), self.system(matrix), diagonal, columns, residuals, scales, loss
        return Model(*parts, self.partial, self.side)
