"""The calls of the user's closure within one ``step``.

A line search needs every call to be the same function of the weights. So the first call is watched
for random draws, changes of buffers and data-parallel wrappers, and later calls start from the
state that it started from. Points and gradients are ``[1, n]`` tensors.
"""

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
from .mistakes import FORWARD_OUTSIDE, check_loss, explain, is_undefined, lacks_graph, loss_value
from .modes import CallerModes
from .parameters import Parameters
from .ranks import Skipped
from .referenced import named_modules
from .replay import Replay
from .wrappers import DataParallelism, NewWrapper


class Calls:
    """Evaluates a closure at given weights.

    Call ``evaluate_first`` once, then ``evaluate_trial`` or ``run`` any number of times, and
    ``close`` whatever happens.
    """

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
        self._first_ref: Callable[[], Any] = lambda: None  # the first loss, held weakly
        self._recorder: BackwardRecorder | None = None
        self._reads_gradients = False  # the closure uses its inputs' .grad, so backward must run
        self.changed_weights: Tensor | None = None  # if the last call changed them itself
        self.first_loss: Any = None
        self.sparse_dims: list[int | None] = []  # of each gradient; None if it is absent

    def evaluate_first(self, x: Tensor) -> tuple[float, Tensor]:
        """Return the loss and the gradient at the step's first point. Raise if there are none."""
        try:
            returned = self._run_watched(x)
            if isinstance(returned, Tensor):
                self._first_ref = weakref.ref(returned)
            if returned is None:
                raise Skipped
            loss = self._read_loss(returned)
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
        self.sparse_dims = [g if g is None else g.sparse_dim() for g in grads]
        return loss, self.params.gather(grads)

    def _read_loss(self, returned: Any) -> float:
        """Return the loss as a float, and set ``changed_weights`` from the same device read."""
        if self._recorder is not None and self._recorder.skips and isinstance(returned, Tensor):
            return 0.0  # a call for the graph alone, where a NaN shows in the residuals
        changes = self.params.changes()
        on_device = isinstance(returned, Tensor) and returned.device == changes.device
        if on_device and not is_recording():
            check_loss(returned, "closure")
            loss, changed = read(as_plain(returned).detach().view(1, 1), changes)
        else:
            loss, changed = loss_value(returned), unrecorded(bool)(changes)
        self.changed_weights = self.params.read() if changed else None
        return float(loss)

    def _note_precision(self, returned: Any) -> None:
        """Note in the diagnostics whether float64 weights pass through a narrower dtype.

        A graph that has proved to be all float64 is not walked again in later steps.
        """
        roots = [returned] if isinstance(returned, Tensor) else []
        roots += self._recorder.roots if self._recorder else []
        if self._diagnostics.single is not False or any(r.dtype != torch.float64 for r in roots):
            self._diagnostics.single = passes_through_single(roots, self.params.tensors)

    def evaluate_trial(self, x: Tensor) -> tuple[float, Tensor]:
        """Return the loss and the gradient at a trial point, or NaN if the closure fails there.

        Within ``recording(skip=True)`` only the finiteness of the loss has a meaning, and ``x``
        stands in for the gradient.
        """
        self.changed_weights = None
        try:
            returned = self.run(x)
            loss = self._read_loss(returned)
            if returned is self._first_ref() and getattr(returned, "grad_fn", None) is not None:
                raise RuntimeError(FORWARD_OUTSIDE)
            grads = self._gradients(returned, loss)
        except Exception as error:
            if not (is_undefined(error) or lacks_graph(error)):
                explain(error)
                raise
            loss, grads = math.nan, None
        if self._recorder is not None and self._recorder.skips:
            return math.nan if grads is None else loss, x
        return loss, torch.full_like(x, math.nan) if grads is None else self.params.gather(grads)

    def run(self, x: Tensor, mode: AbstractContextManager[Any] | None = None) -> Any:
        """Set the weights to ``x``, and return what the closure returns within ``mode``."""
        self.params.write(x)
        self._replay.rewind()
        for p in self.params.tensors:
            p.grad = None
        return self._within(self._closure, mode)

    def _within(self, call: Callable[[], Any], mode: AbstractContextManager[Any] | None) -> Any:
        """Run ``call`` within ``mode``, or else within the interceptors that this step needs.

        A wrapper with a static graph counts the gradients that reach ``.grad``, so the backward
        pass is hidden from it.
        """
        if mode is not None:
            with mode:
                return call()
        if self._recorder is not None:
            call = partial(self._within, call, self._recorder)
        if not self.parallelism.static:
            return call()
        capture = BackwardCapture(self.params.tensors, create_graph=False)
        returned = self._within(call, capture)
        if capture.failure is not None:
            warn(
                "this closure's backward cannot be kept from a DistributedDataParallel with "
                "static_graph=True: make a new wrapper before another optimizer uses it, or use "
                "checkpoint(use_reentrant=False)"
            )
        return returned

    @contextmanager
    def recording(self, skip: bool = False) -> Iterator[BackwardRecorder]:
        """Keep the graph of a call in the block. With ``skip``, leave out its backward pass."""
        self._recorder = BackwardRecorder(self.params.tensors, skip and not self._reads_gradients)
        try:
            with twice_differentiable():
                yield self._recorder
            self._reads_gradients |= self._recorder.gradient_was_read
        finally:
            self._recorder = None

    def close(self, stepped: bool) -> None:
        """End the step. The first call's side effects are kept only if the step was taken."""
        self.parallelism.release()
        if stepped:
            self._replay.advance()
        else:
            self._replay.discard()

    def _run_watched(self, x: Tensor) -> Any:
        """Run the first call, watching for side effects, wrappers and clipping."""
        diagnostics, tensors = self._diagnostics, self.params.tensors
        self.parallelism.suspend_sync(tensors, self._named)
        try:
            with ExitStack() as stack:
                if not diagnostics.audited:
                    stack.enter_context(warn_of_clipping(tensors, diagnostics))
                # Not in every step: touching the filters makes Python repeat the user's warnings.
                if diagnostics.compiled or not diagnostics.audited:
                    stack.enter_context(warnings.catch_warnings())
                    warnings.filterwarnings("ignore", "Using `torch.compile.*global hooks")
                notice = self.parallelism.notice
                stack.enter_context(self._replay.first_call(self._note_module, self._named, notice))
                returned = self.run(x)
        except NewWrapper:
            self._replay.rewind()
            self._replay = Replay(x.device)
            return self._run_watched(x)
        finally:
            self.parallelism.adopt_group()
        diagnostics.audited |= returned is not None
        if returned is None and any(p.grad is not None for p in tensors):
            warn(
                "the closure called backward but returned None, so this step is skipped: to "
                "train, return the loss"
            )
        return returned

    def _note_module(self, module: nn.Module) -> None:
        self._diagnostics.compiled |= is_compiled(module)

    def _gradients(self, returned: Any, loss: float) -> list[Tensor | None] | None:
        """Return each parameter's gradient, or None if no parameter has one.

        If the closure returned the loss without calling ``backward``, that pass is run here.
        """
        tensors = self.params.tensors
        grads = [p.grad for p in tensors]
        if any(grad is not None for grad in grads):
            return grads
        if math.isfinite(loss) and isinstance(returned, Tensor) and returned.requires_grad:
            self._within(lambda: torch.autograd.backward(returned, inputs=tensors), None)
            return self._gradients(None, loss)
        return None
