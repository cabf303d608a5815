"""The objective of a plain function, vectorised over the starts."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial

import torch
from torch import Tensor

from .._autograd.graph import Graph, NoSecondDerivative, passes_through_single, survey
from .._autograd.rectifiers import KeepingReluArguments
from .._autograd.switches import twice_differentiable
from .._autograd.tape import Tape
from .._closures.diagnostics import Diagnostics
from .._closures.mistakes import check_loss, is_undefined
from .._subclasses import as_plain
from .._tracing.recorder import is_recording
from .counters import BatchCounters, Counters
from .plain import Called, PlainObjective, TapeReader


def over_starts(
    fn: Callable[..., Tensor], x: Tensor, shape: torch.Size, each: Sequence[Tensor] = ()
) -> Tensor:
    """Return ``fn(x[i].view(shape), *(data[i] for data in each))``, stacked over the starts."""
    if x.shape[0] == 1:  # one row needs no vmap
        return fn(x.view(shape), *(data[0] for data in each)).unsqueeze(0)
    return torch.vmap(fn)(x.view(-1, *shape), *each)


class FunctionObjective(PlainObjective):
    """The objective of ``fn(x, *each)``, as ``minimize`` and ``multistart`` are given it.

    The backward pass runs only at the points whose gradient is asked for.
    """

    def __init__(
        self,
        fn: Callable[..., Tensor],
        starts: Tensor,
        decay: float,
        max_eval: int | None,
        diagnostics: Diagnostics | None = None,
        maximize: bool = False,
        each: Sequence[Tensor] = (),
        reader: TapeReader | None = None,
    ) -> None:
        counters = Counters() if len(starts) == 1 else BatchCounters.of(len(starts))
        super().__init__(counters, diagnostics or Diagnostics(), decay, max_eval, maximize, reader)
        self._fn, self._shape = fn, starts.shape[1:]
        self.batched, self.each = len(starts) > 1, each

    def _loss(self, x: Tensor, *own: Tensor) -> Tensor:
        loss = self._fn(x, *own)
        if not isinstance(loss, Tensor):
            raise TypeError(
                f"the function returned {type(loss).__name__}, but the loss must be a scalar "
                "tensor: compute it from the argument with torch operations, without .item()"
            )
        check_loss(loss, "function")
        return as_plain(loss)

    def _forward(self, x: Tensor, each: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """Return ``x`` as a leaf of autograd, and the starts' losses with their graph."""
        leaf = x.detach().requires_grad_()
        # Some ways to a Jacobian differentiate twice, which fused kernels forbid. On a CPU the
        # other ways still work, so the cost of the switch is saved there.
        with (
            twice_differentiable() if self.reader and not x.is_cpu else nullcontext(),
            KeepingReluArguments() if self.reader else nullcontext(),
        ):
            losses = over_starts(self._loss, leaf, self._shape, each)
        if self.diagnostics.single is None and x.dtype is torch.float64 and losses.requires_grad:
            self.diagnostics.single = passes_through_single([losses], [leaf])
        return leaf, losses

    def _forward_where_defined(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return what ``_forward`` does, with NaN for each start at which the loss has no value.

        One such start makes the call of a whole batch raise. The batch is then called again with
        another start in its place, so that the graph keeps its shapes. If no start has a value,
        there is no graph, and ``x`` itself is returned for the leaf.
        """
        try:
            return self._forward(x, self.each)
        except Exception as error:
            if len(x) == 1 and is_undefined(error):
                return x, x.new_full((1,), torch.nan)
            # A trace would repeat the replacement at every other point.
            if len(x) == 1 or is_recording() or not (undefined := self._undefined(x, 0, len(x))):
                raise
        factors = torch.ones_like(x[:, 0])
        factors[undefined] = torch.nan
        if len(undefined) == len(x):
            return x, factors
        rows = torch.arange(len(x), device=x.device)
        rows[undefined] = min(set(range(len(x))).difference(undefined))
        leaf, losses = self._forward(x[rows], [data[rows.to(data.device)] for data in self.each])
        return leaf, losses * factors.view_as(losses)

    def _undefined(self, x: Tensor, first: int, last: int) -> list[int]:
        """Return the starts in ``first:last`` at which the loss has no value, by bisection.

        Only a single start shows the cause of an error, as ``vmap`` cannot format torch's message.
        """
        try:
            self._forward(x[first:last], [data[first:last] for data in self.each])
        except Exception as error:
            if (middle := (first + last) // 2) > first:
                return self._undefined(x, first, middle) + self._undefined(x, middle, last)
            if not is_undefined(error):
                raise
            return [first]
        return []

    def call(self, x: Tensor) -> Called:
        trial, reader = self.begun, self.reader
        self.begun = True
        if reader is not None:
            reader.receive(None, None)
        # The start of a single run must be defined. In a batch it is one failure among others.
        must_be_defined = not (trial or self.batched)
        leaf, losses = (
            self._forward(x, self.each) if must_be_defined else self._forward_where_defined(x)
        )
        tape = None if reader is None else self._tape(x, leaf, losses)
        if reader is not None:
            reader.receive(tape, self.counters.ids)

        def gradient() -> Tensor:
            grad = _gradient(losses, leaf, keep=tape is not None)
            if tape is not None:
                tape.gradient = grad
            if grad is None and not trial and losses.isfinite().any():
                raise ValueError(
                    "the function's loss has no gradient with respect to its argument: compute it "
                    "from the argument with torch operations, without .detach(), .item() or NumPy"
                )
            # A constant marks a forbidden point.
            return torch.full_like(leaf, torch.nan) if grad is None else grad

        return losses.item() if len(x) == 1 else losses.detach().reshape(-1, 1), gradient

    def record(self, x: Tensor) -> Graph:
        leaf, losses = self._forward_where_defined(x)
        try:
            gradient = _gradient(losses, leaf, keep=True, create_graph=True)
        except RuntimeError as error:
            raise NoSecondDerivative(error) from error
        if gradient is None:
            raise NoSecondDerivative("the loss has no graph")
        return Graph(self.signed(gradient), [leaf], partial(_flatten, x), survey([losses]))

    def record_loss(self, x: Tensor) -> Tape | None:
        leaf, losses = self._forward_where_defined(x)
        return None if leaf is x else self._tape(x, leaf, losses)

    def _tape(self, x: Tensor, leaf: Tensor, losses: Tensor) -> Tape:
        x = x.detach()
        flatten, narrow = partial(_flatten, x), bool(self.diagnostics.single)
        return Tape(
            x, [losses], [None], [leaf], flatten, batched=self.batched, through_float32=narrow
        )


def _flatten(x: Tensor, parts: Sequence[Tensor | None]) -> Tensor:
    return torch.zeros_like(x) if parts[0] is None else parts[0]


def _gradient(
    losses: Tensor, leaf: Tensor, keep: bool, create_graph: bool = False
) -> Tensor | None:
    if not losses.requires_grad:
        return None
    ones = torch.ones_like(losses)
    return torch.autograd.grad(losses, leaf, ones, keep, create_graph, allow_unused=True)[0]
