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

_AVOIDED_STEPS = 10  # and no more, since what raised may have been an accident


class ClosureObjective(PlainObjective):
    """Evaluate at ``start`` first, and call ``end`` whatever happens."""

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
        self._calls, self._params, self.start = calls, calls.params, calls.params.read()
        self._survey: Survey | None = None
        self._graded: Tensor | None = None  # the point that the .grad attributes belong to
        self.left: Tensor | None = None  # the weights after the last call, if it changed them
        self.parameters = self._params.tensors
        self._avoided: tuple[Tensor, Number] | None = None
        self.trial: Tensor | None = None  # the point of a call that has not returned

    @property
    def ranks(self) -> Ranks | None:
        group = self._calls.parallelism.group
        return None if group is None else Ranks(group, self.start)

    @property
    def needs_real_calls(self) -> str | None:
        if self.diagnostics.projects or self.left is not None:
            return "it changes the parameters"
        return None if self._calls.parallelism.group is None else "several processes share the loss"

    def avoid(self, trial: Tensor) -> None:
        """Take it as undefined for some steps, and for the first all that is half as far away."""
        self._avoided = trial.to(self.start), self.counters.get("n_iter")

    def _is_avoided(self, x: Tensor, trial: Tensor, since: Number) -> bool:
        steps = self.counters.get("n_iter") - since
        if steps == 0:
            return bool(2 * norm(x - self.start) >= norm(trial - self.start))
        return bool(steps < _AVOIDED_STEPS) and torch.equal(x, trial)

    def end(self, point: Point | None) -> None:
        """Leave the weights and their ``.grad`` at ``point``; without one, as they were."""
        if point is None:
            self._params.write(self.start)
        elif self._graded is not point.x:
            self._params.write(point.x)
            grad = point.true_grad if self.decay is None else point.true_grad - point.x * self.decay
            self._params.write_grads(self.signed(grad), self._calls.kinds)
        self._calls.close(stepped=point is not None)

    def evaluate(self, x: Tensor, call: Call | None = None) -> Evaluation:
        if self._avoided is not None and self._is_avoided(x, *self._avoided):
            self.left = None
            return math.nan, lambda: torch.full_like(x, math.nan)
        self.trial = x
        evaluation = super().evaluate(x, call)
        self.trial, self.begun = None, True
        return evaluation

    def _local(self, x: Tensor) -> tuple[float, Tensor]:
        self._graded, call = None, self._calls.again if self.begun else self._calls.first
        if self.reader is None:
            loss, grad = call(x)
            self.left = self._calls.left
        else:
            self.reader.receive(None, None)
            with self._calls.recording() as recorder:
                loss, grad = call(x)
            self.reader.receive(self._tape(x, recorder, grad), None)
        if (
            self._calls.parallelism.group is None
            and self.left is None
            and not self.diagnostics.projects
        ):
            self._graded = x
        return loss, grad

    def call(self, x: Tensor) -> Evaluation:
        if self.begun and self._calls.parallelism.group is None:
            loss, grad = self._local(x)
            return loss, lambda: grad
        local: list[tuple[float, Tensor]] = []

        def packet() -> Tensor:
            local.append(self._local(x))
            extra = x.new_tensor([[local[0][0], self.left is not None]])
            return torch.cat((local[0][1], extra), dim=1)

        shared = self.share(packet, x.numel() + 2)
        if self.ranks is None:
            return local[0][0], lambda: local[0][1]
        if shared[0, -1]:  # the ranks may have changed the weights in different ways
            self.left = x + self.ranks.mean((x if self.left is None else self.left) - x)
        return shared[0, -2].item(), lambda: shared[:, :-2]

    def record(self, x: Tensor) -> Graph:
        params, self._graded = self._params, None
        capture = BackwardCapture(params.tensors)
        grads = capture.gradients(self._calls.run(x, capture))
        self._survey = self._survey or survey(capture.roots)
        gradient = self.signed(params.flatten(grads))
        return Graph(gradient, params.tensors, params.flatten, self._survey)

    def record_loss(self, x: Tensor) -> Tape | None:
        if self._avoided is not None and self._is_avoided(x, *self._avoided):
            return None
        self._graded, self.trial = None, x
        with self._calls.recording(skip=True) as recorder:
            loss = self._calls.again(x)[0]
        self.trial = None
        return self._tape(x, recorder, None) if math.isfinite(loss) else None

    def _tape(self, x: Tensor, recorder: BackwardRecorder, grad: Tensor | None) -> Tape:
        params, seen = self._params, self.diagnostics
        self.left = self._calls.left
        recorder.forgive()
        graph = recorder.roots, recorder.seeds, params.tensors, params.flatten
        return Tape(x.clone(), *graph, grad, single=bool(seen.single), clipped=seen.clips)
