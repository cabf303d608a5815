"""Inductor's code gives the eager values. Each graph here takes some seconds to compile."""

import os
import subprocess
import sys

import pytest
import torch
from support import closure_for, mse, network, physics_loss, rosenbrock, samples, weights, xor

import torch_newtonopt as no
from torch_newtonopt._tracing import compiler


@pytest.fixture
def builds(monkeypatch):
    found, build = [], compiler._build
    monkeypatch.setattr(compiler, "_codes", type(compiler._codes)())
    monkeypatch.setattr(compiler, "_build", lambda *args: found.append(1) or build(*args))
    return found


@pytest.mark.slow
def test_an_inner_gradient_on_changing_data(builds):
    ends = []
    for flag in (True, False):
        model, now = network(), {}
        optimizer = no.Broyden(model.parameters(), compile=flag, max_iter=6)
        closure = closure_for(
            optimizer, lambda m=model, n=now: physics_loss(m) + n["weight"] * mse(m, n["data"])
        )
        for seed in range(3):
            now.update(data=samples(seed=seed), weight=0.1 * seed)
            optimizer.step(closure)
        ends.append((weights(model), closure.calls))
    torch.testing.assert_close(ends[0][0], ends[1][0], rtol=1e-7, atol=1e-9)
    assert (len(builds), ends[0][1]) == (1, 10)


@pytest.mark.parametrize(
    ("method", "programs"),
    [(no.TruncatedNewton, 2), (no.RegularizedNewton, 2), (no.LevenbergMarquardt, 3)],
)
@pytest.mark.slow
def test_products_hessians_and_jacobians(method, programs, builds):
    ours, theirs = (
        no.minimize(rosenbrock, [-1.2, 1, 0], method, max_iter=8, compile=flag)
        for flag in (True, False)
    )
    torch.testing.assert_close(ours.x, theirs.x, rtol=1e-8, atol=0)
    recordings = method is no.LevenbergMarquardt  # a real call gives its Jacobian's program
    assert (ours.n_eval, len(builds)) == (theirs.n_eval + recordings, programs)


@pytest.mark.slow
def test_a_shrinking_batch_compiles_once(builds):
    options = {"init": (-1, 1), "shape": 9, "target_loss": 0.9, "max_iter": 12}
    theirs = no.multistart(xor, 60, no.LBFGS, **options)
    ours = no.multistart(xor, 60, no.LBFGS, compile=True, chunk_size=43, **options)
    assert len(theirs.n_eval.unique()) > 5
    assert (ours.status, len(builds)) == (theirs.status, 1)
    torch.testing.assert_close(ours.x, theirs.x, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_without_a_compiler_one_warning_gives_the_cause(tmp_path):
    code = (
        "import torch_newtonopt as no;"
        "print(no.minimize(lambda x: (x - 3).cosh().sum(), [0, 1], no.LBFGS, compile=True).status)"
    )
    env = {**os.environ, "CXX": str(tmp_path / "none"), "TORCHINDUCTOR_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", code], env=env, capture_output=True, text=True, timeout=200
    )
    assert done.stdout == "converged\n"
    assert done.stderr.count("Warning") == done.stderr.count("no working C++ compiler") == 1


@pytest.mark.slow
def test_an_index_behind_an_if_cannot_end_the_process():
    """In several threads, the compiler's own check of an index aborts."""
    table = (torch.linspace(0, 10, 101).double() - 9.5).square().add(1).sqrt()
    spread = torch.linspace(0, 0.01, 100_000).double()

    def loss(p):
        i = (u := 10 * p + spread).detach().floor().long()
        if not ((i >= 0) & (i < 100)).all():
            return p.sum() * 0 + 1e3
        return (table[i] * (i + 1 - u) + table[i + 1] * (u - i) + 0 * (9 // (i - 100))).mean()

    torch.set_num_threads(2)
    try:
        assert no.minimize(loss, [0.55], no.LBFGS, compile=True, max_iter=10).loss < 1.001
    finally:
        torch.set_num_threads(1)
