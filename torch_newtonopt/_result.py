"""Why a run stopped, and what it cost."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from typing_extensions import Self

from ._plots import plot_history
from ._python_versions import StrEnum

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COUNTERS = ("n_iter", "n_loss", "n_grad", "n_hessian", "n_hvp", "n_eval")


class Status(StrEnum):
    """The reasons to stop, and ``running`` on the way there. Each compares equal to its text."""

    CONVERGED = "converged"
    TARGET_REACHED = "target reached"
    ITERATION_LIMIT = "iteration limit"
    EVALUATION_LIMIT = "evaluation limit"
    STALLED = "stalled"
    NON_FINITE = "non-finite"
    STOPPED = "stopped"
    RUNNING = "running"
    TIME_LIMIT = "time limit"
    VALIDATION_STALLED = "validation stalled"
    INFEASIBLE = "infeasible"


# The loop and the study checkpoints hold a status as its position here.
STATUSES = tuple(Status)
CODES = {status: float(code) for code, status in enumerate(STATUSES)}
RUNNING = -1.0

MESSAGES = {
    Status.CONVERGED: "The gradient is within grad_tol, or the fit has its digits.",
    Status.TARGET_REACHED: "The target was reached.",
    Status.ITERATION_LIMIT: "The run used max_iter iterations; more may lower the loss.",
    Status.EVALUATION_LIMIT: "The run used max_eval evaluations; more may lower the loss.",
    Status.STALLED: (
        "No step makes progress: the loss is at the limit of its precision, is not smooth "
        "here, or does not match its gradient."
    ),
    Status.NON_FINITE: (
        "The loss is NaN or infinite at this point: check the data for gaps, and the start for an "
        "overflow or a value outside the domain of a log, a root or a power."
    ),
    Status.STOPPED: "The callback raised StopIteration.",
    Status.RUNNING: "The run had not ended at this point.",
    Status.TIME_LIMIT: "The run used max_time seconds; more may lower the loss.",
    Status.VALIDATION_STALLED: (
        "Later iterations gained nothing on the validation value, so the run has gone back to "
        "the best point. If that came too early, raise patience."
    ),
    Status.INFEASIBLE: (
        "No point nearby meets the constraints, and this one violates them least. Check that they "
        "agree with each other and with the bounds, or try other starts."
    ),
}
_GRADIENT_REMEDY = (
    "The usual causes are a root, a norm or a power of zero, and a NaN that nansum or where hides "
    "from the loss alone: drop or replace those values before the operation, or set bounds."
)


def explained(status: Status, loss: float, nan_gradient: bool) -> str:
    """The status in words. ``nan_gradient`` says that recent trials had no gradient."""
    if status == Status.NON_FINITE and math.isfinite(loss):
        return f"The loss is finite, but its gradient is NaN or infinite. {_GRADIENT_REMEDY}"
    if not nan_gradient or status not in _CUT_SHORT:
        return MESSAGES[status]
    cause = f"The gradient is NaN or infinite at trials whose loss is lower. {_GRADIENT_REMEDY}"
    return (
        f"No step makes progress. {cause}"
        if status == Status.STALLED
        else f"{MESSAGES[status]} {cause}"
    )


_CUT_SHORT = (Status.STALLED, Status.ITERATION_LIMIT, Status.EVALUATION_LIMIT, Status.TIME_LIMIT)


class _TermFields(NamedTuple):
    kind: str
    size: int  # the number of its residuals
    route: str


class Term(_TermFields):
    """A part of the loss that ``LevenbergMarquardt`` has found, and the way to its Jacobian.

    It unpacks and compares as the tuple ``(kind, size, route)``. Beside those it has ``weight``,
    the factor that the method gives the term, and ``loss``, the term's part of the user's loss.
    """

    weight: float = 1.0
    loss: float = math.nan

    def __new__(
        cls, kind: str, size: int, route: str, weight: float = 1.0, loss: float = math.nan
    ) -> Self:
        term = super().__new__(cls, kind, size, route)
        term.weight, term.loss = weight, loss
        return term

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, weight={self.weight:.3g}, loss={self.loss:.3g})"


@dataclass(frozen=True, eq=False)
class Result:
    """The last accepted point of a run, or with ``validation`` the best one once the run is over.

    Attributes:
        x: The point: in the form of ``x0`` from ``minimize``, flat from an optimizer.
        loss: The objective there, weight decay included.
        grad_norm: The Euclidean norm of its gradient, projected if there are bounds. With
            constraints it is that of the Lagrangian.
        status: Why the run stopped.
        n_iter: Accepted steps. All counts are cumulative over an optimizer's ``step`` calls.
        n_loss: Points where the method needed the loss, the start included.
        n_grad: Points where the method needed the gradient, the start included.
        n_hessian: Dense Hessians, or Jacobians.
        n_hvp: Hessian-vector products outside dense Hessians.
        n_eval: Evaluations of the closure or function, compiled ones included.
        history: With ``history=True``, the result at the start and after each iteration. An
            optimizer's covers all of its steps, and has None for each ``x``.
        terms: The squares that ``LevenbergMarquardt`` last found in the loss.
        method: The name of the optimizer class.
        solver: The linear solver of ``LevenbergMarquardt``'s last step: ``"QR"``,
            ``"normal matrix"``, ``"dual form"``, ``"principal columns"`` or ``"matrix-free"``.
        damping: The ``λ`` of ``LevenbergMarquardt``'s next step. NaN for other methods.
        gain_ratio: The decrease of the loss in its last step, over the decrease that its model
            predicted. NaN for other methods.
        time: The seconds since ``minimize`` was called, or those spent in an optimizer's steps
            since it was made or loaded. NaN in a study.
        validation: The value of the ``validation`` function at ``x``. NaN without one.
        step_length: The Euclidean length of the step that led to ``x``. It is measured only with
            ``validation``, ``callback``, ``history`` or ``progress``, and is otherwise NaN.
        multipliers: One tensor ``λ`` for each constraint, in the shape of its ``g``, such that
            ``∇loss + Σ λ ∇g = 0``. The least loss changes with a limit at the rate ``−λ``.
        violation: The furthest that any constraint is beyond its limits, in its own units.
    """

    x: Any = field(repr=False)
    loss: float
    grad_norm: float
    status: Status
    n_iter: int
    n_loss: int
    n_grad: int
    n_hessian: int
    n_hvp: int
    n_eval: int
    history: tuple["Result", ...] = field(default=(), repr=False)
    terms: tuple[Term, ...] = field(default=(), repr=False)
    method: str = ""
    solver: str = ""
    _nan_gradient: bool = field(default=False, repr=False)
    damping: float = field(default=math.nan, repr=False)
    gain_ratio: float = field(default=math.nan, repr=False)
    time: float = field(default=math.nan, repr=False)
    validation: float = field(default=math.nan, repr=False)
    step_length: float = field(default=math.nan, repr=False)
    multipliers: tuple[Any, ...] = field(default=(), repr=False)
    violation: float = field(default=0.0, repr=False)

    @property
    def success(self) -> bool:
        """Whether the run converged or reached its target."""
        return self.status in (Status.CONVERGED, Status.TARGET_REACHED)

    @property
    def message(self) -> str:
        """The status in words, with the usual remedy where there is one."""
        return explained(self.status, self.loss, self._nan_gradient)

    def plot(self, against: str = "n_iter") -> "Figure":
        """Plot the history with matplotlib, and return the figure.

        Args:
            against: The horizontal axis: ``"n_iter"``, ``"n_eval"`` or ``"time"``.
        """
        return plot_history(self.history, against)


class ShortOfTarget(Result):
    """The result of a study's start that converged without reaching the study's target."""

    @property
    def success(self) -> bool:
        """False, as in the study."""
        return False
