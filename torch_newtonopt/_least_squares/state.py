"""All that Levenberg–Marquardt carries from one iteration to the next. Its fields are stored."""

import math
from dataclasses import dataclass

from torch import Tensor

from .._batch.rows import Flag, Number
from .solvers.base import SolverState


@dataclass
class LevenbergMarquardtMemory(SolverState):
    """Tensors are ``[starts, n]``, and None before the first Jacobian."""

    # The damping, and the last proposal.
    damping: Number = 0.0  # λ; zero before the first Jacobian
    failures: Number = 0.0  # the proposals that were rejected at this point
    predicted: Number = 0.0  # the decrease of the loss that the model expects of the proposal
    squares: Number = 0.0  # ½‖r‖² where the proposal begins
    below_rounding: Flag = False  # the proposal is lost in the rounding of x or of the loss
    converged: Flag = False  # if no step can be found, that is because x is a minimum
    bending: Number = math.inf  # the last acceleration's effect, over √(its predicted decrease)
    secant: Tensor | None = None  # yᵢ/sᵢ, the curvature of a parameter that enters no square
    gain_ratio: Number = math.nan  # of the last accepted step
    momentum: Tensor | None = None  # a share of a network's last step (see subproblem.py)

    # Under balance=True (see balance.py).
    term_weights: Tensor | None = None  # α, as [starts, terms]
    next_weights: Tensor | None = None  # those from the next iteration on
    steps: Number = 0.0
    released: Flag = False  # the balanced loss has nothing left to give, so α is 1 from now on
    achieved: Number = 0.0  # the decrease of the balanced loss by the proposal

    # The largest values that the run has seen.
    largest_columns: Tensor | None = None  # the diagonal of JᵀJ
    largest_x: Tensor | None = None  # |x|
    largest_residual_norm: Number = 0.0

    # For parameters that start far below their size (see scaling.py).
    squared_sizes: Tensor | None = None  # of the steps that such parameters have proved to need
    retry_above: Tensor | None = None  # the largest_columns above which a step is tried again
    waiting: Tensor | None = None  # the parameters that stay still until such a step is taken
