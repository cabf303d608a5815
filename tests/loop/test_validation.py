"""Early stopping by a validation function."""

import copy
import io
import math
import pickle
import random

import numpy as np
import pytest
import torch
from sklearn.datasets import load_diabetes
from sklearn.linear_model import RidgeCV
from support import closure_for, counts, mse, network, on_squares, rosenbrock, samples, weights
from torch import nn

import torch_newtonopt as no

two_methods = pytest.mark.parametrize("method", [no.LevenbergMarquardt, no.Broyden])
STALLED = "validation stalled"


def noisy(seed=0, count=16):
    x, y = samples(count, seed)
    return x, y + 0.4 * samples(count, seed + 100)[0][:, :1]


class Run:
    """A network that overfits 16 noisy points. ``seen`` has each validation value and weights."""

    def __init__(self, method, **options):
        self.model, self.data, self.seen = network(), noisy(), []
        options = {"validation": self.validation, "patience": 5, "max_iter": 200, **options}
        self.optimizer = method(self.model.parameters(), **options)
        self.closure = closure_for(self.optimizer, lambda: mse(self.model, self.data))

    def validation(self):
        value = mse(self.model, noisy(1, 50))
        self.seen.append((value.item(), weights(self.model)))
        return value

    def step(self, times=1):
        for _ in range(times):
            self.optimizer.step(self.closure)
        return self.optimizer.result

    def assert_at_best(self):
        value, best = min(self.seen, key=lambda entry: entry[0])
        result, loss = self.optimizer.result, mse(self.model, self.data)
        grads = torch.autograd.grad(loss, [*self.model.parameters()])
        assert (result.status, result.success, result.validation) == (STALLED, False, value)
        assert torch.equal(weights(self.model), best)
        assert torch.equal(result.x, best)
        assert result.loss == pytest.approx(loss.item())
        assert result.grad_norm == pytest.approx(math.hypot(*(g.norm().item() for g in grads)))
        torch.testing.assert_close(tuple(p.grad for p in self.model.parameters()), grads)


@on_squares
def test_a_run_stops_after_its_patience_and_leaves_the_best_weights(method):
    run = Run(method)
    result = run.step()
    run.assert_at_best()
    assert result.n_iter == np.argmin([value for value, _ in run.seen]) + 5 == len(run.seen) - 1


@two_methods
@pytest.mark.parametrize("limit", [{"max_iter": 1}, {"max_iter": 3}, {"max_eval": 6}])
def test_short_steps_stop_too_and_then_stay(method, limit):
    run = Run(method, **limit)
    for _ in range(40):
        calls = run.closure.calls
        result = run.step()
        assert run.closure.calls - calls <= limit.get("max_eval", math.inf)
    run.assert_at_best()
    if "max_iter" in limit:
        whole = Run(method).step()
        assert torch.equal(result.x, whole.x)
        assert result.n_iter == whole.n_iter == len(run.seen) - 1


@two_methods
def test_the_stop_holds_on_new_data_and_under_a_scheduler(method):
    run = Run(method, max_iter=2)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(run.optimizer, 0.99)
    statuses = []
    for seed in range(2, 30):
        run.data = noisy(seed)
        statuses.append(run.step().status)
        scheduler.step()
    assert statuses[0] == "iteration limit"
    assert set(statuses[statuses.index(STALLED) :]) == {STALLED}
    run.assert_at_best()


@pytest.mark.parametrize("change", ["patience", "weights", "function", "none"])
def test_a_change_by_the_user_ends_the_stop(change):
    run = Run(no.Broyden)
    stopped, group = run.step(), run.optimizer.param_groups[0]
    if change == "patience":
        group["patience"] = 8
    elif change == "weights":
        run.model.load_state_dict(network(seed=1).state_dict())
        run.seen.clear()
    else:
        group["validation"] = None if change == "none" else lambda: mse(run.model, run.data)
    assert run.step().n_iter > stopped.n_iter
    if change in ("patience", "weights"):
        run.assert_at_best()
    else:
        assert run.optimizer.result.loss < stopped.loss / 2


@two_methods
@pytest.mark.parametrize("steps", [1, 6, 40])
def test_a_checkpoint_keeps_the_best_point_and_the_stop(method, steps):
    first, second = Run(method, max_iter=1), Run(method, patience=99)
    first.step(steps)
    torch.save([first.model.state_dict(), first.optimizer.state_dict()], file := io.BytesIO())
    file.seek(0)
    model, optimizer = torch.load(file, weights_only=True)
    second.model.load_state_dict(model)
    second.optimizer.load_state_dict(optimizer)
    assert second.optimizer.param_groups[0]["validation"].__self__ is second
    ours, theirs = second.step(40), first.step(40)
    assert (ours.status, ours.n_iter, ours.validation) == (
        STALLED,
        theirs.n_iter,
        theirs.validation,
    )
    assert torch.equal(ours.x, theirs.x)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda o: pickle.loads(pickle.dumps(o))])
def test_a_copy_leaves_out_the_functions_and_says_so(duplicate):
    run = Run(no.LBFGS, max_iter=2, callback=lambda result: None, history=True)
    run.step()
    model, optimizer = duplicate((run.model, run.optimizer))
    with pytest.warns(UserWarning, match="leaves out its validation function"):
        optimizer.step(lambda: mse(model, run.data))
    optimizer.step(lambda: mse(model, run.data))
    assert optimizer.result.n_iter == 6
    assert run.step().validation == run.seen[-1][0]


def test_a_step_at_its_limit_stays_and_a_patience_of_one_goes_back():
    best = Run(no.Broyden).step()
    run = Run(no.Broyden, max_iter=best.n_iter - 2)
    assert run.step().status == "iteration limit"
    assert torch.equal(weights(run.model), run.seen[-1][1])
    run.optimizer.param_groups[0]["patience"] = 1
    run.step()
    run.assert_at_best()


