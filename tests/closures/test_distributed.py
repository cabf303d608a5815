"""Two gloo processes on loopback, each with half of the data."""

import gc
import warnings
from types import SimpleNamespace

import pytest
import torch
from support import (
    EVERY,
    always_principal,
    closure_for,
    deep_network,
    mse,
    network,
    on_squares,
    on_two_ranks,
    samples,
    training,
    weights,
)
from torch import distributed, nn
from torch.nn.parallel import DistributedDataParallel

import torch_newtonopt as no
from torch_newtonopt._least_squares.jacobians import choice as routes_choice

OPTIONS = {"max_iter": 3, "weight_decay": 0.01}
WRAPPERS = {
    "ddp": {},
    "static graph": {"static_graph": True},
    "ddp with options": {"find_unused_parameters": True, "gradient_as_bucket_view": True},
}


def half(rank):
    return tuple(part.chunk(2)[rank] for part in samples())


def train(method, mode, rank, *middle):
    model = network(*middle)
    runner = DistributedDataParallel(model, **WRAPPERS[mode]) if mode in WRAPPERS else model
    optimizer = method(model.parameters(), **OPTIONS)
    if mode == "explicit":
        optimizer.distribute()
    closure = closure_for(optimizer, lambda: mse(runner, half(rank)))
    for _ in range(2):
        optimizer.step(closure)
    return model, optimizer, closure


def outcome(call):
    try:
        return repr(call())
    except Exception as error:
        return str(error)


def mishaps(method, mode, rank):
    """Rank 1 alone skips a batch, then raises in the middle of a step; then both go on."""
    model, optimizer, closure = train(method, mode, rank)
    skipped = outcome(lambda: optimizer.step(lambda: None if rank else closure()))
    closure.calls = 0

    def failing():
        if rank and closure.calls == 2:
            raise OSError("no data")
        return closure()

    raised = outcome(lambda: optimizer.step(failing))
    optimizer.step(closure)
    return skipped, raised, weights(model)


def accumulating(ddp, data):
    first, second = zip(*(part.chunk(2) for part in data), strict=True)
    with ddp.no_sync():
        (early := mse(ddp, first) / 2).backward()
    (late := mse(ddp, second) / 2).backward()
    return early + late


def hidden(ddp):
    """Nothing that the closure names leads to the wrapper."""
    return SimpleNamespace(call=torch.compile(lambda x: ddp(x), backend="eager"))


USES = ["no_sync", "late no_sync", "static", "static after SGD", "forward", "compiled"]


def use_then_sgd(method, use, rank):
    """The weights after our steps, and after SGD has gone on with the same wrapper."""
    model, data = network(), half(rank)
    optimizer, sgd = method(model.parameters(), **OPTIONS), torch.optim.SGD(model.parameters(), 0.1)
    if use == "late no_sync":
        optimizer.step(lambda: None)
    held = SimpleNamespace(ddp=DistributedDataParallel(model, static_graph="static" in use))
    if use == "static after SGD":
        mse(held.ddp, data).backward()
    compiled = hidden(held.ddp)
    closure = {
        "no_sync": lambda: accumulating(held.ddp, data),
        "late no_sync": lambda: accumulating(held.ddp, data),
        "forward": lambda: mse(held.ddp.forward, data),
        "compiled": lambda: mse(compiled.call, data),
    }.get(use, lambda: mse(held.ddp, data))
    for _ in range(2):
        optimizer.step(closure)
    ours = weights(model)
    for _ in range(3):
        sgd.step(closure_for(sgd, lambda: mse(held.ddp, data)))
    return ours, weights(model)


def wide_run(case, rank=None):
    """With principal columns, on one rank's part of the data or, without a rank, on all."""
    model, (x, y) = deep_network(), samples(120)
    options = {"max_iter": 4, "weight_decay": 1e-6, "balance": case == "balanced"}
    optimizer = no.LevenbergMarquardt(model.parameters(), **options)

    def part(k):
        rows = slice(0, 2 if case == "few rows" else 50) if k else slice(50, None)
        errors = model(x[rows]) - y[rows]
        if case == "balanced":
            return errors[:25].square().sum() + 1e-3 * errors[25:].square().sum()
        return (errors.cumsum(0) if case == "coupled" and k else errors).square().sum()

    if rank is not None:
        optimizer.distribute()
    first = optimizer.step(lambda: (part(0) + part(1)) / 2 if rank is None else part(rank))
    return weights(model), optimizer.result.solver, optimizer.result.loss, first.item()


def wide_runs(rank):
    with pytest.MonkeyPatch.context() as patch:
        always_principal(patch)
        patch.setattr(routes_choice, "_affordable", lambda block, passes, length: passes < 9)
        sizes, plain = [], distributed.all_reduce
        patch.setattr(
            distributed,
            "all_reduce",
            lambda t, *a, **k: sizes.append(t.numel()) or plain(t, *a, **k),
        )
        runs = {case: wide_run(case, rank) for case in ("rows", "few rows", "coupled", "balanced")}
    return {("LevenbergMarquardt", key): value for key, value in {**runs, "sizes": sizes}.items()}


