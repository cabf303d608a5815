"""The settings in which Levenberg–Marquardt's steps differ between curve fits and networks.

Each parameter of a fit has a meaning and a scale of its own, and one bold step can send it to a
plateau for good. A network's weights are alike, and others take the place of one that is lost.
The tests on the pivots of a QR factorisation, in ``convergence.py``, follow from ``orthogonal``.
"""

from dataclasses import dataclass

LARGEST_FIT = 48  # parameters


@dataclass(frozen=True)
class Regime:
    """``v`` is the damped Gauss–Newton step, and ``a`` its geodesic acceleration."""

    orthogonal: bool  # J is factorised by QR, which keeps the digits of an ill-conditioned fit
    scaling: str  # what scaling="auto" stands for
    bend_to_follow: float  # the value of 2‖a‖/‖v‖ above which the acceleration is left out
    bend_to_try: float  # and the value above which the step is not even tried
    straight_if_long: bool  # a step of several times the parameters' size must be all but straight
    least_factor_after_failure: float  # by which a success may lower a λ that a failure has raised


FIT = Regime(True, "relative", 1.0, 1.0, straight_if_long=True, least_factor_after_failure=0.0)
# A network's steps fail below a sharp limit of λ, so it pays to near that limit slowly.
NETWORK = Regime(False, "none", 1.5, 4.0, straight_if_long=False, least_factor_after_failure=0.8)


def regime_of(n: int) -> Regime:
    return FIT if n <= LARGEST_FIT else NETWORK
