"""KroneckerAdam in two gloo processes on loopback."""

import warnings

import pytest
import torch
from batches import batch_loss, train
from support import network, on_two_ranks, weights
from torch import distributed
from torch.nn.parallel import DistributedDataParallel

import torch_newtonopt as no


def refusal(model):
    with pytest.raises(ValueError, match="KroneckerAdam") as caught:
        no.KroneckerAdam(model.parameters())
    return str(caught.value)


def worker(rank):
    from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard

    found = {}
    for scheduled in (False, True):
        # Each rank draws its own weights, and makes its optimizer before they are made equal.
        model = network(seed=rank, dtype=torch.float32)
        optimizer = no.KroneckerAdam(model.parameters())
        if scheduled:
            torch.optim.lr_scheduler.StepLR(optimizer, 10)
        with warnings.catch_warnings(record=True) as caught:
            wrapper = DistributedDataParallel(model)
            train(wrapper, optimizer, 45, lambda model, step: batch_loss(model, 2 * step + rank))
        found[scheduled] = weights(model), " ".join(str(warning.message) for warning in caught)
    mesh, cpu = distributed.device_mesh.init_device_mesh("cpu", (2,)), torch.device("cpu")
    found["sharded"] = [
        refusal(fully_shard(network(), mesh=mesh)),
        refusal(FullyShardedDataParallel(network(), device_id=cpu)),
        refusal(FullyShardedDataParallel(network(), device_id=cpu, use_orig_params=True)),
    ]
    return found


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    return on_two_ranks(worker, tmp_path_factory.mktemp("ranks"))


@pytest.mark.slow
def test_the_ranks_stay_identical(ranks):
    (first, _), (second, warned) = (rank[False] for rank in ranks)
    assert torch.equal(first, second)
    assert "drift" not in warned


@pytest.mark.slow
def test_a_scheduler_that_took_a_rate_from_other_weights_is_named(ranks):
    assert "drift apart" in ranks[1][True][1]


@pytest.mark.slow
def test_sharded_parameters_are_refused_by_name(ranks):
    assert all("sharded parameters" in message for message in ranks[0]["sharded"])
