"""Closures that do more than compute a loss, and closures that are wrong."""

import math

import pytest
import torch
from support import (
    bowl,
    closure_for,
    every_method,
    mse,
    network,
    on_squares,
    samples,
    tensor,
    training,
    weights,
)
from torch import nn

import torch_newtonopt as no


def parameter(*values):
    return tensor(*values).requires_grad_()


@every_method
@pytest.mark.parametrize(
    "replace",
    [
        lambda x: setattr(x, "data", x.data.clone()),
        lambda x: torch.no_grad()(x.set_)(x.detach().clone()),
        lambda x: nn.utils.vector_to_parameters(x.detach().clone(), [x]),
    ],
)
def test_replaced_storage_still_trains(method, replace):
    x = parameter(0.0, 3.0)
    optimizer = method([x], max_iter=200)
    optimizer.step(closure_for(optimizer, lambda: (replace(x), bowl(x))[1]))
    assert x.tolist() == optimizer.result.x.tolist() == pytest.approx([1, 1], abs=1e-6)


def constrained(method, x, loss, project, late=False, **options):
    optimizer = method([x], **options)
    usual = closure_for(optimizer, loss)

    def closure():
        if not late:
            project()
        value = usual()
        if late:
            project()
        return value

    with pytest.warns(UserWarning, match="changes the parameters") as caught:
        optimizer.step(closure)
    assert len(caught) == 1
    assert torch.equal(optimizer.result.x, x.detach())
    assert optimizer.result.loss == pytest.approx(loss().item())
    assert optimizer.result.n_eval == usual.calls
    return optimizer.result


@on_squares
@pytest.mark.parametrize("start", [(1.0, 0.5), (0.2, 0.1), (5.0, -1.0)])
@pytest.mark.parametrize("late", [False, True])
def test_a_clamp_is_followed(method, start, late):
    x = parameter(*start)
    loss, clamp = lambda: (x - tensor(3, 0.8)).square().sum(), lambda: x.data.clamp_(0, 1)
    result = constrained(method, x, loss, clamp, late)
    assert x.tolist() == pytest.approx([1, 0.8], abs=1e-4)
    assert result.n_eval < 200


@on_squares
def test_a_clamp_on_coupled_variables(method):
    x = parameter(0.5, 0.5, 0.5)

    def loss():
        return (x[0] - 3) ** 2 + 4 * (x[1] - 0.5 * x[0]) ** 2 + (x[2] + x[1] - 0.7) ** 2

    constrained(method, x, loss, lambda: x.data.clamp_(0, 1), max_iter=200)
    assert x.tolist() == pytest.approx([1, 0.5, 0.2], abs=1e-5)


@on_squares
def test_a_max_norm_is_followed(method):
    x = parameter(0.9, -0.1)

    def renorm():
        x.data = x.data / x.data.norm().clamp_min(1)

    constrained(method, x, lambda: (x - tensor(3, 4)).square().sum(), renorm, max_iter=100)
    assert x.tolist() == pytest.approx([0.6, 0.8], abs=1e-3)


@on_squares
@pytest.mark.parametrize("limit", [2, 3, 4, 7])
def test_a_clamp_respects_max_eval(method, limit):
    x = parameter(2.0, 0.5)
    loss, clamp = lambda: (x - 3).square().sum(), lambda: x.data.clamp_(0, 1)
    assert constrained(method, x, loss, clamp, max_eval=limit).n_eval <= limit


def barrier(x):
    return (10 * x - x.log()).sum()


def singular(x):
    return 10 * x.sum() - 2 * torch.linalg.cholesky(x.diag()).log().sum()


WALLS = {
    "tensor": lambda x: barrier(x) if x > 0 else x.new_tensor(1e10),
    "low constant": lambda x: barrier(x) if x > 0 else x.new_tensor(0.0),
    "other leaf": lambda x: barrier(x) if x > 0 else x.new_tensor(1e10, requires_grad=True),
    "cholesky": singular,
}


