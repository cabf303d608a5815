"""``distribute`` in a group of this process alone, which is quick as it starts no other."""

import pytest
import torch
from support import on_squares, training, weights
from torch import distributed


@pytest.fixture
def group():
    distributed.init_process_group("gloo", store=distributed.HashStore(), rank=0, world_size=1)
    yield
    distributed.destroy_process_group()


@on_squares
def test_one_rank_ends_as_a_plain_run_does(method, group):
    ends = []
    for distribute in (False, True):
        model, optimizer, closure = training(method, max_iter=3)
        if distribute:
            optimizer.distribute()
        optimizer.step(closure)
        ends.append(weights(model))
    torch.testing.assert_close(ends[1], ends[0], rtol=0, atol=1e-9)
