"""Batches through traces, the last starts of a batch, and what a checkpoint costs."""

import ctypes
import gc

import pytest
import torch
from support import NEWTON, network, on_squares, physics_loss, rosenbrock, xor

import torch_newtonopt as no
from torch_newtonopt._studies.storage.checkpoint import Checkpoint
from torch_newtonopt._tracing import compiled

XOR = {"init": (-1, 1), "shape": 9, "target_loss": 0.04}


@pytest.fixture
def batches(monkeypatch):
    """The size of each call of ``vmap``."""
    sizes, vmap = [], torch.vmap

    def counted(fn, *args, **kwargs):
        return lambda x, *rest: sizes.append(len(x)) or vmap(fn, *args, **kwargs)(x, *rest)

    monkeypatch.setattr(torch, "vmap", counted)
    return sizes


def assert_alike(a, b, more_calls=0):
    assert (a.status, a.n_eval.tolist()) == (b.status, (b.n_eval + more_calls).tolist())
    torch.testing.assert_close((a.x, a.loss), (b.x, b.loss), rtol=1e-6, atol=1e-7)


@on_squares
def test_an_inner_gradient_is_batched_without_a_warning(method, batches):
    options = {"loss": physics_loss, "max_iter": 4}
    study = no.multistart(network(), 7, method, **options)
    assert max(batches) == 7
    assert_alike(study, no.multistart(network(), 7, method, chunk_size=1, **options))


def weighted(model):
    x = torch.ones(3, 2, dtype=torch.float64).cumsum(0).requires_grad_()
    (slopes,) = torch.autograd.grad(model(x).sum(), x, create_graph=True)
    (constant,) = torch.autograd.grad(model(x).sum(), x)
    with torch.no_grad():
        weight = model(x).sigmoid()
    residuals = torch.zeros(3, 2, dtype=torch.float64)
    residuals[:, 1] = (weight * slopes * constant.exp() * model(x).detach().cosh() - 1)[:, 0]
    return residuals.square().sum()


