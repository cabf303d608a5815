"""Memory is taken only as it is needed, and what cannot fit is refused by the name of the limit."""

import subprocess
import sys

import pytest
import torch

import torch_newtonopt as no
from torch_newtonopt._torch_internals import DispatchMode

UNDER_A_CAP = """
import resource, torch, torch._dynamo, torch_newtonopt as no
no.minimize(lambda x: x.cosh().sum(), [1.0], no.LBFGS)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + (700 << 20),) * 2)
scales = torch.linspace(1, 999, 2_000_000)
def wide(count):
    options = {"history_size": 100, "max_iter": count}
    return no.minimize(lambda x: (scales * x * x).sum(), scales, no.LBFGS, **options)
for attempt in (
    lambda: no.multistart(lambda x: x.square().sum(), 5 * 10**6, init=(0, 1), shape=19),
    lambda: no.minimize(lambda x: x.cosh().sum(), scales[:9999].double(), no.Broyden),
    lambda: wide(99),
    lambda: wide(3).status,
):
    try:
        print(attempt())
    except (ValueError, torch.OutOfMemoryError) as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.slow
def test_under_a_cap():
    done = subprocess.run(
        [sys.executable, "-c", UNDER_A_CAP], capture_output=True, text=True, check=True
    )
    starts, matrix, history, short_run = done.stdout.splitlines()
    assert "starts=5e+06 is too many" in starts
    assert "lower history_size" in history
    assert all("ulimit -v" in line for line in (starts, matrix, history))
    assert short_run == "iteration limit"


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("form", [lambda rows: rows, torch.Tensor.numpy])
def test_expanded_rows_are_never_laid_out(dtype, form, tmp_path):
    class Largest(DispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            out = func(*args, **(kwargs or {}))
            sizes.append(out.untyped_storage().nbytes() if type(out) is torch.Tensor else 0)
            return out

    sizes, rows = [], torch.ones(2000, dtype=dtype).expand(200, -1)
    options = {"max_iter": 1, "memory_limit": 1 << 20, "checkpoint": tmp_path / "study.pt"}
    with Largest():
        starts = torch.zeros(200, 1, dtype=torch.float64)
        no.multistart(
            lambda p, y: (p - y).square().mean(), starts, no.LBFGS, each=form(rows), **options
        )
    assert max(sizes) <= 1 << 20
