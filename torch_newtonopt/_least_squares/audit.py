"""Holds the graph that a Jacobian is read from against the gradient that the closure has left.

A hook on ``.grad``, or a line after ``backward``, changes that gradient outside the graph.
"""

import torch
from torch import Tensor

from .._autograd.graph import nodes
from .._autograd.tape import Tape
from .._rounding import DERIVATIVE_TOLERANCE
from .._warn import warn
from .model import Model

REENTRANT = (
    "LevenbergMarquardt cannot differentiate the residuals one at a time through "
    "checkpoint(use_reentrant=True): pass use_reentrant=False, or use Broyden"
)


def is_reentrant(tape: Tape) -> bool:
    return any(node.name() == "CheckpointFunctionBackward" for node in nodes(tape.roots))


class Audit:
    """It outlives a step, as a call for the graph alone leaves no gradient to compare with."""

    def __init__(self) -> None:
        self._still: Tensor | None = None
        self._contradicted = self._warned = False

    def amend(self, model: Model, tape: Tape) -> None:
        """Mark what the closure keeps still, and a matrix that is not that of its gradient."""
        if tape.gradient is not None and not tape.batched:
            self._still, self._contradicted = None, False
            if not model.explains_gradient:
                self._compare(tape.gradient, model, tape)
        if self._still is not None and self._still.shape == tape.x.shape:
            model.still = self._still.to(tape.x.device)
        model.partial |= self._contradicted

    def _compare(self, real: Tensor, model: Model, tape: Tape) -> None:
        if is_reentrant(tape):
            raise RuntimeError(REENTRANT)
        roots = [pair for pair in zip(tape.roots, tape.seeds, strict=True) if pair[0].requires_grad]
        graph = tape.pull(
            [r for r, _ in roots], [torch.ones_like(r) if s is None else s for r, s in roots]
        )
        share = DERIVATIVE_TOLERANCE[torch.float32 if tape.single else tape.x.dtype]
        # Near a minimum both are rounding, of terms that are as large as this.
        terms = (model.columns * (model.residuals * model.scales).square().sum()).sqrt()
        rounding = torch.finfo(tape.x.dtype).eps * terms
        still = (real == 0) & (graph.abs() > rounding)
        gap = (real - graph).masked_fill_(still, 0).abs()
        self._still = still if still.any() else None
        self._contradicted = bool((gap > share * (terms + real.abs().max())).any())
        if self._contradicted and not (self._warned or tape.clipped):
            self._warned = True
            warn(
                "the closure's gradient is not that of the loss which it differentiates, as when a "
                "hook or a line after backward changes .grad. LevenbergMarquardt follows that "
                "gradient, but its Jacobian does not: put the change into the loss, or use Broyden"
            )
