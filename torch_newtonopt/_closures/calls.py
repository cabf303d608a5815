"""The calls of a closure within one step: the first is watched, and the others repeat it."""

import math
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._autograd.capture import BackwardCapture
from .._autograd.graph import passes_through_single
from .._autograd.switches import twice_differentiable
from .._autograd.tape import BackwardRecorder
from .._batch.rows import read
from .._subclasses import as_plain
from .._torch_internals import is_compiled
from .._tracing.recorder import is_recording, unrecorded
from .._warn import warn
from .clipping import warn_of_clipping
from .diagnostics import Diagnostics
from .mistakes import FORWARD_OUTSIDE, UNDEFINED, check_loss, explain, lacks_graph, loss_value
from .modes import CallerModes
from .parameters import Parameters
from .ranks import Skipped
from .referenced import named_modules
from .replay import Replay
from .wrappers import DataParallelism, NewWrapper


class Calls:
    """Call ``first`` once, then ``again`` or ``run``, and ``close`` whatever happens."""

    def __init__(
        self,
        closure: Callable[[], Any],
        params: Parameters,
        diagnostics: Diagnostics,
        parallelism: DataParallelism,
        modes: CallerModes,
    ) -> None:
        self._named = named_modules(closure)
        self._closure, self._diagnostics = modes.around(closure), diagnostics
        self.params, self.parallelism = params, parallelism
        self._replay = Replay(params.tensors[0].device)
        self._returned: Callable[[], Any] = lambda: None  # the first loss, held weakly
        self._recorder: BackwardRecorder | None = None
        self._reads_gradients = False  # of its inputs, so that its backward passes must run
        self.left: Tensor | None = None  # the weights after the last call, if it changed them
        self.first_loss: Any = None
        self.kinds: list[int | None] = []  # each gradient's sparse dimensions; None if absent

    def first(self, x: Tensor) -> tuple[float, Tensor]:
        """The loss and the gradient at the weights that the step starts from."""
        try:
            returned = self._watched(x)
            if isinstance(returned, Tensor):
                self._returned = weakref.ref(returned)
            if returned is None:
                raise Skipped
            loss = self._value(returned)
            grads = self._gradients(returned, loss)
        except RuntimeError as error:
            explain(error)
            raise
        if grads is None and math.isfinite(loss):
            raise ValueError(
                "the closure gave no gradient to any of the optimizer's parameters: compute the "
                "loss from them, and call loss.backward() or return the loss with its graph"
            )
        grads = grads or [None] * len(self.params.tensors)
        if x.dtype is torch.float64:
            self._note_precision(returned)
        self.first_loss = returned.detach() if isinstance(returned, Tensor) else returned
        self.kinds = [g if g is None else g.sparse_dim() for g in grads]
        return loss, self.params.gather(grads)

    def _value(self, returned: Any) -> float:
        """The loss. The same read of the device shows whether the call has changed the weights."""
        if self._recorder is not None and self._recorder.skips and isinstance(returned, Tensor):
            return 0.0  # a call for the graph alone, where a NaN shows in the residuals
        changes = self.params.changes()
        if (
            isinstance(returned, Tensor)
            and returned.device == changes.device
            and not is_recording()
        ):
            check_loss(returned, "closure")
            loss, changed = read(as_plain(returned).detach().view(1, 1), changes)
        else:
            loss, changed = loss_value(returned), unrecorded(bool)(changes)
        self.left = self.params.read() if changed else None
        return float(loss)

    def _note_precision(self, returned: Any) -> None:
        """A graph that has proved to be all float64 is not walked again in later steps."""
        roots = [returned] if isinstance(returned, Tensor) else []
        roots += self._recorder.roots if self._recorder else []
        if self._diagnostics.single is not False or any(r.dtype != torch.float64 for r in roots):
            self._diagnostics.single = passes_through_single(roots, self.params.tensors)

    def again(self, x: Tensor) -> tuple[float, Tensor]:
        """The same at a trial point, with NaN for what the closure does not define there.

        While backward passes are skipped, it tells only whether the loss is defined.
        """
        self.left = None
        try:
            returned = self.run(x)
            loss = self._value(returned)
            if returned is self._returned() and getattr(returned, "grad_fn", None) is not None:
                raise RuntimeError(FORWARD_OUTSIDE)
            grads = self._gradients(returned, loss)
        except UNDEFINED:
            loss, grads = math.nan, None
        except RuntimeError as error:
            if not lacks_graph(error):
                explain(error)
                raise
            loss, grads = math.nan, None
        if self._recorder is not None and self._recorder.skips:
            return math.nan if grads is None else loss, x
        return loss, torch.full_like(x, math.nan) if grads is None else self.params.gather(grads)

    def run(self, x: Tensor, mode: AbstractContextManager[Any] | None = None) -> Any:
        """What the closure returns at ``x``, within ``mode``."""
        self.params.write(x)
        self._replay.rewind()
        for p in self.params.tensors:
            p.grad = None
        return self._within(self._closure, mode)

    def _within(self, call: Callable[[], Any], mode: AbstractContextManager[Any] | None) -> Any:
        if mode is not None:
            with mode:
                return call()
        if self._recorder is not None:
            call = partial(self._within, call, self._recorder)
        if not self.parallelism.static:
            return call()
        unseen = BackwardCapture(self.params.tensors, create_graph=False)
        returned = self._within(call, unseen)
        if unseen.failure is not None:
            warn(
                "this closure's backward cannot be kept from a DistributedDataParallel with "
                "static_graph=True: make a new wrapper before another optimizer uses it, or use "
                "checkpoint(use_reentrant=False)"
            )
        return returned

    @contextmanager
    def recording(self, skip: bool = False) -> Iterator[BackwardRecorder]:
        """Keep the graph of a call in the block; with ``skip``, in place of its backward pass."""
        self._recorder = BackwardRecorder(self.params.tensors, skip and not self._reads_gradients)
        try:
            with twice_differentiable():
                yield self._recorder
            self._reads_gradients |= self._recorder.gradient_was_read
        finally:
            self._recorder = None

    def close(self, stepped: bool) -> None:
        self.parallelism.release()
        if stepped:
            self._replay.advance()
        else:
            self._replay.discard()

    def _watched(self, x: Tensor) -> Any:
        diagnostics, tensors = self._diagnostics, self.params.tensors
        self.parallelism.quiet(tensors, self._named)
        try:
            with ExitStack() as stack:
                if not diagnostics.audited:
                    stack.enter_context(warn_of_clipping(tensors, diagnostics))
                # Not in every step: touching the filters makes Python repeat the user's warnings.
                if diagnostics.compiled or not diagnostics.audited:
                    stack.enter_context(warnings.catch_warnings())
                    warnings.filterwarnings("ignore", "Using `torch.compile.*global hooks")
                watch = self._replay.first_call(self._meet, self._named, self.parallelism.notice)
                stack.enter_context(watch)
                returned = self.run(x)
        except NewWrapper:
            self._replay.rewind()
            self._replay = Replay(x.device)
            return self._watched(x)
        finally:
            self.parallelism.adopt_group()
        diagnostics.audited |= returned is not None
        if returned is None and any(p.grad is not None for p in tensors):
            warn(
                "the closure called backward but returned None, so this step is skipped: to "
                "train, return the loss"
            )
        return returned

    def _meet(self, module: nn.Module) -> None:
        self._diagnostics.compiled |= is_compiled(module)

    def _gradients(self, returned: Any, loss: float) -> list[Tensor | None] | None:
        """Each parameter's, after the backward pass if the closure left it out. None for none."""
        tensors = self.params.tensors
        grads = [p.grad for p in tensors]
        if grads[0] is not None or any(grad is not None for grad in grads):
            return grads
        if math.isfinite(loss) and isinstance(returned, Tensor) and returned.requires_grad:
            self._within(lambda: torch.autograd.backward(returned, inputs=tensors), None)
            return self._gradients(None, loss)
        return None
