"""Options, errors, counters and results."""

import inspect

import numpy as np
import pytest
import torch
from support import (
    DENSE,
    bowl,
    closure_for,
    counts,
    every_method,
    mse,
    on_squares,
    rosenbrock,
    samples,
    tensor,
    training,
)

import torch_newtonopt as no
from torch_newtonopt._curvature.hessians import Curvature


def parameter(n=2):
    return [torch.zeros(n, dtype=torch.float64, requires_grad=True)]


@every_method
def test_paper_settings_are_read_only_options(method):
    assert issubclass(method, torch.optim.Optimizer)
    assert set(method.PAPER) <= set(inspect.signature(method).parameters)
    with pytest.raises(TypeError):
        method.PAPER["lr"] = 2
    assert no.minimize(bowl, [0.0, 2.0], method, **method.PAPER).grad_norm <= 1e-4


@on_squares
def test_every_option_is_checked(method):
    for name in set(inspect.signature(method).parameters) - {"params"}:
        for value in ("nonsense", float("nan"), [1]):
            with pytest.raises(ValueError, match=f"{name}=.* must be"):
                method(parameter(), **{name: value})


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"lr": -1}, ValueError, "at least 0"),
        ({"max_iter": 2.5}, ValueError, "an integer"),
        ({"max_iter": True}, ValueError, "an integer"),
        ({"line_search": "wolf"}, ValueError, "'wolfe'"),
        ({"decrease": 0.95}, ValueError, "curvature constant"),
        ({"perod": 3}, TypeError, "did you mean period"),
        ({"line_search_fn": "strong_wolfe"}, TypeError, "use line_search"),
        ({"tolerance_grad": 1e-9}, TypeError, "use grad_tol"),
    ],
)
def test_errors_give_the_remedy(options, error, text):
    with pytest.raises(error, match=text):
        no.Shamanskii(parameter(), **options)


def test_numpy_options_become_plain_numbers():
    group = no.LBFGS(parameter(), lr=np.float32(0.5), max_iter=np.int64(3)).param_groups[0]
    assert (type(group["lr"]), type(group["max_iter"])) == (float, int)


@on_squares
def test_step_shows_that_it_needs_a_closure(method):
    """Trainers such as neurodiffeq's pass one only if, as in torch's LBFGS, it has no default."""
    optimizer = method(parameter())
    torch.optim.lr_scheduler.StepLR(optimizer, 1)  # which wraps step
    closure = inspect.signature(optimizer.step).parameters["closure"]
    assert closure.default is inspect.Parameter.empty


@every_method
def test_bad_closures_are_named(method):
    (w,) = params = parameter()
    optimizer = method(params)
    with pytest.raises(
        TypeError, match=r"(?s)needs a closure.*def closure.*KroneckerAdam.*16-mixed"
    ):
        optimizer.step()
    with pytest.raises(ValueError, match=r"shape \(2,\).*\.sum\(\)"):
        optimizer.step(lambda: w * 2)
    with pytest.raises(TypeError, match="returned tuple"):
        optimizer.step(lambda: (w.sum(), w))
    with pytest.raises(ValueError, match="no gradient"):
        optimizer.step(lambda: 1.0)
    assert w.tolist() == [0, 0]


@pytest.mark.parametrize(
    ("fn", "x0", "method", "text"),
    [
        (lambda x: x, [1.0, 2.0], no.LBFGS, "must be a scalar"),
        (lambda x: 1.0, [1.0], no.LBFGS, "returned float"),
        (lambda x: x.detach().sum(), [1.0], no.LBFGS, "no gradient"),
        (bowl, [], no.LBFGS, "x0 is empty"),
        (bowl, "text", no.LBFGS, "x0 must be a tensor"),
        (bowl, torch.zeros(2).half(), no.LBFGS, "float16"),
        (bowl, [1.0], torch.optim.Adam, "this library's"),
    ],
)
def test_minimize_names_bad_arguments(fn, x0, method, text):
    with pytest.raises((TypeError, ValueError), match=text):
        no.minimize(fn, x0, method)


