"""Every method where the loss is undefined in places, badly scaled, or at its rounding limit."""

import math

import pytest
import torch
from support import bowl, closure_for, every_method, rosenbrock, tensor, training, weights

import torch_newtonopt as no
from experiments.common import functions
from torch_newtonopt._loop.searches import SEARCHES


@every_method
def test_nan_at_trial_points_shortens_the_step(method):
    result = no.minimize(lambda x: (10 * x - x.log()).sum(), [0.5], method)
    assert result.status == "converged"
    assert result.x.item() == pytest.approx(0.1, abs=1e-8)


@every_method
def test_finite_loss_with_nan_gradient_is_not_accepted(method):
    def loss(x):  # below zero the loss is finite and attractive, and its gradient is NaN
        return torch.where(x > 0, 10 * x - 2 * x.sqrt(), -5.0).sum()

    result = no.minimize(loss, [0.5], method)
    assert result.success
    assert result.x.item() == pytest.approx(0.01, abs=1e-8)


@every_method
@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_a_forbidden_region_may_return_a_constant(method, bad):
    result = no.minimize(lambda x: bowl(4 * x) if x > 0 else x.new_tensor(bad), [0.6], method)
    assert result.x.item() == pytest.approx(0.25, abs=1e-7)


@every_method
@pytest.mark.parametrize("loss", [lambda w: w.log().sum(), lambda w: (w + 1).sqrt().sum()])
def test_non_finite_start_leaves_the_weights(method, loss):
    w = tensor(-1.0, 2.0).requires_grad_()
    optimizer = method([w])
    optimizer.step(closure_for(optimizer, lambda: loss(w)))
    assert (optimizer.result.status, optimizer.result.success) == ("non-finite", False)
    assert w.tolist() == [-1.0, 2.0]
    optimizer.step(closure_for(optimizer, lambda: bowl(w)))
    assert bowl(w) < bowl(tensor(-1.0, 2.0))


@every_method
@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_defaults_hold_no_absolute_threshold(method, factor):
    slow = method is no.SteepestDescent  # it needs some 10000 steps for each six digits
    result = no.minimize(
        lambda x: factor * rosenbrock(x), [-1.2, 1], method, grad_tol=0, max_iter=6000
    )
    assert (result.x - 1).abs().max() < (1e-2 if slow else 1e-8)


def test_default_tolerance_follows_large_parameters():
    result = no.minimize(lambda x: bowl(x / 1e9), [2e9, 3e9], no.Shamanskii)
    assert result.x.tolist() == pytest.approx([1e9, 1e9], rel=1e-7)


def test_self_scaling_does_not_run_away():
    wood = functions.wood()
    for method in (no.Broyden, no.BFGS):
        result = no.minimize(*wood, method)
        assert result.success
        assert result.n_eval < 200


def test_default_tolerance_follows_a_tiny_loss():
    result = no.minimize(lambda x: 1e-12 * rosenbrock(x), [-1.2, 1], no.Broyden)
    assert result.status == "converged"
    assert (result.x - 1).abs().max() < 1e-6


@every_method
@pytest.mark.parametrize("factor", [1e-12, 1.0, 1e12])
def test_float32_ends_converged_or_stalled_and_no_worse(method, factor):
    result = no.minimize(lambda x: factor * bowl(x), torch.zeros(5), method, grad_tol=0)
    assert result.status in ("converged", "stalled")
    assert (result.x - 1).abs().max() < 1e-5
    again = no.minimize(lambda x: factor * bowl(x), result.x, method, grad_tol=0)
    assert again.loss <= result.loss


@every_method
def test_unreachable_tolerance_stalls_soon(method):
    result = no.minimize(
        lambda x: bowl(x) + x.sin().sum(), torch.zeros(6).double(), method, grad_tol=1e-300
    )
    assert result.status == "stalled" or result.grad_norm == 0
    assert result.grad_norm < 1e-12
    assert result.n_eval < 1500


@every_method
def test_wrong_gradient_stalls(method):
    result = no.minimize(lambda x: 2 * bowl(x).detach() - bowl(x), [0.0, 3.0], method)
    assert result.status == "stalled"
    assert result.loss <= bowl(tensor(0.0, 3.0))


@every_method
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_unbounded_loss_ends_at_a_finite_point(method, dtype):
    result = no.minimize(torch.sum, torch.zeros(2, dtype=dtype), method, max_iter=30)
    assert not result.success
    assert result.x.isfinite().all()
    assert -math.inf < result.loss < 0


@every_method
@pytest.mark.parametrize("search", SEARCHES)
def test_every_search_serves_every_method(method, search):
    options = {"lr": 0.2} if search in (None, "cubic", "vogl") else {}
    result = no.minimize(
        bowl, [0.5, 1.2, 0.9], method, line_search=search, grad_tol=1e-5, **options
    )
    assert result.status == "converged"


@every_method
def test_one_long_step_equals_ten_short_ones(method):
    long_model, long, closure = training(method, max_iter=200)
    long.step(closure)
    model, short, closure = training(method, max_iter=20)
    for _ in range(10):
        short.step(closure)
    assert torch.equal(weights(model), weights(long_model))
    assert (short.result.n_iter, short.result.n_loss) == (long.result.n_iter, long.result.n_loss)


@every_method
def test_new_data_leave_nothing_stale(method):
    w = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    optimizer = method([w], max_iter=500)
    for centre in (0.0, 2.0, -1.0):
        optimizer.step(closure_for(optimizer, lambda centre=centre: bowl(w - centre)))
        assert optimizer.result.status == "converged"
        assert w.detach() == pytest.approx([centre + 1] * 3, abs=1e-7)


@every_method
def test_a_new_batch_with_the_same_loss_is_noticed(method):
    w = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    optimizer = method([w], max_iter=0)
    optimizer.step(closure_for(optimizer, lambda: (w - 1).square().sum()))
    optimizer.param_groups[0]["max_iter"] = 50
    optimizer.step(closure_for(optimizer, lambda: (w + 1).square().sum()))
    assert w.item() == pytest.approx(-1)


@every_method
def test_old_losses_do_not_excuse_a_rise_on_new_data(method):
    w = tensor(-1.2, 1.0).requires_grad_()
    optimizer = method([w], max_iter=1, line_search="nonmonotone", lr=5.0)
    for k in range(12):
        before = optimizer.step(closure_for(optimizer, lambda k=k: rosenbrock(w) - 1e6 * k))
        assert optimizer.result.loss <= before