@every_method
@pytest.mark.parametrize("wall", WALLS)
@pytest.mark.parametrize("way", ["minimize", "backward", "no backward"])
def test_a_trial_beyond_a_wall_is_too_long(method, wall, way):
    x, loss = parameter(0.5), WALLS[wall]
    if way == "minimize":
        result = no.minimize(loss, x, method)
    else:
        optimizer = method([x], max_iter=200)
        optimizer.step(
            closure_for(optimizer, lambda: loss(x)) if way == "backward" else lambda: loss(x)
        )
        result = optimizer.result
    assert result.success
    assert result.x.item() == pytest.approx(0.1, abs=1e-7)


def test_a_failed_factorisation_at_the_start_is_raised():
    x = parameter(-1.0)
    with pytest.raises(torch.linalg.LinAlgError):
        no.LBFGS([x]).step(lambda: singular(x))
    with pytest.raises(torch.linalg.LinAlgError):
        no.minimize(singular, x, no.LBFGS)


@every_method
def test_the_next_step_does_not_repeat_a_trial_that_raised(method):
    x, raised = parameter(0.5), []
    optimizer = method([x], max_iter=200)

    def loss():
        if x <= 0:
            raised.append(x.item())
            raise ValueError("the scale must be positive")
        return barrier(x)

    for _ in range(20):
        try:
            optimizer.step(closure_for(optimizer, loss))
        except ValueError:
            optimizer.load_state_dict(optimizer.state_dict())
    assert len(raised) == len(set(raised))
    assert x.item() == pytest.approx(0.1, abs=1e-7)


@every_method
def test_inference_mode_is_named(method):
    model, optimizer, closure = training(method)
    with torch.inference_mode(), pytest.raises(RuntimeError, match="inference_mode"):
        optimizer.step(closure)
    with torch.inference_mode(), pytest.raises(RuntimeError, match="inference_mode"):
        no.minimize(bowl, [0.0], method)
    with pytest.raises(RuntimeError, match=r"closure.*no_grad"):
        optimizer.step(torch.no_grad()(closure))
    assert torch.equal(weights(model), weights(network()))


@on_squares
@pytest.mark.parametrize("outside", ["outputs", "loss", "retained"])
def test_a_forward_pass_outside_the_closure_is_named(method, outside):
    model, (x, y) = (nn.Linear(2, 1).double() if outside == "retained" else network()), samples()
    optimizer, before, outputs = method(model.parameters()), weights(model), model(x)
    loss = (outputs - y).square().mean()
    closure = {
        "outputs": closure_for(optimizer, lambda: (outputs - y).square().mean()),
        "loss": lambda: loss,
        "retained": lambda: (loss.backward(retain_graph=True), loss)[1],
    }[outside]
    with pytest.raises(RuntimeError, match="inside the closure"):
        optimizer.step(closure)
    assert torch.equal(weights(model), before)


@on_squares
def test_lazy_modules_train(method):
    torch.manual_seed(0)
    layers = nn.LazyLinear(4), nn.LazyBatchNorm1d(), nn.Tanh(), nn.LazyLinear(1)
    model, data = nn.Sequential(*layers), samples(dtype=torch.float32)
    optimizer = method(model.parameters(), max_iter=5)
    optimizer.load_state_dict(optimizer.state_dict())
    first = optimizer.step(closure := closure_for(optimizer, lambda: mse(model, data)))
    assert optimizer.result.loss < first < math.inf
    assert optimizer.result.n_eval == closure.calls
    assert model[1].num_batches_tracked == 1


@pytest.mark.slow
def test_a_module_inside_a_compiled_function_advances_its_buffers_once():
    model, optimizer, _ = training(no.LBFGS, nn.BatchNorm1d(4))
    data = samples()
    loss = torch.compile(lambda: mse(model, data), backend="eager")
    optimizer.step(closure_for(optimizer, loss))
    assert model[1].num_batches_tracked == 1


@on_squares
@pytest.mark.filterwarnings("ignore:the loss has no usable second derivative")
def test_a_step_that_lowers_nothing_is_not_accepted(method):
    x = parameter(1.0)
    optimizer = method([x])

    def loss():  # a clamp that lets the gradient through
        return (x + (x.clamp(0, 1) - x).detach() - 3).square().sum()

    optimizer.step(closure_for(optimizer, loss))
    assert (optimizer.result.status, optimizer.result.n_iter, x.item()) == ("stalled", 0, 1)
    assert optimizer.result.n_eval < 200
