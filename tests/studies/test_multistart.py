"""Running a study: batches, starts, modules, fallbacks and workers."""

import joblib
import pytest
import torch
from dask.distributed import Client, LocalCluster
from support import bowl, every_method, mse, network, rosenbrock, samples, tensor, weights, xor
from torch import nn
from torch.nn.functional import mse_loss

import torch_newtonopt as no
from torch_newtonopt._loop.searches import SEARCHES

XOR = {"init": (-1, 1), "shape": 9, "target_loss": 0.04}


def assert_solo_paths(fn, study, method, **options):
    for i, start in enumerate(study.starts):
        solo = no.minimize(fn, start, method, **options)
        torch.testing.assert_close(study.x[i], solo.x, rtol=1e-7, atol=1e-7, equal_nan=True)
        for field in ("status", "n_iter", "n_loss", "n_grad", "n_hessian", "n_hvp", "n_eval"):
            assert getattr(study[i], field) == getattr(solo, field)


@every_method
@pytest.mark.parametrize("paper", [False, True])
def test_a_start_follows_its_solo_path(method, paper):
    options = {**(method.PAPER if paper else {}), "max_iter": 12, "target_loss": 0.3}
    study = no.multistart(rosenbrock, 9, method, init=(-2, 2), shape=3, chunk_size=8, **options)
    assert_solo_paths(rosenbrock, study, method, **options)


@pytest.mark.parametrize("search", SEARCHES)
@pytest.mark.parametrize(
    ("method", "options"),
    [
        (no.LBFGS, {"history_size": 2}),
        (no.LkQN, {"algorithm": "modified"}),
        (no.LQN, {"secant": False, "weight_decay": 0.1}),
        (no.Shamanskii, {"period": 4, "modification": "eigen"}),
        (no.SteepestDescent, {"momentum": 0.5, "lr": 1e-4}),
    ],
)
def test_every_search_is_batched_alike_under_max_eval(search, method, options):
    options = {**options, "line_search": search, "max_eval": 17}
    study = no.multistart(rosenbrock, 5, method, init=(-2, 2), shape=3, **options)
    assert_solo_paths(rosenbrock, study, method, **options)


@every_method
def test_bad_starts_harm_no_other(method):
    def loss(x):  # undefined below zero; beyond 50 it falls for ever
        return torch.where(x < 50, 10 * x - x.log(), -(x**40)).sum()

    study = no.multistart(loss, tensor([0.5], [-1], [60], [torch.nan], [3]), method, max_iter=60)
    assert study.success.tolist() == [True, False, False, False, True]
    assert study.status[1] == study.status[3] == "non-finite"
    assert study.x[study.success].flatten().tolist() == pytest.approx([0.1, 0.1])


@every_method
def test_a_start_stalls_as_it_would_alone_while_others_move(method):
    def loss(x):  # beyond 20 the gradient promises a fall that the loss stops giving at 40
        wrong = (40 - x[0].detach()).clamp_min(0) - (x[0] - x[0].detach())
        return torch.where(x[0] > 20, wrong, rosenbrock(x))

    options = {"max_iter": 12, "line_search": "armijo"}
    starts = tensor([39.5, 0], [-1.2, 1], [-2, 3], [0.1, -9])
    study = no.multistart(loss, starts, method, **options)
    assert study.status[0] == "stalled"
    assert study[0].n_eval == no.minimize(loss, starts[0], method, **options).n_eval


@pytest.mark.filterwarnings("error")  # the others stay in their batch
def test_a_start_whose_algebra_fails_is_one_failure():
    def loss(x):
        return bowl(torch.linalg.cholesky(x.view(1, 1)))

    study = no.multistart(loss, tensor([2], [3], [-1], [0.5]), no.LBFGS)
    assert study.success.tolist() == [True, True, False, True]


def test_finished_starts_leave_the_batch_and_chunks_follow_the_memory_limit(monkeypatch):
    """With a ``grad_tol``, as the verdict has rounds of its own after the last start."""
    sizes, vmap = [], torch.vmap
    monkeypatch.setattr(torch, "vmap", lambda fn: lambda x: sizes.append(len(x)) or vmap(fn)(x))
    study = no.multistart(xor, 200, no.LBFGS, grad_tol=1e-8, **XOR)
    assert max(sizes) == 200
    assert len(sizes) <= study.n_eval.max() + 1
    assert sum(sizes) <= study.n_eval.sum() + 2
    sizes.clear()
    no.multistart(xor, 200, no.LBFGS, grad_tol=1e-8, memory_limit=500_000, max_iter=2, **XOR)
    assert 10 < max(sizes) < 500_000 / (8 * 2 * 20 * 9)


