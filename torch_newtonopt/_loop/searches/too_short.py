"""Lengthens the trials of a line search that are too short to judge a direction by.

There are two causes: a small ``lr``, such as one meant for Adam, and a first length so far below
the scale of the problem that rounding hides the step. A search that only backtracks would recover
from neither.
"""

import torch

from ..._batch.rows import Number, any_, finite, magnitude, maximum, norm, not_, where
from .line import Judgement, Line

# The loss counts as linear while a trial achieves this share of the decrease that the slope
# predicts. On a parabola, 0.8 holds up to 40% of the way to the minimum, and 0.9 up to 20%.
_LINEAR_AFTER_LR, _LINEAR = 0.8, 0.9
_UNCHANGED_SLOPE = 0.999  # a slope that keeps this share of the origin's shows no curvature
_LOST_STEP = 64  # a step within this many roundings of x is mostly rounding error
# A trial that shows no curvature is far too short. One that is merely linear grows with caution.
_GROWTH_IF_FLAT, _GROWTH = 256.0, 4.0
# A search that lengthens steps by itself gets this many trials to leave the rounding behind.
_OWN_TRIALS = 20


def longer_trial(line: Line, judged: Judgement, lengthens: bool) -> Number:
    """Return the length to try next where the judged trial was too short, and zero elsewhere.

    ``lengthens`` says that the search tries longer steps by itself.
    """
    rounded = judged.in_noise | judged.unmoved | line.grown
    if not any_(rounded | (line.full > 0)):
        return 0.0
    full = _after_small_lr(line, judged)
    return maximum(full, _out_of_rounding(line, judged, lengthens) if any_(rounded) else 0.0)


def _after_small_lr(line: Line, judged: Judgement) -> Number:
    """Return the rule's own length where ``lr`` has made the first trial too short, or zero.

    That length then counts as the first one, in ``line.first``.
    """
    first = (line.full > 0) & (line.trials == 0)
    if not any_(first):
        return 0.0
    trial = judged.trial
    linear = judged.passed & (trial.change <= _LINEAR_AFTER_LR * trial.length * line.slope)
    rounding = _LOST_STEP * torch.finfo(line.x.dtype).eps * norm(line.x)
    lost = (magnitude(trial.change) <= line.noise) | (trial.length * norm(line.vector) <= rounding)
    short = first & (linear | (lost & finite(trial.change)))
    line.first = where(short, line.full, line.first)
    return where(short, line.full, 0.0)


def _out_of_rounding(line: Line, judged: Judgement, lengthens: bool) -> Number:
    """Return a multiple of the length where rounding hides the step or its effect, or zero.

    Those starts are marked in ``line.grown``. Unless the search ``lengthens`` steps by itself,
    their trials go on growing until the loss is no longer linear.
    """
    trial, passed = judged.trial, judged.passed
    same_slope = trial.slope <= _UNCHANGED_SLOPE * line.slope
    flat = judged.unmoved | (passed & judged.in_noise & same_slope)
    if lengthens:
        short = flat & (not_(passed) | (line.trials >= _OWN_TRIALS))
    else:
        linear = trial.change <= _LINEAR * trial.length * line.slope
        short = flat | (passed & linear & (judged.in_noise | line.grown))
    short = short & line.may_grow & not_(finite(line.high.length))
    line.grown = line.grown | short
    return where(short, trial.length * where(flat, _GROWTH_IF_FLAT, _GROWTH), 0.0)