@pytest.mark.parametrize("method", DENSE)
def test_dense_methods_refuse_a_large_model(method):
    with pytest.raises(ValueError, match=r"max_size.*TruncatedNewton.*LkQN"):
        method(parameter(20000))
    optimizer = method(parameter(20000), max_size=20001)
    with pytest.raises(ValueError, match="n = 20002"):
        optimizer.add_param_group({"params": parameter(2)})
    assert len(optimizer.param_groups) == 1


@every_method
@pytest.mark.parametrize("paper", [False, True])
def test_counters_match_the_real_calls(method, paper, monkeypatch):
    calls = {"hessian": 0, "product": 0}
    for name in calls:

        def spy(*args, name=name, real=getattr(Curvature, name)):  # noqa: B008
            calls[name] += 1
            return real(*args)

        monkeypatch.setattr(Curvature, name, spy)
    points, backwards = [], []

    def loss(x):
        points.append(tuple(x.tolist()))
        x.register_hook(lambda grad, point=points[-1]: backwards.append(point))
        return rosenbrock(x)

    options = {**(method.PAPER if paper else {}), "max_iter": 8}
    result = no.minimize(loss, [-1.2, 1], method, **options)
    checks = int(result.n_hessian + result.n_hvp > 0)  # one difference for the first curvature
    assert (result.n_eval, result.n_loss + checks) == (len(points), len(set(points)))
    assert result.n_iter < result.n_grad <= len(set(backwards))
    assert (result.n_hessian, result.n_hvp) == (calls["hessian"], calls["product"])

    w = tensor(-1.2, 1).requires_grad_()
    optimizer = method([w], **options)
    optimizer.step(closure := closure_for(optimizer, lambda: rosenbrock(w)))
    assert optimizer.result.n_eval == closure.calls == result.n_eval
    assert counts(optimizer.result) == counts(result)


@on_squares
@pytest.mark.parametrize("limit", [1, 2, 3, 7])
def test_max_eval_is_never_exceeded(method, limit):
    _, optimizer, closure = training(method, max_eval=limit)
    for step in (1, 2):
        before = optimizer.step(closure)
        assert closure.calls == optimizer.result.n_eval == step * limit
        assert optimizer.result.status == "evaluation limit"
        assert optimizer.result.loss <= before or step > 1


@on_squares
def test_step_returns_the_first_loss_and_leaves_the_last_gradient(method):
    model, optimizer, closure = training(method, max_eval=9, weight_decay=0.1)
    first = mse(model, samples())
    assert optimizer.step(closure) == first
    expected = torch.autograd.grad(mse(model, samples()), list(model.parameters()))
    for p, grad in zip(model.parameters(), expected, strict=True):
        torch.testing.assert_close(p.grad, grad, rtol=0, atol=1e-14)
        assert not p.grad.requires_grad


def test_stop_reasons():
    def run(**options):
        return no.minimize(rosenbrock, [-1.2, 1], no.LBFGS, **options)

    assert (run(max_iter=3).status, run(max_iter=3).n_iter) == ("iteration limit", 3)
    assert run(loss_tol=0.5).status == "stalled"
    reached = run(target_loss=1.0)
    assert (reached.status, reached.success) == (no.Status.TARGET_REACHED, True)
    assert 1e-3 < reached.loss <= 1
    assert "target" in reached.message


def test_history_callback_and_progress(capsys):
    x0, seen = torch.zeros(2, 2), []
    with torch.no_grad():
        result = no.minimize(bowl, x0, no.BFGS, history=True, callback=seen.append, progress=True)
    assert [entry.n_iter for entry in result.history] == list(range(result.n_iter + 1))
    assert [entry.loss for entry in seen] == [entry.loss for entry in result.history[1:]]
    assert (result.x.shape, result.x.dtype) == (x0.shape, x0.dtype)
    assert not x0.any()
    assert "BFGS" in capsys.readouterr().err


def test_an_option_that_changes_in_place_is_read_again():
    model, optimizer, closure = training(no.SDAS, max_iter=1)
    rate = torch.tensor(1.0)
    for value, steps in [(1.0, 1), (0.0, 1), (1.0, 2)]:
        optimizer.param_groups[0]["lr"] = rate.fill_(value)
        optimizer.step(closure)
        assert optimizer.result.n_iter == steps
    model.half()
    with pytest.raises(ValueError, match="float16"):
        optimizer.step(closure)