def uniform(module):
    for p in module.parameters():
        p.uniform_(2, 3)


@pytest.mark.parametrize("init", [None, (2, 3), uniform])
def test_a_seed_fixes_a_modules_starts(init):
    model = network()
    before, random_state = weights(model), torch.get_rng_state()

    def draw(count, seed):
        options = {"loss": mse_loss, "data": samples(), "init": init, "seed": seed, "max_iter": 0}
        return no.multistart(model, count, no.SDAS, **options).starts

    assert torch.equal(draw(3, 1), draw(5, 1)[:3])
    assert len(torch.cat((draw(3, 1), draw(3, 2))).unique(dim=0)) == 6
    assert ((draw(3, 1) >= 2) == (init is not None)).all()
    assert torch.equal(weights(model), before)
    assert torch.equal(torch.get_rng_state(), random_state)


def test_a_function_draws_starts_in_their_shape_and_dtype():
    for init in (lambda: torch.rand(2, 2), (torch.zeros(2, 2), 1)):
        study = no.multistart(lambda m: bowl(m @ m.T), 3, no.SDAS, init=init, max_iter=1)
        assert (study.x.shape, study.x.dtype) == ((3, 2, 2), torch.float32)


@every_method
def test_the_best_start_loads_into_the_module(method):
    model = network()
    model[0].bias.requires_grad_(False)
    study = no.multistart(model, 4, method, loss=mse_loss, data=samples(), max_iter=5)
    study.load_best(model)
    assert mse(model, samples()).item() == pytest.approx(study.loss.min().item())
    with pytest.raises(ValueError, match="17 trainable values"):
        study.load_best(network())


def test_a_success_test_stops_each_start_when_it_passes():
    def close(outputs, targets):
        return (outputs - targets).abs().mean() < 0.25

    model, (x, y) = network(), samples()
    study = no.multistart(model, 6, no.LBFGS, loss=mse_loss, data=(x, y), success=close)
    assert set(study.status) == {"target reached"}
    study.load_best(model)
    assert 0.1 < (model(x) - y).abs().mean() < 0.25


def physics(model):
    x = samples()[0].requires_grad_()
    return (torch.autograd.grad(model(x).sum(), x, create_graph=True)[0] - 1).square().mean()


@pytest.mark.parametrize(
    ("middle", "options"),
    [
        (nn.Identity(), {"loss": physics}),
        (nn.Dropout(0.2), {"loss": mse_loss, "data": samples()}),
        (nn.BatchNorm1d(4), {"loss": mse_loss, "data": samples()}),
    ],
)
def test_what_vmap_cannot_run_is_batched_through_its_trace(middle, options):
    study, looped = (
        no.multistart(network(middle), 3, no.LBFGS, chunk_size=size, max_iter=6, **options)
        for size in (3, 1)
    )
    torch.testing.assert_close(study.x, looped.x)


@pytest.mark.parametrize(
    "loss",
    [
        lambda model: mse(model, samples()) + 0 * model[0].bias.sum().item(),
        lambda model: mse(model, samples()) if model[0].bias.sum() < 99 else None,
    ],
)
def test_what_reads_values_into_python_loops_with_one_warning(loss):
    with pytest.warns(UserWarning, match=r"one by one.*\(RuntimeError: ") as caught:
        study = no.multistart(network(), 3, no.LBFGS, chunk_size=2, grad_tol=1e-2, loss=loss)
    assert len(caught) == 1
    assert study.success.all()


def test_adam_takes_its_own_steps():
    study = no.multistart(bowl, tensor([0, 0], [2, 3]), torch.optim.Adam, lr=0.1, max_iter=30)
    w = tensor(2, 3).requires_grad_()
    adam = torch.optim.Adam([w], lr=0.1)
    for _ in range(30):
        adam.zero_grad()
        bowl(w).backward()
        adam.step()
    assert torch.equal(study.x[1], w.detach())
    assert (study[1].status, study[1].n_iter, study[1].n_eval) == ("iteration limit", 30, 31)


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"target_loss": 1e-3}, "target reached"),
        ({"max_iter": 3}, "iteration limit"),
        ({"max_eval": 5}, "evaluation limit"),
        ({"grad_tol": 1e-3}, "converged"),
        ({"grad_tol": 0}, "stalled"),
    ],
)
def test_torchs_lbfgs_stops_by_the_same_rules(options, status):
    starts, search = tensor([-1.2, 1], [0, 3]), {"line_search_fn": "strong_wolfe"}
    study = no.multistart(rosenbrock, starts, torch.optim.LBFGS, **search, **options)
    assert study.status == (status, status)
    assert study.loss.tolist() == [rosenbrock(x).item() for x in study.x]
    assert (study.n_iter >= 1).all()


