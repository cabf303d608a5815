"""The objective of the usual ``torch.optim`` closure, for the length of one ``step``."""

import math

import torch
from torch import Tensor

from .._autograd.capture import BackwardCapture
from .._autograd.graph import Graph, Survey, survey
from .._autograd.tape import BackwardRecorder, Tape
from .._batch.rows import Number, norm
from .._closures.calls import Calls
from .._closures.diagnostics import Diagnostics
from .._closures.ranks import Ranks
from .base import Evaluation
from .counters import Counters
from .plain import Call, PlainObjective, TapeReader
from .point import Point

# A point at which the closure raised is avoided for only so many iterations, as errors may pass.
_AVOIDED_STEPS = 10


class ClosureObjective(PlainObjective):
    """A closure as a function of the flat weights, for a single start.

    Evaluate it at ``start``, the present weights, first. Call ``end`` whatever happens.
    """

    def __init__(
        self,
        calls: Calls,
        counters: Counters,
        diagnostics: Diagnostics,
        max_eval: int | None,
        maximize: bool = False,
        reader: TapeReader | None = None,
    ) -> None:
        super().__init__(counters, diagnostics, calls.params.decay, max_eval, maximize, reader)
        self.calls, self._params, self.start = calls, calls.params, calls.params.read()
        self._survey: Survey | None = None
        self._grads_at: Tensor | None = None  # the point that the .grad attributes belong to
        self.parameters = self._params.tensors
        self._avoided: tuple[Tensor, Number] | None = None
        self.trial: Tensor | None = None  # the point of a call that has not returned

    @property
    def ranks(self) -> Ranks | None:
        group = self.calls.parallelism.group
        return None if group is None else Ranks(group, self.start)

    @property
    def reason_for_real_calls(self) -> str | None:
        if self.diagnostics.projects or self.calls.changed_weights is not None:
            return "it changes the parameters"
        return None if self.calls.parallelism.group is None else "several processes share the loss"

    def avoid(self, trial: Tensor) -> None:
        """Treat a point at which the closure raised as undefined, so that searches step back.

        Until an iteration succeeds, so is every point that is at least half as far from ``start``.
        After that only ``trial`` itself is, for ``_AVOIDED_STEPS`` iterations.
        """
        self._avoided = trial.to(self.start), self.counters.get("n_iter")

    def _is_avoided(self, x: Tensor) -> bool:
        if self._avoided is None:
            return False
        trial, since = self._avoided
        steps = self.counters.get("n_iter") - since
        if steps == 0:
            return bool(2 * norm(x - self.start) >= norm(trial - self.start))
        return bool(steps < _AVOIDED_STEPS) and torch.equal(x, trial)

    def end(self, point: Point | None) -> None:
        """Leave the weights and their ``.grad`` at ``point``. With None, restore the weights."""
        if point is None:
            self._params.write(self.start)
        elif self._grads_at is not point.x:
            self._params.write(point.x)
            grad = point.true_grad if self.decay is None else point.true_grad - point.x * self.decay
            self._params.write_grads(self.signed(grad), self.calls.sparse_dims)
        self.calls.close(stepped=point is not None)

    def evaluate(self, x: Tensor, call: Call | None = None) -> Evaluation:
        if self._is_avoided(x):
            self.calls.changed_weights = None
            return math.nan, lambda: torch.full_like(x, math.nan)
        self.trial = x
        evaluation = super().evaluate(x, call)
        self.trial, self.begun = None, True
        return evaluation

    def _call_on_this_rank(self, x: Tensor) -> tuple[float, Tensor]:
        """Return this process's own loss and gradient, and hand the graph to the reader, if any."""
        self._grads_at = None
        call = self.calls.evaluate_trial if self.begun else self.calls.evaluate_first
        if self.reader is None:
            loss, grad = call(x)
        else:
            self.reader.receive(None, None)
            with self.calls.recording() as recorder:
                loss, grad = call(x)
            self.reader.receive(self._tape(x, recorder, grad), None)
        if self.reason_for_real_calls is None:  # each .grad is then the whole gradient at x
            self._grads_at = x
        return loss, grad

    def call(self, x: Tensor) -> Evaluation:
        if self.begun and self.calls.parallelism.group is None:
            loss, grad = self._call_on_this_rank(x)
            return loss, lambda: grad
        local: list[tuple[float, Tensor]] = []

        def packet() -> Tensor:
            loss, grad = self._call_on_this_rank(x)
            local.append((loss, grad))
            changed = self.calls.changed_weights is not None
            return torch.cat((grad, x.new_tensor([[loss, changed]])), dim=1)

        mean = self.share(packet, x.numel() + 2)
        if self.ranks is None:  # the first call has shown no other process
            return local[0][0], lambda: local[0][1]
        if mean[0, -1]:  # the ranks may have changed the weights in different ways
            own = self.calls.changed_weights
            self.calls.changed_weights = x + self.ranks.mean((x if own is None else own) - x)
        return mean[0, -2].item(), lambda: mean[:, :-2]

    def record(self, x: Tensor) -> Graph:
        params, self._grads_at = self._params, None
        capture = BackwardCapture(params.tensors)
        grads = capture.gradients(self.calls.run(x, capture))
        self._survey = self._survey or survey(capture.roots)
        gradient = self.signed(params.flatten(grads))
        return Graph(gradient, params.tensors, params.flatten, self._survey)

    def record_loss(self, x: Tensor) -> Tape | None:
        if self._is_avoided(x):
            return None
        self._grads_at, self.trial = None, x
        with self.calls.recording(skip=True) as recorder:
            loss = self.calls.evaluate_trial(x)[0]
        self.trial = None
        return self._tape(x, recorder, None) if math.isfinite(loss) else None

    def _tape(self, x: Tensor, recorder: BackwardRecorder, grad: Tensor | None) -> Tape:
        params, seen = self._params, self.diagnostics
        recorder.restore_versions()
        graph = recorder.roots, recorder.seeds, params.tensors, params.flatten
        return Tape(x.clone(), *graph, grad, through_float32=bool(seen.single), clipped=seen.clips)
