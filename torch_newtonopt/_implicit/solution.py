"""Makes the solutions of a program differentiable by the tensors ``θ`` that it reads.

At a solution, the Lagrangian ``L = f(x, θ) + Σ λᵢ (gᵢ(x, θ) − limitᵢ)`` is stationary in
``z = (x, λ)``, over the free variables and the active constraints. With ``K = ∇²L`` in those, which
without constraints is the Hessian, the implicit function theorem gives::

    dz/dθ = −K⁻¹ ∂(∇L)/∂θ

So the backward pass of ``v`` solves ``K u = v``, and sends ``−u`` back through the graph of ``∇L``.
That one graph is all that is kept.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._autograd.graph import (
    NoSecondDerivative,
    nodes,
    passes_through_single,
    probe_vector,
)
from .._autograd.switches import twice_differentiable
from .._constraints.program import Program
from .._constraints.scales import sizes_of
from .._constraints.systems import System, graph_of, system_of
from .._result import Status
from .._rounding import DIFFERENCE_TOLERANCE, within_tolerance
from .._subclasses import as_plain
from .._warn import warn
from .premises import failed_premises
from .reads import Recording, record
from .tensor import as_solution

_LISTED = 5  # starts in a warning
_REMEDY = "If the solution is meant as a constant, detach it, or solve under torch.no_grad()"


def differentiable(
    program: Program,
    starts: Tensor,
    x: Tensor,
    statuses: Sequence[Status],
    multipliers: Tensor,
    bounds: Sequence[Tensor],
) -> Tensor:
    """Return the ``[starts, n]`` solutions ``x`` with a graph, or as they are if nothing needs one.

    ``multipliers`` are ``[starts, m]``, and ``bounds`` are those of the user's that require grad.
    """
    defined = [row for row, status in enumerate(statuses) if status != Status.NON_FINITE]
    # An undefined fit stays out of the graph, where its NaN would reach what all fits share.
    rows = torch.tensor(defined or [0], device=x.device)
    n = x.shape[1]

    def lagrangian(z: Tensor) -> Tensor:
        part, point, own = program.part(rows), z[:, :n], z[:, n:]
        value = part.map(part.objective, point)
        if not multipliers.shape[1]:
            return value
        limits = part.constraints.active_limits(own)
        return value + (own * (part.map(part.constraints, point) - limits)).sum(1)

    with twice_differentiable():
        recording = record(lagrangian, torch.cat((x, multipliers), dim=1)[rows])
        if not (recording.sources or bounds):
            return x
        sizes = x.abs().maximum(sizes_of(starts.reshape(x.shape)))[rows]
        conditions = _Conditions(program.part(rows), recording, rows, statuses, sizes)
        conditions.check_custom_backward(lagrangian)
    sources = [as_plain(source) for source in (*recording.sources, *bounds)]
    return as_solution(_Solution.apply(x, conditions, *sources))


def _gradient(value: Tensor, z: Tensor, create_graph: bool) -> Tensor:
    return torch.autograd.grad(value.sum(), z, create_graph=create_graph)[0]


class _Conditions:
    """The conditions of optimality, ``∇L = 0``, of the fits numbered ``rows``."""

    def __init__(
        self,
        program: Program,
        recording: Recording,
        rows: Tensor,
        statuses: Sequence[Status],
        sizes: Tensor,
    ) -> None:
        self._sizes, n = sizes, sizes.shape[1]
        self._stand_ins, self._rows, self._statuses = recording.stand_ins, rows, statuses
        self._z, self._n, self._box = recording.point, n, program.box
        self._failure: str | None = None  # why there is no second derivative
        z, value = recording.point, recording.value
        single = passes_through_single([value], [z])
        self._precision = torch.float32 if single else z.dtype
        try:
            gradient = _gradient(value, z, create_graph=True)
        except RuntimeError as error:
            gradient, self._failure = torch.zeros_like(z), str(NoSecondDerivative(error))
        self._graph = graph_of(gradient, z, value)
        self._held = program.held(z.detach()[:, :n], gradient.detach()[:, :n])
        active = (z[:, n:] != 0) | (program.constraints.low == program.constraints.high)
        self._free = torch.cat((~self._held, active), dim=1)

    def check_custom_backward(self, lagrangian: Callable[[Tensor], Tensor]) -> None:
        """Test one product against differences if the loss has a backward that is not torch's.

        Autograd takes a backward that it cannot differentiate for a constant, without an error.
        """
        graph, z, n = self._graph, self._z.detach(), self._n
        if self._failure is not None or not graph.survey.opaque:
            return
        if any(node.name().endswith("::Error") for node in nodes([graph.gradient])):
            self._failure = "it uses a once_differentiable autograd.Function"
            return
        step = torch.finfo(self._precision).eps ** (1 / 3) * probe_vector(z) * self._free
        step[:, n:] = 0
        step[:, :n] *= sizes_of(z[:, :n]).mean(1, keepdim=True)
        if self._box is not None:
            room = (z[:, :n] - self._box.low).minimum(self._box.high - z[:, :n])
            step[:, :n] *= room > step[:, :n].abs()
        ends = [(z + side * step).requires_grad_() for side in (1, -1)]
        try:
            ahead, behind = (_gradient(lagrangian(end), end, create_graph=False) for end in ends)
            exact = 2 * graph.product(step)
        except (NoSecondDerivative, RuntimeError) as error:
            self._failure = str(NoSecondDerivative(error))
            return
        gap, size = (ahead - behind - exact).norm(dim=1), (ahead - behind).norm(dim=1)
        if not within_tolerance(gap, size, DIFFERENCE_TOLERANCE[self._precision]).all():
            self._failure = "autograd's Hessian disagrees with differences of the gradient"

    @cached_property
    def _system(self) -> System:
        return system_of(self._graph, self._free, self._n, torch.finfo(self._precision).eps)

    @cached_property
    def _failed_premises(self) -> tuple[Tensor, Tensor]:
        eps = torch.finfo(self._precision).eps
        return failed_premises(self._graph, self._system, self._sizes, eps)

    def pull_back(self, v: Tensor, bounds: int) -> list[Tensor | None]:
        """Return ``vᵀ dx/dθ`` for each source, and None for each of so many bounds."""
        used = (v != 0).any(1)
        own = torch.nn.functional.pad(v[self._rows], (0, self._z.shape[1] - self._n))
        try:
            if self._failure is not None:
                raise NoSecondDerivative(self._failure)
            u, unsolved = self._system.solve(own)
            moving, singular = self._failed_premises
            gradients = self._through_the_gradient(-u)
        except NoSecondDerivative as error:
            raise RuntimeError(
                "the gradient through a solution needs second derivatives of the function that was "
                f"minimized, and it has none ({error}). {_REMEDY}"
            ) from error
        self._warn(used, moving, singular | unsolved, bool(bounds and self._held.any()))
        return [*gradients, *[None] * bounds]

    def _through_the_gradient(self, seed: Tensor) -> Sequence[Tensor | None]:
        gradient = self._graph.gradient
        if not (gradient.requires_grad and self._stand_ins):
            return [torch.zeros_like(leaf) for leaf in self._stand_ins]
        return torch.autograd.grad(
            gradient, self._stand_ins, seed, retain_graph=True, materialize_grads=True
        )

    def _warn(
        self, used: Tensor, moving: Tensor, singular: Tensor, on_a_variable_bound: bool
    ) -> None:
        """Name what makes the gradient untrue, in the fits whose solution is ``used``."""
        statuses = self._statuses
        unfinished = [i for i in used.nonzero()[:, 0].tolist() if statuses[i] != Status.CONVERGED]
        if unfinished:
            reasons = ", ".join(sorted({statuses[row] for row in unfinished}))
            warn(
                f"the run has not converged{self._where(unfinished)} ({reasons}), so the gradient "
                f"through its solution is not the true one. {_REMEDY}"
            )
        used = used.index_fill(0, self._rows.new_tensor(unfinished), False)[self._rows]
        if rows := self._rows[moving & used].tolist():
            warn(
                f"the loss is not stationary at the solution{self._where(rows)}, so the gradient "
                "through it is not the true one. State a kink, as of abs or max, by bounds or "
                "constraints, tighten a loose tolerance, and add a weight_decay if the minimum is "
                f"at infinity. {_REMEDY}"
            )
        if rows := self._rows[singular & used].tolist():
            warn(
                f"the Hessian at the solution is singular, nearly so or not finite"
                f"{self._where(rows)}, so the gradient through the solution is arbitrary in the "
                f"directions that the loss does not determine: add a weight_decay. {_REMEDY}"
            )
        if on_a_variable_bound:
            warn(
                "the solution is on its bounds, which require grad but get no gradient through it: "
                "state them as a Constraint, whose limits do, or detach them"
            )

    def _where(self, rows: list[int]) -> str:
        if len(self._statuses) == 1:
            return ""
        more = f" and {len(rows) - _LISTED} more" if len(rows) > _LISTED else ""
        return f" in start{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:_LISTED]))}{more}"

    @property
    def count(self) -> int:
        """The number of sources."""
        return len(self._stand_ins)


class _Solution(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, conditions: _Conditions, *sources: Tensor) -> Tensor:
        # Not save_for_backward, which would forbid a second pass, and any change of the sources.
        ctx.conditions, ctx.sources = conditions, sources
        return x.clone()

    @staticmethod
    def backward(ctx: Any, v: Tensor) -> tuple[Tensor | None, ...]:
        with torch.no_grad():
            bounds = len(ctx.sources) - ctx.conditions.count
            gradients = ctx.conditions.pull_back(as_plain(v), bounds)
        if torch.is_grad_enabled():
            gradients = [g if g is None else _Final.apply(g, v, *ctx.sources) for g in gradients]
        return None, None, *gradients


class _Final(torch.autograd.Function):
    """A gradient that refuses to be differentiated by anything that it depends on.

    ``once_differentiable`` would not do, as ``autograd.grad`` passes its refusal by in silence.
    """

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *dependencies: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, v: Tensor) -> None:
        raise RuntimeError("a solution of minimize or multistart can be differentiated only once")
