"""Trials that are too short to judge a direction by. Each function gives a longer one, or zero."""

import torch

from ..._batch.rows import Flag, Number, any_, finite, magnitude, norm, not_, where
from .line import Line, Trial

# Shares of the fall that the first slope predicts. On a parabola, a trial still has the first at
# 40% of the way to the minimum, and the second at 20%.
_LINEAR_AFTER_LR, _LINEAR = 0.8, 0.9
_UNEASED = 0.999  # of the first slope: one that is still this steep has not eased
_LOST_STEP = 64  # roundings of x, within which a step says nothing
_GROWTH_IF_FLAT, _GROWTH = 256.0, 4.0  # of a trial that shows nothing, and of one that is linear
# A search that lengthens steps by itself gets this many trials to leave the rounding behind.
_OWN_TRIALS = 20


def after_small_lr(line: Line, trial: Trial, passed: Flag) -> Number:
    """The rule's own length, where ``lr`` has cut the first trial to a small part of a step."""
    first = (line.full > 0) & (line.trials == 0)
    if not any_(first):
        return 0.0
    linear = passed & (trial.change <= _LINEAR_AFTER_LR * trial.length * line.slope)
    rounding = _LOST_STEP * torch.finfo(line.x.dtype).eps * norm(line.x)
    lost = (magnitude(trial.change) <= line.noise) | (trial.length * norm(line.vector) <= rounding)
    short = first & (linear | (lost & finite(trial.change)))
    line.first = where(short, line.full, line.first)
    return where(short, line.full, 0.0)


def out_of_rounding(
    line: Line, trial: Trial, passed: Flag, blurred: Flag, unmoved: Flag, lengthens: bool
) -> Number:
    """A multiple of a trial that rounding hides, in the point or in the loss.

    A search that never ``lengthens`` a step then goes on growing it until the loss starts to bend.
    """
    if not any_(blurred | unmoved | line.grown):
        return 0.0
    flat = unmoved | (passed & blurred & (trial.slope <= _UNEASED * line.slope))
    if lengthens:
        short = flat & (not_(passed) | (line.trials >= _OWN_TRIALS))
    else:
        linear = trial.change <= _LINEAR * trial.length * line.slope
        short = flat | (passed & linear & (blurred | line.grown))
    short = short & line.may_grow & not_(finite(line.high.length))
    line.grown = line.grown | short
    return where(short, trial.length * where(flat, _GROWTH_IF_FLAT, _GROWTH), 0.0)
