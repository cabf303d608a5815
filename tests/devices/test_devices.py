"""What a GPU does differently, as far as a CPU can show it."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from support import deep_network, needs_torch, network, samples, xor
from torch import nn

import torch_newtonopt as no
from torch_newtonopt import __main__ as command
from torch_newtonopt._linalg.qr import by_gram_schmidt
from torch_newtonopt._loop import driver
from torch_newtonopt._torch_internals import DispatchMode

LM = no.LevenbergMarquardt
# The device's thread would keep the interpreter from ending.
RUN = "import os, sys, pytest; code = pytest.main(sys.argv[1:]); sys.stdout.flush(); os._exit(code)"


@pytest.mark.parametrize("limits", ["cuda", "mps"])
@needs_torch("2.10", "a device that is written in Python")
@pytest.mark.slow
def test_every_feature_on_a_simulated_device(limits):
    file = Path(__file__).with_name("on_device.py")
    done = subprocess.run(
        [sys.executable, "-c", RUN, "-q", "--tb=short", "-p", "no:cacheprovider", file],
        env={**os.environ, "SIMULATED_LIMITS": limits},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout[-6000:]


def last_bits(values, draws):
    eps = torch.finfo(values.dtype).eps
    return values * torch.tensor(1 + eps * draws.integers(-1, 2, values.shape), dtype=values.dtype)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_noise_in_backward_keeps_the_route_by_rows(dtype):
    model, (x, y) = network(nn.Tanh(), nn.Linear(4, 4), dtype=dtype), samples(2000, dtype=dtype)
    draws = np.random.default_rng(0)

    def loss():
        hidden = model[:4](x)
        hidden.register_hook(lambda grad: last_bits(grad, draws))
        return (model[4](hidden) - y).square().mean()

    (optimizer := LM(model.parameters(), max_iter=3)).step(loss)
    assert optimizer.result.terms[0].route == "rows"


@pytest.mark.parametrize("low", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("points", [100, 3000, 10000])
def test_autocast_keeps_the_route_by_rows(low, points):
    model = deep_network(dtype=torch.float32)
    x, y = samples(points, dtype=torch.float32)
    optimizer = LM(model.parameters(), max_iter=3)
    with torch.autocast("cpu", low):
        optimizer.step(lambda: (model(x).float() - y).square().mean())
    assert optimizer.result.terms[0].route == "rows"


@pytest.mark.parametrize("method", [no.Broyden, no.LBFGS, LM])
def test_noise_does_not_restart_a_converged_run(method):
    torch.manual_seed(0)
    a, b, draws = torch.randn(200, 10).double(), torch.randn(200).double(), np.random.default_rng(0)
    optimizer, counts = method([w := torch.zeros(10).double().requires_grad_()]), []

    def loss():
        out = a @ w
        return (out + (last_bits(out, draws) - out).detach() - b).square().sum()

    for _ in range(12):
        optimizer.step(loss)
        counts.append(optimizer.result.n_eval)
    assert optimizer.result.success
    assert counts[-1] - counts[-6] == 5


def test_noise_does_not_end_compiling(replayed):
    draws = np.random.default_rng(0)

    @torch.library.custom_op("tests::noisy", mutates_args=())
    def noisy(values: torch.Tensor) -> torch.Tensor:
        return last_bits(values, draws)

    noisy.register_autograd(lambda ctx, grad: noisy(grad))
    torch.manual_seed(0)
    a, b, w = torch.randn(200, 10), torch.randn(200), torch.zeros(10, requires_grad=True)
    optimizer = no.LBFGS([w], compile=True)
    for _ in range(10):
        optimizer.step(lambda: (noisy(a @ w) - b).square().mean())
    assert len(replayed) == 1


def test_fused_dropout_runs_as_a_batch():
    x = torch.linspace(0, 1, 20, dtype=torch.float64)

    def loss(p):
        return (torch.native_dropout(p * x, 0.2, True)[0] - x).square().sum()

    study = no.multistart(loss, 8, no.LBFGS, init=(0, 1), shape=1)
    assert study.x.flatten().tolist() == pytest.approx([0.8] * 8)


def test_cudnn_is_off_for_the_recurrent_layers_of_a_second_derivative_alone():
    class Watch(DispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            seen.setdefault(func.__name__.partition(".")[0], set()).add(
                torch.backends.cudnn.enabled
            )
            return func(*args, **(kwargs or {}))

    seen, layer, x = {}, nn.GRU(2, 3), torch.ones(4, 2)
    with Watch():
        LM(layer.parameters(), max_iter=1).step(lambda: layer(x)[0].cos().square().sum())
    assert (seen["sigmoid_"], seen["cos"]) == ({False}, {True})


def test_gram_schmidt_gives_the_factor_of_an_ill_conditioned_batch():
    powers = torch.linspace(0, 1, 50, dtype=torch.float64)[:, None] ** torch.arange(12)
    matrices = torch.stack([powers, powers.index_fill(1, torch.tensor(11), 0)])
    ours, true = by_gram_schmidt(matrices), torch.linalg.qr(matrices, mode="r")[1]
    torch.testing.assert_close(ours.abs(), true.abs(), rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize(("method", "most"), [(no.LBFGS, 132), (LM, 450)])
def test_the_operations_of_a_batched_iteration(method, most, monkeypatch):
    """Those of the loss and of its passes are counted too. Views launch nothing, and are not."""

    class Count(DispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            operations.extend([func] * (not func.is_view))
            return func(*args, **(kwargs or {}))

    def counted(*args):
        rounds.append(1)
        with Count():
            return iterate(*args)

    operations, rounds, iterate = [], [], driver.iterate
    monkeypatch.setattr(driver, "iterate", counted)
    no.multistart(xor, 100, method, init=(-1, 1), shape=9, max_iter=10)
    assert len(operations) / len(rounds) <= most


@pytest.mark.parametrize("argv", [["nowhere"], ["cpu", "--width", "0"]])
def test_the_command_names_bad_input(argv, capsys):
    with pytest.raises(SystemExit):
        command.main(argv)
    assert argv[-1].replace("0", "at least 1") in capsys.readouterr().err
