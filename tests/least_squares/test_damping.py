"""The update of Levenberg–Marquardt's damping."""

import numpy as np
import pytest

from torch_newtonopt._least_squares.damping import after_failure, after_success
from torch_newtonopt._least_squares.regimes import FIT, NETWORK

FACTORS = {0.0: 2, 0.25: 1.125, 0.5: 1, 0.75: 0.875, 0.99: 1 / 3, 1 - 1e-4: 0.1, 1: 0.01, 9: 1 / 3}


@pytest.mark.parametrize("regime", [FIT, NETWORK])
def test_the_factor_follows_the_gain_ratio(regime):
    factors = after_success(1.0, np.array([*FACTORS])[:, None], 0.0, regime)
    assert factors[:, 0].tolist() == pytest.approx([*FACTORS.values()])


def test_only_a_network_is_cautious_after_a_failure():
    assert after_success(1.0, 1.0, 1.0, NETWORK) == 0.8
    assert after_success(1.0, 1.0, 1.0, FIT) == 0.01


def test_failures_in_a_row_raise_it_ever_faster():
    assert [after_failure(1.0, failures) for failures in (1, 2, 3)] == [2, 4, 8]


def test_it_never_underflows():
    assert after_success(1e-323, 1.0, 0.0, FIT) > 1e-300
