"""Two warnings for a network whose low loss, or slow run, has a cause that the user can remove."""

import math

import torch
from torch import Tensor

from .._autograd.graph import nodes
from .._autograd.tape import Tape
from .._objectives.point import Point
from .._torch_internals import saved
from .._warn import warn
from .memory import unless_out_of_memory
from .squares.nodes import inputs, kind
from .squares.terms import Squares

# A run is slow if its loss has not fallen by this factor in so many iterations, and is above this
# share of the first. Most runs linger for a while at first, so the first period does not count.
_HEALTHY_FACTOR, _PERIOD, _UNFINISHED = 10, 50, 1e-6
_UNBALANCED = 100  # the ratio of two traces

_JUMP = 1e3  # the loss on new points over that on the last ones, at which a run fits its points
# Fitting the points comes on gradually. A jump after a redraw that stayed below this is a new loss.
_FIRST_SIGN = 100
_SAME_WEIGHT = 2  # the factor within which a term's total weight counts as unchanged
_INPUTS = {"Addmm": "mat1", "Mm": "self", "Linear": "self", "Convolution": "input"}


class SlowRunHint:
    """Points to ``balance=True``, once."""

    def __init__(self) -> None:
        self._steps, self._given = 0, False
        self._first = self._last = math.inf  # the losses at the start, and a period ago

    def is_due(self, loss: float) -> bool:
        """Count an iteration, and return whether it ends a period in which the run was slow."""
        self._steps += 1
        if self._steps == 1:
            self._first = loss
        if self._given or self._steps % _PERIOD:
            return False
        before, self._last = self._last, loss
        return loss > before / _HEALTHY_FACTOR and loss > _UNFINISHED * self._first

    def consider(self, traces: Tensor) -> None:
        sizes = [trace for trace in traces[0].tolist() if trace > 0]
        if sizes and max(sizes) > _UNBALANCED * min(sizes):
            self._given = True
            warn(
                f"the run is slow, and one term of the loss is {max(sizes) / min(sizes):.0e} times "
                "as sensitive to the weights as another, which is then all but ignored: if all "
                "terms can vanish together, as in a physics-informed loss, pass balance=True"
            )


class RedrawCheck:
    """Warns once if new points show that a run has been fitting its points and not the function.

    The loss also jumps if the user changes it. So the inputs of the first layers must have changed,
    and the terms and their weights must not.
    """

    def __init__(self) -> None:
        self.last: Point | None = None  # where the run last stood
        self._marks: Tensor | None = None  # the inputs' checksum, and each term's total weight
        self._first_loss, self._last_jump, self._warned = 0.0, math.inf, False

    def begin_step(self, point: Point, tape: Tape, found: list[Squares]) -> None:
        if self._warned or (checksum := _checksum_of_inputs(tape)) is None:
            return
        marks = torch.stack([checksum, *(term.weights.sum().to(checksum) for term in found)])
        old, self._marks = self._marks, marks
        loss, self._first_loss = float(point.loss), self._first_loss or float(point.loss)
        if old is None or self.last is None or old.shape != marks.shape or not self.last.loss > 0:
            return
        jump, last_jump = loss / float(self.last.loss), self._last_jump
        if jump != 1:
            self._last_jump = jump
        matters = loss > max(_UNFINISHED, point.eps**0.5) * self._first_loss
        if jump < _JUMP or last_jump < _FIRST_SIGN or not matters:
            return
        ratios = (marks / old.to(marks)).tolist()
        same_terms = all(1 / _SAME_WEIGHT < ratio < _SAME_WEIGHT for ratio in ratios[1:])
        if ratios[0] != 1 and same_terms and torch.equal(point.x, self.last.x.to(point.x)):
            self._warned = True
            warn(
                f"the loss on the new points is {jump:.0e} times that on the last ones, so the run "
                "is fitting its points and may be wrong between them: draw more points, draw them "
                "more often (a lower max_iter), or stop by validation="
            )


def _checksum_of_inputs(tape: Tape) -> Tensor | None:
    """Return a sum over the inputs of the layers with no other below them, if there are any."""
    total = None
    with unless_out_of_memory(RuntimeError):  # the graph may not have kept them
        layers = [node for node in reversed(nodes(tape.roots)) if kind(node) in _INPUTS]
        for node in layers:
            if _is_first(node) and (values := saved(node, _INPUTS[kind(node)])) is not None:
                part = values.detach().cos().sum(dtype=tape.x.dtype)
                total = part if total is None else total + part
    return total


def _is_first(layer: object) -> bool:
    queue = [child for child, _ in inputs(layer)]
    seen = set(queue)
    for node in queue:
        if kind(node) in _INPUTS:
            return False
        below = {child for child, _ in inputs(node)} - seen
        seen |= below
        queue += below
    return True