def test_a_step_that_converges_goes_back_until_the_data_change():
    run = Run(no.LevenbergMarquardt, patience=1000, grad_tol=1e-3)
    stopped = run.step()
    assert run.step().n_iter == stopped.n_iter < 200
    run.assert_at_best()
    run.data = noisy(5)
    assert run.step().n_iter > stopped.n_iter


@on_squares
@pytest.mark.parametrize("layers", [False, True])
def test_validation_and_a_callback_do_not_disturb_the_run(method, layers):
    def train(watched):
        model = network(*((nn.BatchNorm1d(4), nn.Dropout(0.2)) if layers else ()))
        random.seed(0)

        def meddle(*_):
            x = torch.randn(9, 2, dtype=torch.float64, requires_grad=True)
            (slope,) = torch.autograd.grad(model(x).sum(), x, create_graph=True)
            (slope.square().mean() * random.random()).backward()
            model.eval()
            return mse(model, samples(seed=1))

        options = {"validation": meddle, "callback": meddle, "patience": 999} if watched else {}
        optimizer = method(model.parameters(), max_iter=3, history=watched, **options)
        closure = closure_for(optimizer, lambda: mse(model, samples()))
        for _ in range(2):
            optimizer.step(closure)
        tensors = [*model.state_dict().values(), *(p.grad for p in model.parameters())]
        numbers = counts(optimizer.result), optimizer.result.n_eval, closure.calls, random.random()
        return [*tensors, torch.rand(1)], numbers

    (ours, our_numbers), (plain, plain_numbers) = train(True), train(False)
    assert all(map(torch.equal, ours, plain))
    assert our_numbers == plain_numbers


@pytest.mark.slow
@two_methods
def test_a_compiled_run_is_not_disturbed_and_stops(method):
    plain = Run(method, compile=True, validation=None, history=True, max_iter=30).step()
    run = Run(method, compile=True, history=True)
    losses = [record.loss for record in run.step().history[:-1]]
    run.assert_at_best()
    assert losses == pytest.approx([record.loss for record in plain.history[: len(losses)]])


@pytest.mark.parametrize(
    ("values", "best"), [([math.nan] * 4, 0), ([math.nan, 2, math.nan, 1, 1, math.nan, 3], 3)]
)
def test_nan_is_no_gain(values, best):
    given = iter(values)
    options = {"validation": lambda x: next(given), "patience": 3, "history": True}
    result = no.minimize(rosenbrock, [-1.2, 1], no.LBFGS, **options)
    assert (result.status, result.n_iter) == (STALLED, len(values) - 1)
    assert torch.equal(result.x, result.history[best].x)


@two_methods
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("max_iter", "status"), [(12, "iteration limit"), (1000, STALLED)])
def test_minimize_returns_the_best_point_whatever_ends_the_run(method, sign, max_iter, status):
    def loss(x):
        return sign * rosenbrock(torch.stack((x["a"], x["b"])))

    def validation(x):
        return sign * torch.autograd.grad((x["a"] + 0.8) ** 3, x["a"])[0]

    options = {"patience": 999, "max_iter": max_iter, "maximize": sign < 0, "history": True}
    result = no.minimize(loss, {"a": -1.2, "b": 1}, method, validation=validation, **options)
    best = min(result.history, key=lambda record: sign * record.validation)
    assert (result.status, result.success) == (status, False)
    assert (result.x, result.loss, result.validation) == (best.x, best.loss, best.validation)
    assert best.n_iter < result.n_iter == len(result.history) - 1


@two_methods
def test_a_run_whose_end_is_also_best_converges(method):
    result = no.minimize(rosenbrock, [-1.2, 1], method, validation=lambda x: rosenbrock(x) + 1)
    assert result.success
    assert result.validation == pytest.approx(1)


@pytest.mark.parametrize("returned", [None, "1", torch.ones(3)])
def test_validation_must_return_a_number(returned):
    run = Run(no.LBFGS, validation=lambda: returned)
    with pytest.raises(TypeError, match=r"validation returned .* one real number"):
        run.step()
    assert torch.equal(weights(run.model), weights(network()))


def diabetes_errors(method, seed, **options):
    """The test errors of a network with ten tanh units, and of ridge regression."""
    x, y = load_diabetes(return_X_y=True)
    parts = np.split(np.random.default_rng(seed).permutation(len(x)), [265, 353])
    x, scale = (x - x[parts[0]].mean(0)) / x[parts[0]].std(0), y[parts[0]].std()
    y = (y[:, None] - y[parts[0]].mean()) / scale
    known = np.concatenate(parts[:2])
    ridge = RidgeCV(np.logspace(-3, 3, 13)).fit(x[known], y[known, 0])
    train, held_out, test = ((torch.tensor(x[rows]), torch.tensor(y[rows])) for rows in parts)
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(10, 10), nn.Tanh(), nn.Linear(10, 1)).double()
    options = {"validation": lambda: mse(model, held_out), "max_iter": 200, **options}
    method(model.parameters(), **options).step(lambda: mse(model, train))
    linear = np.mean((ridge.predict(x[parts[2]]) - y[parts[2], 0]) ** 2)
    return scale * math.sqrt(mse(model, test).item()), scale * math.sqrt(linear)


@two_methods
@pytest.mark.parametrize("seed", range(5))
def test_a_network_on_the_diabetes_data_comes_close_to_ridge_regression(method, seed):
    ours, ridge = diabetes_errors(method, seed)
    assert ours < 1.1 * ridge
