"""Loss, gradient and curvature on flat vectors, with the counting and the weight decay."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self, TypeVar

import torch
from torch import Tensor

from .._batch.rows import Flag, Number, dot, norm, numbers
from .._closures.tape import Tape
from .._closures.team import Team
from .._curvature.graph import Graph
from .box import Box
from .tally import Tally

if TYPE_CHECKING:
    from .._least_squares.linearizer import Linearizer
    from .._tracing.compiled import Compiled

Gradient = Callable[[], Tensor]
T = TypeVar("T", Tensor, Number)


@dataclass
class Point:
    x: Tensor
    loss: Number
    grad: Tensor  # in a box, the projected gradient: zero for the variables that a bound holds
    grad_norm: Number
    held: Tensor | None = None  # in a box, those variables
    full_grad: Tensor | None = None  # in a box, the gradient before that projection

    @property
    def true_grad(self) -> Tensor:
        return self.grad if self.full_grad is None else self.full_grad


@dataclass
class Findings:
    """What is known about the user's code, over all steps."""

    exact: bool | None = None  # whether autograd's second derivatives hold; None until tried
    audited: bool = False  # whether the closure has been watched for clipping
    clips: bool = False  # whether it was seen to change the gradients
    compiled: bool = False  # whether it has called a compiled module
    projects: bool = False  # whether it has changed the weights itself


class Objective(ABC):
    """``± loss + ½ Σ decay x²`` for each start, with a minus to maximize."""

    linearizer: "Linearizer | None" = None  # for a rule that works on the residuals
    compiled: "Compiled | None" = None
    box: Box | None = None  # the user's code is called only inside it
    # What the user's code reads besides constants: the tensors that hold the pieces of x, if it
    # does not take x itself, and those with a row for each start.
    parameters: Sequence[Tensor] = ()
    each: Sequence[Tensor] = ()
    batched = False  # its starts are some of a batch, even if only one is left

    def __init__(
        self,
        tally: Tally,
        findings: Findings,
        decay: float | Tensor,
        max_eval: int | None,
        maximize: bool,
    ) -> None:
        self.tally, self.findings, self.maximize = tally, findings, maximize
        self._begun = False  # the first call has returned
        self.decay = decay if isinstance(decay, Tensor) or decay else None
        # A batch always begins from zero, so one limit serves all of its starts.
        used = int(torch.as_tensor(tally.get("n_eval")).max()) if max_eval else 0
        self._limit = None if max_eval is None else used + max_eval

    @abstractmethod
    def _call(self, x: Tensor) -> tuple[Number, Gradient]:
        """Call the user's code once."""

    @abstractmethod
    def record(self, x: Tensor) -> Graph:
        """Call the user's code once, and keep the graph of the gradient."""

    @abstractmethod
    def record_loss(self, x: Tensor) -> Tape | None:
        """Call the user's code once, uncounted, for the graph of the loss if that is defined."""

    @property
    def team(self) -> Team | None:
        """The processes that hold parts of the loss, if there are several."""
        return None

    def share(
        self, compute: Callable[[], Tensor], size: int, dtype: torch.dtype | None = None
    ) -> Tensor:
        """The ``size`` values from ``compute``, averaged over the processes that share the loss."""
        return compute()

    def held(self, point: Point) -> Tensor | None:
        """The variables that a wall holds at ``point``, if there are walls."""
        return point.held

    def take(self, rows: Tensor) -> Self:
        """The objective of some of the starts."""
        view = copy.copy(self)
        view.tally = self.tally.take(rows)
        view.each = [data.index_select(0, rows) for data in self.each]
        return view

    @contextmanager
    def alone(self, row: int) -> Iterator[Self]:
        """The objective of one start, for the length of the block."""
        with self.tally.alone(row) as tally:
            view = copy.copy(self)
            view.tally, view.each = tally, [data[row : row + 1] for data in self.each]
            yield view

    def spent(self) -> Flag:
        """Whether ``max_eval`` allows no further call."""
        return self._limit is not None and self.tally.get("n_eval") >= self._limit

    def evaluate(self, x: Tensor) -> tuple[Number, Gradient]:
        """The loss, and a function for the gradient that is valid until the next evaluation.

        Where ``x`` lies beyond a wall, it is moved onto that wall in place.
        """
        self.tally.add("n_eval")
        if self.box is not None:
            self.box.project(x, out=x)
        taped = self.linearizer is not None and self._begun and self.linearizer.needs_tape(self)
        if self.compiled is None or not self.compiled.active or taped:
            return self._whole(x, *self._call(x))
        if self._begun:
            results = self.compiled.gradient(self, Objective._plain, x)
        else:
            self.compiled.begin(self, x, results := self._plain(x))
        return self._from_results(x, *results)

    def confirmed(self, x: Tensor) -> Point | None:
        """The point from a real call, or None if the compiled code has not been the user's."""
        assert self.compiled is not None
        results = self.compiled.confirm(self, Objective._plain, x)
        return None if results is None else self.at(x, *self._from_results(x, *results))

    @property
    def grain(self) -> float | None:
        """The mean values of one start's operations, while they are compiled."""
        return None if self.compiled is None else self.compiled.grain

    def shortcut(self, name: str, plain: Callable[..., Any], *given: Tensor) -> Any:
        """``plain(self, *given)`` from compiled code, or None where there is none."""
        return None if self.compiled is None else self.compiled.other(name, self, plain, *given)

    def _plain(self, x: Tensor) -> tuple[Any, Tensor]:
        loss, gradient = self._call(x)
        return loss, gradient()

    def _from_results(self, x: Tensor, *results: Any) -> tuple[Number, Gradient]:
        loss, grad = results
        alone = isinstance(loss, Tensor) and len(x) == 1
        return self._whole(x, numbers(loss) if alone else loss, lambda: grad)

    def _whole(self, x: Tensor, loss: Number, gradient: Gradient) -> tuple[Number, Gradient]:
        """From the user's loss to the one that is minimized."""
        if self.decay is None:
            return (-loss, lambda: -gradient()) if self.maximize else (loss, gradient)
        pull = x * self.decay
        return self.signed(loss) + 0.5 * dot(x, pull), lambda: self.signed(gradient()) + pull

    def signed(self, value: T) -> T:
        """From the user's sign of the loss to the loop's, or back."""
        return -value if self.maximize else value

    def point(self, x: Tensor) -> Point:
        return self.at(x, *self.evaluate(x))

    def at(self, x: Tensor, loss: Number, gradient: Gradient) -> Point:
        """The point that an evaluation has found."""
        grad = gradient()
        if self.box is None:
            return Point(x, loss, grad, norm(grad))
        held = self.box.binding(x, grad)
        projected = grad.masked_fill(held, 0)
        return Point(x, loss, projected, norm(projected), held, grad)

    def count_start(self) -> None:
        self.tally.add("n_loss")
        self.tally.add("n_grad")
