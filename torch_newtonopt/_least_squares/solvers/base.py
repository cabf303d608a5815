"""What the rule may ask of a Jacobian and of a linear solver, whatever their kind."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol

from torch import Tensor

from ..._batch.rows import Flag, Number

# M⁻¹ Jᵀr'' along a step s, from the change of the weighted residuals over h s: (change, s, h).
Bend = Callable[[Tensor, Tensor, float], Tensor]


class Jacobian(Protocol):
    def transposed_times(self, u: Tensor) -> Tensor:
        """``Jᵀu``."""


@dataclass
class SolverState:
    """What an iterative solver carries from one Jacobian to the next."""

    block_size: Number = 0.0  # its principal columns; zero until it has been used
    needs_double: Flag = False  # the damping is too small for factors in float32


class Factor(ABC):
    """``M = JᵀJ + E``, ready to be solved with."""

    @abstractmethod
    def solve(self, b: Tensor) -> Tensor:
        """``M⁻¹ b``, or its best approximation in some subspace."""

    @abstractmethod
    def damped(self, v: Tensor) -> Tensor:
        """The damping's part of ``E v``."""

    @abstractmethod
    def bends(self, jacobian: Jacobian, v: Tensor) -> Bend:
        """For steps that correct ``v``. Ask for it before the loss is called again."""

    @abstractmethod
    def advise(self, solver_state: SolverState) -> None:
        """Say what the last ``solve`` suggests for the next Jacobian."""


class System(ABC):
    """``JᵀJ``, in the form that one linear solver needs."""

    name: ClassVar[str]
    resolution: ClassVar[float]  # the least eigenvalue that it shows, with columns of unit length
    exact: ClassVar[bool] = True  # its steps and its diagonal are no estimates

    @abstractmethod
    def diagonal(self) -> Tensor: ...

    @abstractmethod
    def times(self, v: Tensor) -> Tensor: ...

    @abstractmethod
    def factor(self, fixed: Tensor, damping: Tensor, thorough: bool = False) -> Factor:
        """With ``E = diag(fixed + damping)``. ``thorough`` asks for accuracy before speed.

        A solver may scale the damping, in coordinates of its own.
        """
