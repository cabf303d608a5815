"""A long history of LBFGS is allocated as it fills."""

import pytest
import torch
from support import rosenbrock, training, weights

import torch_newtonopt as no
from torch_newtonopt._linalg import history


@pytest.mark.parametrize("size", [10**9, 10**30])
def test_a_huge_history_is_one_that_never_forgets(size):
    options = {"init": (-2, 2), "shape": 12, "max_iter": 40}
    huge = no.multistart(rosenbrock, 5, no.LBFGS, history_size=size, **options)
    ample = no.multistart(rosenbrock, 5, no.LBFGS, history_size=128, **options)
    torch.testing.assert_close(huge.x, ample.x, rtol=0, atol=1e-6)


def test_a_ring_grows_wraps_and_resumes_as_a_whole_one(monkeypatch):
    model, optimizer, closure = training(no.LBFGS, history_size=7, max_iter=20)
    optimizer.step(closure)
    monkeypatch.setattr(history, "_AT_ONCE", 2)
    twin, other, closure = training(no.LBFGS, history_size=7, max_iter=4)
    for _ in range(5):
        other.step(closure)
        other.load_state_dict(other.state_dict())
    torch.testing.assert_close(weights(twin), weights(model))
