"""Hessians and their products at one point: exact where autograd allows, else by differences."""

import torch
from torch import Tensor

from .._autograd.graph import Graph, NoSecondDerivative, probe_vector
from .._autograd.switches import twice_differentiable
from .._batch.rows import Flag, all_, any_, finite, numbers, scale, where
from .._objectives.base import Objective
from .._objectives.compiled import compiled_part
from .._objectives.compiled_graph import CompiledGraph
from .._objectives.point import Point
from .._warn import warn
from .differences import agree, check_product, difference, difference_at_scale

Hessian = Graph | CompiledGraph

_DISAGREES = (
    "its Hessian disagrees with differences of its gradient, as happens with a "
    "once_differentiable autograd.Function or a partly detached gradient"
)
_UNDEFINED = "it is NaN or infinite here, as that of a root, a norm or a power of zero is"


class Curvature:
    """The objective's second derivatives at ``point``, with the weight decay and over all ranks.

    One recorded call of the user's code serves every product and the Hessian. The first time, a
    product is checked against finite differences, and ``diagnostics.exact`` keeps the outcome.
    """

    def __init__(self, objective: Objective, point: Point) -> None:
        self._objective, self._point = objective, point
        self._held = objective.held(point)
        self._graph: Hessian | None = None
        try:
            if objective.diagnostics.exact is not False:
                self._prepare_graph()
        except NoSecondDerivative as error:
            self._use_differences(error)

    def _prepare_graph(self) -> None:
        objective = self._objective
        if objective.diagnostics.exact is None:
            return self._verify()
        compiled = compiled_part(objective)
        shortcut = compiled.hessian(self._point.x) if compiled else None
        if shortcut is None:
            self._record()
        elif not all_(objective.spent()):
            objective.counters.add("n_eval")
            self._graph = shortcut

    def product(self, v: Tensor, needed: Flag) -> Tensor:
        """Return ``H v`` as ``[starts, n]``. A row that is not ``needed`` may hold anything."""
        self._objective.counters.add("n_hvp", needed)
        return self.uncounted_product(v, needed)

    def uncounted_product(self, v: Tensor, needed: Flag = True) -> Tensor:
        if self._graph is not None:
            try:
                return self._exact_product(self._graph, v)
            except NoSecondDerivative as error:
                self._use_differences(error)
        return self._zero_held(self._difference(v, needed))

    def _difference(self, v: Tensor, needed: Flag) -> Tensor:
        return difference(self._objective, self._point, v, needed)

    def hessian(self) -> Tensor:
        """Return the symmetric ``[starts, n, n]`` Hessian, or ``‖g‖ I`` where that is not finite.

        A variable that a bound holds is coupled to no other, so Newton steps are those of the free
        variables.
        """
        rows, point = self.rows(), self._point
        self._objective.counters.add("n_hessian")
        matrix = (rows + rows.mT).mul_(0.5)
        # A hook that masks a weight's gradient clears one of its two lines, and means both.
        masked = (point.grad == 0) & ~(rows.any(1) & rows.any(2))
        matrix.masked_fill_(masked.unsqueeze(1) | masked.unsqueeze(2), 0)
        if self._held is not None:
            matrix.masked_fill_(self._held.unsqueeze(1) | self._held.unsqueeze(2), 0)
            diagonal = matrix.diagonal(dim1=1, dim2=2)
            largest = diagonal.abs().amax(1, keepdim=True)
            diagonal.add_(self._held * largest.masked_fill_(largest == 0, 1))
        usable = finite(numbers(matrix.sum((1, 2))))
        if all_(usable):
            return matrix
        return where(usable, matrix, scale(torch.ones_like(point.x), point.grad_norm).diag_embed())

    def _zero_held(self, v: Tensor) -> Tensor:
        return v if self._held is None else v.masked_fill(self._held, 0)

    def rows(self) -> Tensor:
        """Return the ``[starts, n, n]`` Hessian as computed: not symmetrised, maybe not finite."""
        objective, x = self._objective, self._point.x
        n = x.shape[1]
        if self._graph is not None:
            try:
                matrix = objective.share(self._graph.matrix, n * n)
            except NoSecondDerivative as error:
                self._use_differences(error)
            else:
                if objective.decay is not None:
                    matrix.diagonal(dim1=1, dim2=2).add_(objective.decay)
                return matrix
        units = torch.eye(n, dtype=x.dtype, device=x.device)
        rows = [self._difference(unit.expand_as(x), True) for unit in units]
        return torch.stack(rows, dim=1)

    def _record(self) -> bool:
        """Record the gradient's graph. Return whether any rank's graph has a custom backward."""
        objective, x = self._objective, self._point.x

        def record() -> Tensor:
            objective.counters.add("n_eval")
            with twice_differentiable():
                self._graph = graph = objective.record(x)
            return x.new_tensor([graph.survey.opaque])

        self._graph = None
        return not all_(objective.spent()) and bool(objective.share(record, 1))

    def _exact_product(self, graph: Hessian, v: Tensor) -> Tensor:
        objective = self._objective
        hv = objective.share(lambda: graph.product(v), v.numel())
        return self._zero_held(hv if objective.decay is None else hv + v * objective.decay)

    def _verify(self) -> None:
        """Check one product, since autograd is silently wrong where a gradient is detached."""
        objective, point = self._objective, self._point
        v = self._zero_held(probe_vector(point.x))
        # The difference comes first, as it overwrites the parameters that a graph has saved.
        estimate = self._zero_held(difference(objective, point, v, True))
        opaque = self._record()
        if self._graph is None:
            return
        exact = self._exact_product(self._graph, v)
        if not all_(agree(exact, estimate, point)):
            confirmed, refuted = check_product(objective, point, v, exact, estimate)
            if any_(refuted) or (opaque and not any_(confirmed | objective.spent())):
                raise NoSecondDerivative(_DISAGREES if exact.isfinite().all() else _UNDEFINED)
            self._record()
        objective.diagnostics.exact = True

    def _use_differences(self, error: NoSecondDerivative) -> None:
        """Turn to finite differences for the rest of the run, and warn of the cost."""
        self._graph, self._objective.diagnostics.exact = None, False
        if self._objective.diagnostics.clips:  # the cause, which has had its warning
            return
        warn(
            "the loss has no usable second derivative, so curvature comes from differences of "
            f"gradients, at one evaluation for each product or Hessian row ({error})"
        )


class UncheckedCurvature(Curvature):
    """Second derivatives for a caller that tests what it makes of them on real evaluations.

    It gives no warning, as the user has not asked for a method that needs them. ``sizes`` are the
    scales of the parameters, for finite differences.
    """

    def __init__(self, objective: Objective, point: Point, sizes: Tensor) -> None:
        self.sizes = sizes
        super().__init__(objective, point)
        # A gradient of zero may be the work of a hook, which means that the weight is to stay.
        self.held = point.grad == 0
        if isinstance(self._graph, Graph) and objective.ranks is None and objective.decay is None:
            self.held &= self._graph.gradient != 0
        if self._held is not None:
            self.held |= self._held

    def _prepare_graph(self) -> None:
        self._record()

    def _difference(self, v: Tensor, needed: Flag) -> Tensor:
        return difference_at_scale(self._objective, self._point, v, needed, self.sizes)

    def _use_differences(self, error: NoSecondDerivative) -> None:
        self._graph = None