def worker(rank):
    warnings.simplefilter("error")
    warnings.filterwarnings("ignore", "the loss has no usable second derivative")
    found = wide_runs(rank)
    gc.freeze()  # each optimizer looks through all objects, and most are torch's own
    for method in EVERY:
        name = method.__name__
        for mode in ("explicit", "separate", *WRAPPERS):
            model, _, closure = train(method, mode, rank)
            found[name, mode] = weights(model), closure.calls
        for mode in ("explicit", "ddp"):
            found[name, mode, "mishaps"] = mishaps(method, mode, rank)
        found[name, "hardsigmoid"] = weights(train(method, "ddp", rank, nn.Hardsigmoid())[0])
        model = train(method, "ddp", rank, nn.BatchNorm1d(4))[0]
        found[name, "norm"] = weights(model), model[1].num_batches_tracked
        model = network(seed=rank)
        optimizer = method(model.parameters()).distribute()
        found[name, "unlike"] = outcome(lambda: optimizer.step(lambda: mse(model, half(rank))))  # noqa: B023
    for method in (no.LBFGS, no.Shamanskii):
        for use in USES:
            found[method.__name__, use, "then SGD"] = use_then_sgd(method, use, rank)
    return found


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    found = on_two_ranks(worker, tmp_path_factory.mktemp("ranks"))
    return lambda method, *key: [rank[(method.__name__, *key)] for rank in found]


@on_squares
@pytest.mark.parametrize("mode", ["explicit", *WRAPPERS])
@pytest.mark.slow
def test_ranks_end_as_one_process_does(ranks, method, mode):
    model, optimizer, closure = training(method, **OPTIONS)
    for _ in range(2):
        optimizer.step(closure)
    (first, calls), (second, other_calls) = ranks(method, mode)
    assert torch.equal(first, second)
    assert calls == other_calls
    torch.testing.assert_close(first, weights(model), rtol=0, atol=1e-9)


@on_squares
@pytest.mark.slow
def test_separate_models_are_not_mixed(ranks, method):
    for rank, (found, _) in enumerate(ranks(method, "separate")):
        torch.testing.assert_close(found, weights(train(method, "separate", rank)[0]))
    assert all("different weights" in message for message in ranks(method, "unlike"))


@on_squares
@pytest.mark.parametrize("mode", ["explicit", "ddp"])
@pytest.mark.slow
def test_one_ranks_skip_or_error_reaches_both(ranks, method, mode):
    skipped, raised, after = zip(*ranks(method, mode, "mishaps"), strict=True)
    assert skipped == ("None", "None")
    assert "another rank" in raised[0]
    assert raised[1] == "no data"
    assert torch.equal(*after)


@on_squares
@pytest.mark.slow
def test_differences_and_batch_norm_keep_the_ranks_together(ranks, method):
    assert torch.equal(*ranks(method, "hardsigmoid"))
    (first, batches), (second, _) = ranks(method, "norm")
    assert torch.equal(first, second)
    assert batches == 2


@pytest.mark.parametrize("method", [no.LBFGS, no.Shamanskii])
@pytest.mark.parametrize("use", USES)
@pytest.mark.slow
def test_a_wrapper_is_found_however_it_is_used_and_works_on_afterwards(ranks, method, use):
    model, optimizer, closure = training(method, **OPTIONS)
    for _ in range(2):
        optimizer.step(closure)
    ours, sgd = weights(model), torch.optim.SGD(model.parameters(), 0.1)
    for _ in range(3):
        sgd.step(closure)
    for found in ranks(method, use, "then SGD"):
        torch.testing.assert_close(found, (ours, weights(model)), rtol=0, atol=1e-9)


@pytest.mark.slow
def test_ranks_find_the_principal_columns_of_one_process_by_small_exchanges(ranks, principal):
    (first, solver, *_), (second, *_) = ranks(no.LevenbergMarquardt, "rows")
    assert (solver, torch.equal(first, second)) == ("principal columns", True)
    torch.testing.assert_close(first, wide_run("rows")[0], rtol=0, atol=1e-3)
    assert max(ranks(no.LevenbergMarquardt, "sizes")[0]) < 5 * len(first)


@pytest.mark.parametrize(
    ("case", "solver"),
    [
        ("few rows", "principal columns"),
        ("balanced", "principal columns"),
        ("coupled", "matrix-free"),
    ],
)
@pytest.mark.slow
def test_ranks_with_different_routes_agree_on_a_solver(ranks, case, solver):
    ours, theirs = ranks(no.LevenbergMarquardt, case)
    assert torch.equal(ours[0], theirs[0])
    assert ours[1] == theirs[1] == solver
    assert ours[2] < 0.9 * (ours[3] + theirs[3]) / 2


def test_distribute_needs_a_process_group():
    with pytest.raises(RuntimeError, match="init_process_group"):
        training(EVERY[0])[1].distribute()
