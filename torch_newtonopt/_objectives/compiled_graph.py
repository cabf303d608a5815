"""Hessians and their products from compiled code, where that pays."""

import math

from torch import Tensor

from .._autograd.graph import Graph
from .._autograd.switches import twice_differentiable
from .._tracing.compiled import Plain, Programs
from .base import Objective
from .plain import PlainObjective

# A compiled product repeats the forward and backward passes, which a retained graph makes once for
# all products. It pays while dispatch outweighs arithmetic: up to this mean size of an operation.
_PRODUCT_SIZE = 2000
_HESSIAN_VALUES = 1 << 20  # the like limit on that mean times the Hessian's rows and the starts


class CompiledGraph:
    """Offers the products and the Hessian of a ``Graph`` at ``x``, from compiled code.

    Where compiling does not pay or is refused, it records a real ``Graph`` and uses that from then
    on. The caller has counted one evaluation. Each real call after the first is counted here, and
    the result is NaN if ``max_eval`` forbids it.
    """

    def __init__(
        self, objective: PlainObjective, programs: Programs, x: Tensor, operation_size: float
    ) -> None:
        self._objective, self._programs, self._x = objective, programs, x
        self._operation_size = operation_size
        self._graph: Graph | None = None
        self._has_called = False

    def product(self, v: Tensor) -> Tensor:
        pays = self._operation_size * len(v) <= _PRODUCT_SIZE
        if pays and (found := self._compiled("product", _product, v)) is not None:
            return found
        graph = self._real()
        return v * math.nan if graph is None else graph.product(v)

    def matrix(self) -> Tensor:
        x = self._x
        pays = self._operation_size * x.numel() <= _HESSIAN_VALUES
        if pays and (found := self._compiled("Hessian", _matrix)) is not None:
            return found
        graph = self._real()
        return x.new_full((*x.shape, x.shape[1]), math.nan) if graph is None else graph.matrix()

    def _compiled(self, name: str, plain: Plain, *more: Tensor) -> Tensor | None:
        if self._graph is not None:
            return None
        given = self._x, *more
        found = self._programs.other(name, self._objective, plain, *given, may_call=self._may_call)
        return found[0] if found else None

    def _real(self) -> Graph | None:
        if self._graph is None and self._may_call():
            with twice_differentiable():
                self._graph = self._objective.record(self._x)
        return self._graph

    def _may_call(self) -> bool:
        if self._has_called:
            return self._objective.count_call()
        self._has_called = True
        return True


def _product(objective: Objective, x: Tensor, v: Tensor) -> list[Tensor]:
    with twice_differentiable():
        return [objective.record(x).product(v)]


def _matrix(objective: Objective, x: Tensor) -> list[Tensor]:
    with twice_differentiable():
        return [objective.record(x).matrix_at_once()]