@pytest.mark.parametrize(
    ("subject", "starts", "options", "text"),
    [
        (bowl, 0, {}, "at least one start"),
        (bowl, torch.zeros(0, 3), {}, "starts is empty"),
        (bowl, 2.5, {}, "whole number"),
        (bowl, 1e10, {"init": (0, 1), "shape": 200}, "starts=1e.10 is too many"),
        (bowl, 10**13, {"init": lambda: torch.rand(2)}, "too many"),
        (bowl, torch.zeros(1, 2).expand(10**13, 2), {}, "too many"),
        (network(), 10**13, {"loss": physics}, "too many"),
        (bowl, 3, {"init": [(0, 1)] * 3}, "SciPy"),
        (bowl, 3, {"init": [(-2, 2), (-1, 1)]}, "SciPy"),
        (bowl, 3, {"init": ([0, 0], 1), "shape": 3}, "do not fit"),
        (bowl, torch.zeros(3, 2), {"checkpoint": "."}, "is a folder"),
        (bowl, torch.zeros(3, 2), {"checkpoint": True}, "path of a file"),
        (bowl, None, {}, "starts must be a tensor"),
        (bowl, torch.zeros(3), {}, "one row for each start"),
        (bowl, 3, {}, "pass a range"),
        (bowl, 3, {"init": (0, 1)}, "needs shape="),
        (bowl, 3, {"init": (1, 0), "shape": 2}, "low ≤ high"),
        (bowl, torch.zeros(3, 2), {"init": (0, 1)}, "these starts are given"),
        (bowl, torch.zeros(3, 2), {"chunk_size": 0}, "chunk_size=0"),
        (bowl, torch.zeros(3, 2), {"success": torch.sum}, "one truth value"),
        (xor, torch.zeros(3, 2), {}, r"start of shape \(2,\)"),
        (network(), 3, {}, "needs loss="),
        (network(), torch.zeros(3, 2), {"loss": physics}, r"\(count, 17\)"),
        (network(), 3, {"loss": physics, "init": lambda module: None}, "every start is the same"),
    ],
)
def test_bad_input_is_named(subject, starts, options, text):
    with pytest.raises((RuntimeError, TypeError, ValueError), match=text):
        no.multistart(subject, starts, no.LBFGS, **options)


def test_two_pairs_are_low_and_high_with_a_warning():
    with pytest.warns(UserWarning, match=r"\(low, high\).*SciPy") as caught:
        study = no.multistart(bowl, 1e2, no.SDAS, init=[(-2, 2), (10, 20)], max_iter=0)
    assert caught[0].filename == __file__
    same = no.multistart(bowl, 100, no.SDAS, init=(tensor(-2, 2), tensor(10, 20)), max_iter=0)
    assert torch.equal(study.starts, same.starts)


def test_a_torch_class_names_an_option_that_it_lacks():
    with pytest.raises(TypeError, match=r"Adam has no option 'line_search'.*betas.*loss_tol"):
        no.multistart(bowl, torch.zeros(1, 2), torch.optim.Adam, line_search="armijo")


def module_study(**options):
    common = {"loss": mse_loss, "data": samples(), "max_iter": 8, "chunk_size": 3}
    return no.multistart(network(), 10, no.Shamanskii, **common, **options)


def test_worker_processes_and_progress(capsys):
    torch.testing.assert_close(module_study(n_jobs=2, progress=True).x, module_study().x)
    assert "10/10" in capsys.readouterr().err


def test_a_backend_that_returns_only_lists():
    class Lists(joblib.parallel.ThreadingBackend):
        supports_retrieve_callback = False

    with joblib.parallel_config(backend=Lists(nesting_level=0)):
        torch.testing.assert_close(module_study(n_jobs=2).x, module_study().x)


@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.slow
def test_dask_cluster():
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        with joblib.parallel_config(backend="dask"):
            study = module_study(n_jobs=-1)
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(executed.values()) >= 4
    torch.testing.assert_close(study.x, module_study().x)
