"""The objective of the usual ``torch.optim`` closure, for the length of one ``step``."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._batch.rows import Number, norm
from .._closures.calls import Calls
from .._closures.tape import BackwardRecorder, Tape
from .._closures.team import Skipped, Team
from .._curvature.capture import BackwardCapture
from .._curvature.graph import Graph, Survey, survey
from .._warn import warn
from .base import Findings, Gradient, Objective, Point
from .projected import WARNING, Evaluation, WeightsChanged, projected
from .tally import Tally

_AVOIDED_STEPS = 10  # and no more, since what raised may have been an accident
_PROJECTS = "it changes the parameters"


class ClosureObjective(Objective):
    """Call ``begin`` first, and ``end`` whatever happens."""

    def __init__(
        self,
        calls: Calls,
        tally: Tally,
        findings: Findings,
        max_eval: int | None,
        maximize: bool = False,
    ) -> None:
        super().__init__(tally, findings, calls.params.decay, max_eval, maximize)
        self._calls, self._params, self._start = calls, calls.params, calls.params.read()
        self._survey: Survey | None = None
        self._graded: Tensor | None = None  # the point that the .grad attributes belong to
        self._left: Tensor | None = None  # the weights after the last call, if it changed them
        self.parameters = self._params.tensors
        self._avoided: tuple[Tensor, Number] | None = None
        self.trial: Tensor | None = None  # the point of a call that has not returned

    @property
    def team(self) -> Team | None:
        group = self._calls.ranks.group
        return None if group is None else Team(group, self._start)

    def begin(self) -> Point | None:
        """Evaluate at the present weights. None means that the closure skips this step."""
        if self.team is not None:
            self.team.check_same(self._start)
        try:
            point = self.point(self._start.clone())
        except Skipped:
            return None
        if self.compiled is not None and self.team is not None:
            self.compiled.refuse("several processes share the loss")
        return point

    def avoid(self, trial: Tensor) -> None:
        """Take it as undefined for some steps, and for the first all that is half as far away."""
        self._avoided = trial.to(self._start), self.tally.get("n_iter")

    def _is_avoided(self, x: Tensor, trial: Tensor, since: Number) -> bool:
        steps = self.tally.get("n_iter") - since
        if steps == 0:
            return bool(2 * norm(x - self._start) >= norm(trial - self._start))
        return bool(steps < _AVOIDED_STEPS) and torch.equal(x, trial)

    def end(self, point: Point | None) -> None:
        """Leave the weights and their ``.grad`` at ``point``; without one, as they were."""
        if point is None:
            self._params.write(self._start)
        elif self._graded is not point.x:
            self._params.write(point.x)
            grad = point.true_grad if self.decay is None else point.true_grad - point.x * self.decay
            self._params.write_grads(self.signed(grad), self._calls.kinds)
        self._calls.close(stepped=point is not None)

    def held(self, point: Point) -> Tensor | None:
        return point.grad == 0 if self.findings.projects else point.held

    def share(
        self, compute: Callable[[], Tensor], size: int, dtype: torch.dtype | None = None
    ) -> Tensor:
        try:
            values = compute()
        except BaseException as error:
            if self.team is not None:
                self.team.abandon(error, size, dtype)
            raise
        return values if self.team is None else self.team.mean(values)

    def evaluate(self, x: Tensor) -> tuple[Number, Gradient]:
        if self._avoided is not None and self._is_avoided(x, *self._avoided):
            return math.nan, lambda: torch.full_like(x, math.nan)
        begun, evaluation = self._begun, self._evaluate(x)
        if not self.findings.projects:
            if evaluation[2] is None:
                return evaluation[:2]
            self.findings.projects = True
            warn(WARNING)
            if begun:
                raise WeightsChanged
        return projected(x, evaluation, self._evaluate, self.spent)

    def confirmed(self, x: Tensor) -> Point | None:
        point = super().confirmed(x)
        if self._left is None or self.compiled is None:
            return point
        self.compiled.refuse(_PROJECTS)
        return None

    def _evaluate(self, x: Tensor) -> Evaluation:
        self.trial = x
        if self.compiled is not None and self.findings.projects:
            self.compiled.refuse(_PROJECTS)
        loss, gradient = super().evaluate(x)
        self.trial, self._begun = None, True
        return loss, gradient, self._left

    def _local(self, x: Tensor) -> tuple[float, Tensor]:
        self._graded, call = None, self._calls.again if self._begun else self._calls.first
        if self.linearizer is None:
            loss, grad = call(x)
            self._left = self._params.changed()
        else:
            self.linearizer.tape = None
            with self._calls.recording() as recorder:
                loss, grad = call(x)
            self.linearizer.tape = self._tape(x, recorder, grad)
        if self._calls.ranks.group is None and self._left is None and not self.findings.projects:
            self._graded = x
        return loss, grad

    def _call(self, x: Tensor) -> tuple[Number, Gradient]:
        if self._begun and self._calls.ranks.group is None:
            loss, grad = self._local(x)
            return loss, lambda: grad
        local: list[tuple[float, Tensor]] = []

        def packet() -> Tensor:
            local.append(self._local(x))
            extra = x.new_tensor([[local[0][0], self._left is not None]])
            return torch.cat((local[0][1], extra), dim=1)

        shared = self.share(packet, x.numel() + 2)
        if self.team is None:
            return local[0][0], lambda: local[0][1]
        if shared[0, -1]:  # the ranks may have changed the weights in different ways
            self._left = x + self.team.mean((x if self._left is None else self._left) - x)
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
        params = self._params
        self._left = params.changed()
        recorder.forgive()
        return Tape(x.clone(), recorder.roots, recorder.seeds, params.tensors, params.flatten, grad)
