"""Compares the graph that a Jacobian is read from with the gradient that the closure has left.

A hook on ``.grad``, or a line after ``backward``, changes that gradient outside the graph. Entries
that it sets to zero freeze their parameters. Any other change makes the model partial.
"""

from dataclasses import replace

import torch
from torch import Tensor

from .._autograd.graph import nodes
from .._autograd.tape import Tape
from .._rounding import DERIVATIVE_TOLERANCE
from .._warn import warn
from .linearization import Linearization

REENTRANT = (
    "LevenbergMarquardt cannot differentiate the residuals one at a time through "
    "checkpoint(use_reentrant=True): pass use_reentrant=False, or use Broyden"
)


def is_reentrant(tape: Tape) -> bool:
    return any(node.name() == "CheckpointFunctionBackward" for node in nodes(tape.roots))


class Audit:
    """An audit keeps its last findings, as a call for the graph alone leaves no gradient."""

    def __init__(self) -> None:
        self._still: Tensor | None = None
        self._contradicted = self._warned = False

    def amended(self, linearization: Linearization, tape: Tape) -> Linearization:
        """Return the linearization with ``still`` and ``partial`` set as the gradient shows."""
        if tape.gradient is not None and not tape.batched:
            self._still, self._contradicted = None, False
            if not linearization.explains_gradient:
                self._compare(tape.gradient, linearization, tape)
        if self._still is not None and self._still.shape == tape.x.shape:
            linearization = replace(linearization, still=self._still.to(tape.x.device))
        return replace(linearization, partial=True) if self._contradicted else linearization

    def _compare(self, gradient: Tensor, linearization: Linearization, tape: Tape) -> None:
        """Note how the closure's gradient differs from a new backward pass through its graph."""
        if is_reentrant(tape):
            raise RuntimeError(REENTRANT)
        roots = [pair for pair in zip(tape.roots, tape.seeds, strict=True) if pair[0].requires_grad]
        of_graph = tape.pull(
            [r for r, _ in roots], [torch.ones_like(r) if s is None else s for r, s in roots]
        )
        tolerance = DERIVATIVE_TOLERANCE[torch.float32 if tape.through_float32 else tape.x.dtype]
        # Near a minimum both gradients are rounding, of sums whose terms are up to ‖Jⱼ‖ ‖r‖.
        squares = (linearization.residuals * linearization.scales).square().sum()
        size = (linearization.columns * squares).sqrt()
        still = (gradient == 0) & (of_graph.abs() > torch.finfo(tape.x.dtype).eps * size)
        gap = (gradient - of_graph).masked_fill_(still, 0).abs()
        self._still = still if still.any() else None
        self._contradicted = bool((gap > tolerance * (size + gradient.abs().max())).any())
        if self._contradicted and not (self._warned or tape.clipped):
            self._warned = True
            warn(
                "the closure's gradient is not that of the loss which it differentiates, as when a "
                "hook or a line after backward changes .grad. LevenbergMarquardt follows that "
                "gradient, but its Jacobian does not: put the change into the loss, or use Broyden"
            )
