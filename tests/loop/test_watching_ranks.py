"""Two gloo processes on loopback, which must stop together although each sees something else."""

import datetime
import gc
import os

import pytest
import torch
from support import closure_for, mse, network, samples, weights
from torch import distributed
from torch.nn.parallel import DistributedDataParallel

import torch_newtonopt as no

METHODS = (no.LevenbergMarquardt, no.Broyden)


def stop_at_three(result):
    if result.n_iter == 3:
        raise StopIteration


def train(method, case, rank=None):
    """Run on one rank's half of the data, or with None on all of them in one process."""
    model = network()
    runner = model if rank is None else DistributedDataParallel(model)

    def loss(seed):
        halves = [part if rank is None else part.chunk(2)[rank] for part in samples(12, seed)]
        return mse(runner, halves)

    options = {
        "validation": {"validation": lambda: loss(1), "patience": 3},
        "time": {"max_time": 1e9 if rank else 0},
        "ample time": {"max_time": 1e9, "max_iter": 4},
        "callback": {"callback": None if rank else stop_at_three, "history": not rank},
        "unlike": {"validation": None if rank else lambda: 1.0},
    }[case]
    optimizer = method(model.parameters(), **{"max_iter": 99, **options})
    try:
        optimizer.step(closure_for(optimizer, lambda: loss(0)))
    except ValueError as error:
        return str(error)
    return str(optimizer.result.status), optimizer.result.n_iter, weights(model)


def worker(rank, folder):
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo" if os.uname().sysname == "Linux" else "lo0")
    torch.set_num_threads(1)
    distributed.init_process_group(
        "gloo", f"file://{folder}/store", datetime.timedelta(seconds=60), 2, rank
    )
    gc.freeze()  # each optimizer looks through all objects, and most are torch's own
    cases = ("validation", "time", "ample time", "callback", "unlike")
    found = {(m.__name__, case): train(m, case, rank) for m in METHODS for case in cases}
    torch.save(found, f"{folder}/{rank}.pt")
    distributed.destroy_process_group()


@pytest.mark.slow
def test_ranks_stop_where_one_process_does(tmp_path):
    torch.multiprocessing.spawn(worker, (tmp_path,), nprocs=2)
    ranks = [torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1)]
    statuses = {
        "validation": "validation stalled",
        "time": "time limit",
        "ample time": "iteration limit",
        "callback": "stopped",
    }
    for method in METHODS:
        assert all("only some ranks have" in found[method.__name__, "unlike"] for found in ranks)
        for case, status in statuses.items():
            first, second = (found[method.__name__, case] for found in ranks)
            _, n_iter, expected = train(method, case)
            assert first[:2] == second[:2] == (status, n_iter)
            assert torch.equal(first[2], second[2])
            torch.testing.assert_close(first[2], expected, rtol=0, atol=1e-7)
