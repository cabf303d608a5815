"""Hessians and their products from compiled code, where that pays."""

from torch import Tensor

from .._autograd.graph import Graph
from .._autograd.switches import twice_differentiable
from .._tracing.compiled import Programs
from .base import Objective
from .plain import PlainObjective

# The mean values of an operation, up to which dispatch outweighs arithmetic. A compiled product
# repeats the forward and backward passes, which a retained graph makes once for all products.
_PRODUCT_SIZE = 2000
_HESSIAN_VALUES = 1 << 20  # the same mean, times the number of rows and of starts


class CompiledGraph:
    """Stands in for a ``Graph``, which it records only if there is no shortcut."""

    def __init__(
        self, objective: PlainObjective, programs: Programs, x: Tensor, operation_size: float
    ) -> None:
        self._objective, self._programs, self._x = objective, programs, x
        self._operation_size = operation_size
        self._graph: Graph | None = None

    def product(self, v: Tensor) -> Tensor:
        pays = self._graph is None and self._operation_size * len(v) <= _PRODUCT_SIZE
        if pays and (
            found := self._programs.other("product", self._objective, _product, self._x, v)
        ):
            return found[0]
        return self._real().product(v)

    def matrix(self) -> Tensor:
        pays = self._graph is None and self._operation_size * self._x.numel() <= _HESSIAN_VALUES
        if pays and (found := self._programs.other("Hessian", self._objective, _matrix, self._x)):
            return found[0]
        return self._real().matrix()

    def _real(self) -> Graph:
        if self._graph is None:
            with twice_differentiable():
                self._graph = self._objective.record(self._x)
        return self._graph


def _product(objective: Objective, x: Tensor, v: Tensor) -> list[Tensor]:
    with twice_differentiable():
        return [objective.record(x).product(v)]


def _matrix(objective: Objective, x: Tensor) -> list[Tensor]:
    with twice_differentiable():
        return [objective.record(x).matrix_at_once()]
