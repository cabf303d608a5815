"""Success means the minimum, whatever the units, the origins and the number of the parameters."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import EVERY, tensor

import torch_newtonopt as no

pytestmark = pytest.mark.filterwarnings("ignore:the loss has no usable", "ignore:the Jacobian of")

T = torch.linspace(0, 3, 8, dtype=torch.float64)
WIGGLE = (5 * T).sin() - torch.vander(T, 2) @ torch.vander(T, 2).pinverse() @ (5 * T).sin()

# The residuals of blocks of two parameters. Each has one stationary point, at u = v = 1.
RESIDUALS = {
    "valley": lambda u, v: torch.cat((10 * (v - u * u), 1 - u), 1),
    "noisy line": lambda u, v: (u - 1) * T + (v - 1) + 0.1 * WIGGLE,
    "curved": lambda u, v: torch.cat(((u + v - 2).sinh(), u - v + (u - v) ** 3), 1),
}
CASES = st.fixed_dictionaries(
    {
        "name": st.sampled_from(sorted(RESIDUALS)),
        "blocks": st.sampled_from([1, 1, 2, 30, 150]),
        "decades": st.sampled_from([0, 3, 12]),  # by which the parameters' units differ from 1
        "shift": st.sampled_from([0, 1e3, 1e7]),  # of their origins, in those units
        "factor": st.sampled_from([1, 1e-20, 1e20]),
        "constant": st.sampled_from([0, 0, 1e6]),
        "seed": st.integers(0, 1000),
    }
)


def run(method, name, blocks, decades, shift, factor, constant, seed, max_iter=60):
    """The result, and its distance from the minimum in the natural units."""
    random = np.random.default_rng(seed)
    units, origins, start = torch.from_numpy(random.uniform(-1, 1, (3, 2, blocks, 1)))
    units = 10 ** (decades * units)
    origins = shift * origins * units

    def loss(x):
        squares = RESIDUALS[name](*((x - origins) / units)).square().sum()
        return factor * (squares + constant)

    result = no.minimize(loss, origins + units * (1 + start / 2), method, max_iter=max_iter)
    return result, ((result.x - origins) / units - tensor(1)).abs().max()


@pytest.mark.parametrize("method", EVERY)
@settings(max_examples=settings().max_examples // 4)
@given(CASES)
def test_success_implies_the_minimum(method, case):
    result, distance = run(method, **case)
    assert distance < 1e-5 or not result.success


@given(CASES)
def test_the_default_method_solves_a_fit_in_any_units(case):
    result, distance = run(None, **case, max_iter=200)
    assert result.success
    assert distance < 1e-5
