"""What differs between fits and networks.

Each parameter of a fit has a meaning and a scale of its own, and one bold step can send it to a
plateau for good. A network's weights are alike, and others take the place of one that is lost.
"""

from dataclasses import dataclass

LARGEST_FIT = 48  # parameters


@dataclass(frozen=True)
class Regime:
    orthogonal: bool  # J is factorised by QR, which keeps the digits of an ill-conditioned fit
    scaling: str  # what scaling="auto" stands for
    # The values of 2‖a‖/‖v‖ above which the acceleration a is left out, and above which the step is
    # not even tried.
    bend_to_follow: float
    bend_to_try: float
    straight_if_long: bool  # a step of several times the parameters' size must be all but straight
    factor_after_failure: float  # the least, for a λ that a failure has just raised


FIT = Regime(True, "relative", 1.0, 1.0, straight_if_long=True, factor_after_failure=0.0)
# A network's steps fail below a sharp limit of λ, so it pays to near that limit slowly.
NETWORK = Regime(False, "none", 1.5, 4.0, straight_if_long=False, factor_after_failure=0.8)


def regime_of(n: int) -> Regime:
    return FIT if n <= LARGEST_FIT else NETWORK
