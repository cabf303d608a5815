"""The interfaces of a Jacobian and of a linear solver, as Levenberg–Marquardt uses them.

A ``System`` holds ``JᵀJ`` at one point. For each damping it gives a ``Factor``, which solves with
``M = JᵀJ + E`` for a diagonal ``E``. Vectors have a row for each start.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol

from torch import Tensor

from ..._batch.rows import Flag, Number

# Takes (change, s, h), where change = r(x + h s) − r(x) for the weighted residuals r, and returns
# M⁻¹ Jᵀr''. Here r'' ≈ (2/h) (change/h − J s) is the second derivative of r along the step s.
Bend = Callable[[Tensor, Tensor, float], Tensor]


class Jacobian(Protocol):
    def transposed_times(self, u: Tensor) -> Tensor:
        """Return ``Jᵀu``."""


@dataclass
class SolverState:
    """What an iterative solver carries from one Jacobian to the next."""

    block_size: Number = 0.0  # the number of its principal columns; zero until it has been used
    needs_double: Flag = False  # the damping is too small for factors in float32


class Factor(ABC):
    """``M = JᵀJ + E``, ready to be solved with."""

    @abstractmethod
    def solve(self, b: Tensor) -> Tensor:
        """Return ``M⁻¹ b``, or its best approximation in some subspace."""

    @abstractmethod
    def damped(self, v: Tensor) -> Tensor:
        """Return the damping's part of ``E v``."""

    @abstractmethod
    def bends(self, jacobian: Jacobian, v: Tensor) -> Bend:
        """Return the ``Bend`` for steps near ``v``. Call this before the loss is called again."""

    @abstractmethod
    def advise(self, solver_state: SolverState) -> None:
        """Write into ``solver_state`` what the last ``solve`` suggests for the next Jacobian."""


class System(ABC):
    """``JᵀJ``, in the form that one linear solver needs."""

    name: ClassVar[str]
    resolution: ClassVar[float]  # the least eigenvalue that it shows, with columns of unit length
    exact: ClassVar[bool] = True  # its steps and its diagonal are no estimates

    @abstractmethod
    def diagonal(self) -> Tensor:
        """Return the diagonal of ``JᵀJ``."""

    @abstractmethod
    def times(self, v: Tensor) -> Tensor:
        """Return ``JᵀJ v``."""

    @abstractmethod
    def factor(self, fixed: Tensor, damping: Tensor, thorough: bool = False) -> Factor:
        """Return the factor of ``JᵀJ + diag(fixed + damping)``.

        ``thorough`` asks an iterative solver for accuracy before speed. A solver may scale the
        damping, in coordinates of its own.
        """
