"""The update of the damping ``λ``, after H. B. Nielsen (1999).

With the gain ratio ``ρ``, which is the actual decrease of the loss over the predicted one::

    λ ← λ max(1 − (2ρ − 1)³, least)        after a success
    λ ← 2λ, 4λ, 8λ, …                      after one failure, two, three

Nielsen's least factor is 1/3. Where the model is all but exact, as in a linear fit, ours is
``10 √|1 − ρ|``, down to 1/100. If a failure has just raised the damping of a network, it is 0.8.
"""

from .._batch.rows import Number, clamp, magnitude, maximum, sqrt, where
from .regimes import Regime

_NIELSEN, _LEAST_FACTOR = 1 / 3, 1e-2
_FACTOR_PER_MODEL_ERROR = 10  # times √|1 − ρ|, which reaches 1/3 at an error of a thousandth
_SMALLEST_DAMPING = 1e-290  # which can still be multiplied without underflow


def after_success(damping: Number, gain_ratio: Number, failures: Number, regime: Regime) -> Number:
    """Return the next ``λ`` after a step that was accepted after so many ``failures``."""
    rho = clamp(gain_ratio, 0.0, 2.0)
    least = clamp(_FACTOR_PER_MODEL_ERROR * sqrt(magnitude(1 - rho)), _LEAST_FACTOR, _NIELSEN)
    factor = maximum(1 - (2 * rho - 1) ** 3, least)
    factor = where(failures > 0, maximum(factor, regime.least_factor_after_failure), factor)
    return maximum(damping * factor, _SMALLEST_DAMPING)


def after_failure(damping: Number, failures: Number) -> Number:
    """Return the next ``λ`` after a step has been rejected for the ``failures``-th time."""
    return damping * 2.0**failures
