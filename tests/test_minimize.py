"""The conveniences of ``minimize``, and the method that it chooses."""

import pytest
import torch
from support import bowl, mse, network, on_squares, rosenbrock, samples, tensor, training, xor
from torch.nn import functional

import torch_newtonopt as no
from experiments.networks import wide


def coupled(x):
    return (x.cumsum(0).sin().roll(1) * x.mean() - x.flip(0)).square().sum()


@pytest.mark.parametrize(
    ("fn", "size", "options", "method"),
    [
        (rosenbrock, 4, {}, "LevenbergMarquardt"),
        (lambda x: (x - 2).norm(), 4, {}, "LevenbergMarquardt"),
        (lambda x: -rosenbrock(x), 4, {"maximize": True}, "LevenbergMarquardt"),
        (lambda x: -rosenbrock(x), 4, {}, "Broyden"),
        (lambda x: rosenbrock(x) + x.sum(), 4, {}, "Broyden"),
        (lambda x: functional.cross_entropy(x[None], torch.tensor([0])), 4, {}, "Broyden"),
        (bowl, 4, {}, "Broyden"),
        (coupled, 100, {}, "LevenbergMarquardt"),  # a fit, whatever its Jacobian costs
        (coupled, 1200, {}, "Broyden"),
        (rosenbrock, 4, {"line_search": "armijo"}, "Broyden"),
        (rosenbrock, 4, {"history_size": 5}, "LBFGS"),
        (bowl, 5001, {}, "LBFGS"),
        (rosenbrock, 6000, {}, "LBFGS"),
    ],
)
def test_the_method_is_chosen_and_named(fn, size, options, method):
    starts = torch.linspace(0, 0.5, 2 * size).double().view(2, size)
    assert no.minimize(fn, starts[0], max_iter=1, **options).method == method
    study = no.multistart(fn, starts, max_iter=1, **options)
    assert (study.method, study.label, study[0].method) == (method,) * 3


@pytest.mark.parametrize("budget", [1, 2, 7])
def test_the_call_that_chooses_is_counted(budget):
    calls = []
    result = no.minimize(lambda x: calls.append(0) or rosenbrock(x), [0, 3], max_eval=budget)
    assert len(calls) == result.n_eval == budget


def test_a_module_needs_no_method_and_an_optimizer_names_itself():
    x, y = samples()
    study = no.multistart(network(), 2, loss=functional.mse_loss, data=(x.numpy(), y), max_iter=2)
    assert study.method == "LevenbergMarquardt"
    _, optimizer, closure = training(no.SDAS)
    optimizer.step(closure)
    assert optimizer.result.method == "SDAS"


@on_squares
def test_a_dict_and_args(method):
    def loss(p, goal, weight):
        return (p["w"] - goal).square().sum() + weight * (p["b"] - p["w"][0, 0]) ** 2

    x0, seen = {"w": torch.zeros(2, 2), "b": 5}, []
    options = {"args": (torch.eye(2), 2.0), "history": True, "callback": seen.append}
    result = no.minimize(loss, x0, method, bounds={"b": (2, None)}, **options)
    expected = {"w": torch.tensor([[5 / 3, 0], [0, 1]]), "b": torch.tensor(2.0)}
    torch.testing.assert_close(result.x, expected, atol=1e-4, rtol=0)
    assert result.history[0].x["b"] == 5
    assert list(seen[0].x) == ["w", "b"]
    assert not x0["w"].any()


def test_what_is_not_a_tuple_is_one_argument():
    result = no.minimize(lambda x, goal: (x - goal).square().sum(), [0, 0], args=tensor(1, 2))
    assert result.x.tolist() == pytest.approx([1, 2])


@pytest.mark.parametrize(
    ("x0", "options", "text"),
    [
        ({}, {}, "empty dict"),
        ({"a": torch.ones(1), "b": tensor(1)}, {}, "mixes torch.float32 on cpu and torch.float64"),
        ({"a": "one"}, {}, r"x0\['a'\] must be a tensor"),
        ({"a": 1}, {"bounds": {"b": (0, 1)}}, "bounds names 'b'"),
        ({"a": 1}, {"bounds": {"a": (2, 1)}}, "'a' has low=2"),
    ],
)
def test_a_bad_dict_is_named(x0, options, text):
    with pytest.raises((TypeError, ValueError), match=text):
        no.minimize(lambda p: p["a"].sum(), x0, **options)


@pytest.mark.parametrize("flag", [False, True])
def test_a_callback_stops_the_run_and_the_result_is_kept(flag, replayed):
    def callback(result):
        assert (result.status, result.success) == ("running", False)
        if result.n_iter == 6:
            raise StopIteration

    options = {"callback": callback, "history": True, "compile": flag}
    result = no.minimize(rosenbrock, [-1.2, 1], no.LBFGS, **options)
    assert (result.status, result.success, result.n_iter) == ("stopped", False, 6)
    assert result.loss == pytest.approx(
        no.minimize(rosenbrock, [-1.2, 1], no.LBFGS, max_iter=6).loss
    )
    assert [entry.status for entry in result.history] == ["running"] * 6 + ["stopped"]


def test_a_stop_iteration_from_the_function_is_an_error_of_its_own():
    batches = iter(range(3))
    with pytest.raises(StopIteration):
        no.minimize(lambda x: xor(x) + next(batches), [0.1] * 9, no.LBFGS, callback=print)


def test_a_step_shows_a_bar_that_no_checkpoint_keeps(capsys):
    model, optimizer, closure = training(no.LBFGS, max_iter=7, progress=True)
    optimizer.step(closure)
    shown = capsys.readouterr().err
    assert "LBFGS: 100%" in shown
    assert f"loss={mse(model, samples()).item():.3g}" in shown
    assert "progress" not in optimizer.state_dict()["param_groups"][0]


@pytest.mark.parametrize(
    ("kind", "method"), [(wide.Antiderivative, "LBFGS"), (wide.WideBurgers, "LevenbergMarquardt")]
)
def test_the_default_goes_by_the_cost_of_a_jacobian(kind, method):
    """A DeepONet's call is cheap beside its Jacobian, and a physics-informed one is not."""
    torch.manual_seed(0)
    assert no.multistart(kind(), 1, loss=kind.loss, max_iter=0).method == method
