"""A long history of LBFGS is allocated as it fills."""

import pytest
import torch
from support import closure_for, rosenbrock

import torch_newtonopt as no
from torch_newtonopt._linalg.history import History


@pytest.mark.parametrize("size", [10**9, 10**30])
def test_a_huge_history_is_one_that_never_forgets(size):
    options = {"init": (-2, 2), "shape": 12, "max_iter": 40}
    huge = no.multistart(rosenbrock, 5, no.LBFGS, history_size=size, **options)
    ample = no.multistart(rosenbrock, 5, no.LBFGS, history_size=128, **options)
    torch.testing.assert_close(huge.x, ample.x, rtol=0, atol=1e-6)


WIDE = 1 << 19  # with so many variables, the first allocation holds two pairs


def test_a_wide_ring_doubles_up_to_its_size():
    history, v, slots = History(), torch.ones(1, WIDE), []
    for _ in range(8):
        history.push(7, v, v, float(WIDE), True)
        slots.append(history.s.shape[1])
    assert slots == [2, 2, 4, 4, 7, 7, 7, 7]


def test_a_ring_grows_wraps_and_resumes_as_a_whole_one():
    def run(n, steps):
        """Take 12 iterations in so many steps, on a loss that reads 6 of ``n`` variables."""
        x = torch.zeros(n, dtype=torch.float64, requires_grad=True)
        optimizer = no.LBFGS([x], history_size=7, max_iter=12 // steps)
        for _ in range(steps):
            optimizer.step(closure_for(optimizer, lambda: rosenbrock(x[:6])))
            optimizer.load_state_dict(optimizer.state_dict())
        return x[:6]

    torch.testing.assert_close(run(WIDE, steps=3), run(6, steps=1))
