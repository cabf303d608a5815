"""Hessians and their products from compiled code, where that pays."""

from torch import Tensor

from .._autograd.graph import Graph
from .._autograd.switches import twice_differentiable
from .._tracing.compiled import Programs
from .base import Objective
from .plain import PlainObjective

# A compiled product repeats the forward and backward passes, which a retained graph makes once for
# all products. It pays while dispatch outweighs arithmetic: up to this mean size of an operation.
_PRODUCT_SIZE = 2000
_HESSIAN_VALUES = 1 << 20  # the like limit on that mean times the Hessian's rows and the starts


class CompiledGraph:
    """Offers the products and the Hessian of a ``Graph`` at ``x``, from compiled code.

    Where compiling does not pay or is refused, it records a real ``Graph`` and uses that from then
    on.
    """

    def __init__(
        self, objective: PlainObjective, programs: Programs, x: Tensor, operation_size: float
    ) -> None:
        self._objective, self._programs, self._x = objective, programs, x
        self._operation_size = operation_size
        self._graph: Graph | None = None

    def product(self, v: Tensor) -> Tensor:
        pays = self._graph is None and self._operation_size * len(v) <= _PRODUCT_SIZE
        found = pays and self._programs.other("product", self._objective, _product, self._x, v)
        return found[0] if found else self._real().product(v)

    def matrix(self) -> Tensor:
        pays = self._graph is None and self._operation_size * self._x.numel() <= _HESSIAN_VALUES
        found = pays and self._programs.other("Hessian", self._objective, _matrix, self._x)
        return found[0] if found else self._real().matrix()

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
