"""Judges the point at which a round has ended: is it feasible and stationary, or without hope?"""

import math

import torch
from torch import Tensor

from .._result import CODES, Status
from .._rounding import LONG_SUM
from . import scales
from .iterate import EVALUATIONS, Iterate, largest
from .program import Program

# A constraint is met within the first share of its slope, plus the rounding of its value. The
# second is enough where the runs have no more digits: a round has not halved the error, or that
# error changes the loss by less than its rounding.
_FEASIBLE = {torch.float32: (2e-6, 1e-5), torch.float64: (1e-12, 1e-9)}
# For the slopes a variable counts as no smaller than this share of its start, as it may tend to 0.
_LEAST_SIZE = {torch.float32: 1e-1, torch.float64: 1e-3}
# A size that is far too large would let a real violation pass. So an error must also change either
# the loss or its own multiplier by less than this share.
_SETTLED = 1e-3
# A stiff penalty could mislead a run's own verdict. So the Lagrangian's slope over the variables'
# sizes must also be below this share of F.
_STATIONARY = {torch.float32: 1e-2, torch.float64: 1e-5}
_VANISHED = 3 / 2  # the power of eps, times F, below which a loss counts as zero
_FAST = 0.01  # of the last error: a round that leaves more is slow
_STUCK = 0.95  # of the last violation: a round that leaves more has made no progress
_RUNAWAY = 1e3  # times its scale: a violation that shows a penalty too weak to bound f from below
# Where a penalty pulls this many times as hard as the loss, the loss is not what keeps x away.
_OVERPOWERING = 100


class RoundEnd:
    """Masks of the starts that a round took from ``old`` to ``new``, by runs with this ``status``.

    ``unmet`` and ``slopes_at_full_size`` have a column for each constraint.
    Making it measures the slopes at the new points, and adds those calls to ``new.counts``.
    """

    def __init__(self, program: Program, old: Iterate, new: Iterate, status: Tensor) -> None:
        stacked, precision = program.constraints, program.constraints.precision
        self._new, self._precision, eps = new, precision, torch.finfo(precision).eps
        f, g = new.values[:, 0].abs(), new.values[:, 1:]
        self._converged = status == CODES[Status.CONVERGED]
        stalled = status == CODES[Status.STALLED]
        self.is_finished = self._converged | stalled
        self.is_undefined = status == CODES[Status.NON_FINITE]
        # Where the loss vanishes, a run may go on lowering its rounding errors without end.
        self._vanished = f <= eps**_VANISHED * new.scales[:, 0]
        self.has_stalled = stalled | (self._vanished & (status == CODES[Status.ITERATION_LIMIT]))

        sizes = new.x.abs().maximum(_LEAST_SIZE[precision] * new.first_sizes)
        slope_of_f, slopes = scales.slopes_at(program, new.x, sizes).tensor_split([1], dim=1)
        new.counts[:, EVALUATIONS] += scales.SLOPE_CALLS
        self.slopes_at_full_size = slopes * largest(new.sizes / sizes).unsqueeze(1)

        of_g, rounding = old.scales[:, 1:], LONG_SUM * eps * g.abs()
        error, error_before = largest(new.errors / of_g), largest(old.errors / of_g)
        aim, enough = _FEASIBLE[precision]
        effects = (new.multipliers * new.errors).abs()  # on the loss
        unseen = self._vanished | (largest(effects) <= eps * f)
        tolerance = torch.where(unseen | (error > error_before / 2), enough, aim).unsqueeze(1)
        settled = (new.multipliers - old.multipliers).abs() <= _SETTLED * new.multipliers.abs()
        harmless = settled | (effects <= _SETTLED * f.unsqueeze(1)) | self._vanished.unsqueeze(1)
        self.unmet = ~(harmless & (new.errors.abs() <= tolerance * slopes + rounding))
        self.is_feasible = self.is_finished & ~self.unmet.any(1)
        self.is_slow = (error > _FAST * error_before) & ~self.is_feasible

        excess = stacked.excess(g).abs()
        violation = largest(excess / of_g)
        before = largest(stacked.excess(old.values[:, 1:]) / of_g)
        # A run that stalls at a feasible point gets further rounds, with its new multipliers.
        self.is_stuck = self.is_finished & (self.is_feasible | (violation > _STUCK * before))
        self.ran_away = ~(violation <= _RUNAWAY * before.clamp(min=1)) & ~self.is_undefined
        clearly = excess > math.sqrt(aim) * slopes + rounding  # less may be the limit of digits
        pull = new.multipliers.abs() * (slopes + excess)
        self.is_infeasible = (clearly & (pull >= _OVERPOWERING * slope_of_f)).any(1)

    def is_stationary(self, grad_tol: float | None) -> Tensor:
        """Return whose Lagrangian is stationary. With ``grad_tol``, the run's own test decides."""
        if grad_tol is not None:
            return self._converged
        new = self._new
        flat = largest(new.gradient * new.sizes) <= _STATIONARY[self._precision] * new.scales[:, 0]
        # No step can show in a loss that is all rounding.
        return flat & (self._converged | (self.is_finished & self._vanished))