@pytest.mark.parametrize("n_jobs", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_what_the_loss_detaches_stays_detached(n_jobs):
    options = {"loss": weighted, "max_iter": 3, "line_search": None, "lr": 0.1}
    options["success"] = lambda model: physics_loss(model) < 0.8
    study = no.multistart(network(), 8, no.SteepestDescent, n_jobs=n_jobs, **options)
    assert_alike(study, no.multistart(network(), 8, no.SteepestDescent, chunk_size=1, **options))


def test_a_loss_that_changes_behind_its_trace_runs_again_on_real_calls():
    def loss(model):  # no trace sees a value that is read from its address
        far = abs(ctypes.c_double.from_address(model[-1].bias.data_ptr()).value) > 2
        return physics_loss(model) + (model[-1].bias - (4 if far else 9)).square().sum()

    with pytest.warns(UserWarning, match="run again on real calls"):
        study = no.multistart(network(), 4, no.LBFGS, loss=loss, max_iter=9)
    assert_alike(study, no.multistart(network(), 4, no.LBFGS, loss=loss, max_iter=9, chunk_size=1))


@on_squares
@pytest.mark.parametrize("sign", [1, -1])
def test_a_compiled_study_equals_the_plain_one(method, sign, replayed):
    options = {"init": (-2, 2), "shape": 3, "max_iter": 10, "target_loss": 0.3 * sign}
    options.update(maximize=sign < 0, weight_decay=0.01)
    plain, fast = (
        no.multistart(lambda x: sign * rosenbrock(x), 20, method, compile=flag, **options)
        for flag in (False, True)
    )
    recordings = int(method is no.LevenbergMarquardt)  # a real call gives its Jacobian's program
    assert_alike(fast, plain, recordings)
    assert 1 <= len(replayed) <= 3


def test_an_inner_gradient_is_compiled_too(replayed):
    options = {"loss": physics_loss, "max_iter": 6}
    plain = no.multistart(network(), 6, no.LBFGS, **options)
    assert_alike(no.multistart(network(), 6, no.LBFGS, compile=True, **options), plain)
    assert len(replayed) == 1


def test_a_compiled_study_claims_no_success_by_rounding(monkeypatch):
    def low(trace, arguments):
        def code(*inputs):
            loss, grad = trace.replay(*inputs)
            return loss * (1 - 1e-9), grad

        return code

    monkeypatch.setattr(compiled, "machine_code", low)
    options = {"init": (-2, 2), "shape": 2, "max_iter": 5}
    target = float(no.multistart(rosenbrock, 8, no.SDAS, **options).loss.min()) * (1 - 1e-10)
    study = no.multistart(rosenbrock, 8, no.SDAS, target_loss=target, compile=True, **options)
    assert not study.success.any()


@pytest.mark.parametrize("paper", [False, True])
@pytest.mark.parametrize("method", [no.LBFGS, no.Broyden, no.SDAS, no.LkQN, *NEWTON])
def test_the_last_starts_go_on_alone_as_they_would_have(method, paper, batches):
    options = {**(method.PAPER if paper else {}), "init": (-2, 2), "shape": 2, "max_iter": 14}
    study = no.multistart(rosenbrock, 24, method, target_loss=2.0, **options)
    assert study.n_eval.sum() > sum(batches)
    alone = no.multistart(rosenbrock, 24, method, target_loss=2.0, chunk_size=1, **options)
    assert_alike(study, alone)


def test_a_newton_batch_does_not_wait_for_its_longest_search(batches):
    options = {**no.Shamanskii.PAPER, "init": (-1, 1), "shape": 9, "max_iter": 10}
    study = no.multistart(xor, 50, no.Shamanskii, **options)
    assert len(batches) - study.n_loss.max() <= study.n_loss.max()


def test_a_checkpoint_adds_no_batched_call(batches, tmp_path):
    no.multistart(xor, 100, no.LBFGS, max_iter=30, **XOR)
    plain = batches.copy()
    batches.clear()
    no.multistart(xor, 100, no.LBFGS, max_iter=30, checkpoint=tmp_path / "study.pt", **XOR)
    assert batches == plain


@pytest.mark.parametrize("always", [False, True])
@pytest.mark.parametrize("flag", [False, True])
def test_starts_are_saved_as_they_leave_the_batch(always, flag, tmp_path, monkeypatch, replayed):
    def test(w):
        if len(calls) == limit:
            calls.append(0)
            raise KeyboardInterrupt
        calls.append(0)
        return xor(w) < 0.9

    monkeypatch.setattr(Checkpoint, "due", lambda self: always and len(calls) < 14)
    options = {"init": (-1, 1), "shape": 9, "max_iter": 25, "success": test}
    calls, limit, path = [], 22, tmp_path / "study.pt"
    with pytest.raises(KeyboardInterrupt):
        no.multistart(xor, 60, no.LBFGS, checkpoint=path, compile=flag, **options)
    assert 0 < len(torch.load(path, weights_only=True)["table"]["start"]) < 60
    resumed = no.multistart(xor, 60, no.LBFGS, checkpoint=path, compile=not flag, **options)
    whole = no.multistart(xor, 60, no.LBFGS, **options)
    assert resumed.success.equal(whole.success)
    assert resumed.n_eval[whole.success].equal(whole.n_eval[whole.success])


@on_squares
def test_a_study_leaves_no_batch_to_the_garbage_collector(method):
    """A full collection is rare, so memory would grow with every chunk."""
    no.multistart(xor, 40, method, max_iter=30, **XOR)  # the first call imports parts of torch
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        no.multistart(xor, 40, method, max_iter=30, **XOR)
        gc.collect()
        left = [item.shape for item in gc.garbage if type(item) is torch.Tensor]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert [shape for shape in left if shape and shape[0] > 4] == []
