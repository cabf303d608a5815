"""Every public feature on the simulated device. ``test_devices.py`` runs this file."""

import copy
import gc
import io
import os

import pytest
import simdevice
import torch
from batches import batch_loss, started, tensors_in, train
from simdevice import READS, SIM
from support import (
    closure_for,
    deep_network,
    mse,
    network,
    on_squares,
    samples,
    weights,
)
from torch import nn

import torch_newtonopt as no
from torch_newtonopt import __main__ as command

MPS, LM = os.environ.get("SIMULATED_LIMITS") == "mps", no.LevenbergMarquardt
DTYPE, NEAR = (torch.float32, 2e-2) if MPS else (torch.float64, 1e-7)
if MPS:
    simdevice.as_mps()
once = pytest.mark.skipif(MPS, reason="the limits of MPS play no part")


def on(*values):
    return torch.tensor(values, dtype=DTYPE).to(SIM)


def training(method, device=SIM, model=None, points=24, **options):
    model = copy.deepcopy(model or network(dtype=DTYPE)).to(device)
    data = [part.to(device) for part in samples(points, dtype=DTYPE)]
    optimizer = method(model.parameters(), **{"max_iter": 3, **options})
    return model, optimizer, closure_for(optimizer, lambda: mse(model, data))


def assert_as_on_the_cpu(method, near=NEAR, **options):
    results = []
    for device in (SIM, "cpu"):
        _, optimizer, closure = training(method, device, **options)
        optimizer.step(closure)
        results.append(optimizer.result)
    assert results[0].loss == pytest.approx(results[1].loss, rel=near)
    return results[0]


@on_squares
@pytest.mark.parametrize("options", [{}, {"bounds": (-0.4, 0.5), "weight_decay": 0.01}])
def test_step(method, options):
    assert_as_on_the_cpu(method, **options)


@on_squares
def test_the_papers_settings(method):
    assert_as_on_the_cpu(method, **method.PAPER)


@on_squares
def test_minimize_and_a_study_with_rows_of_data_and_bounds(method):
    def loss(x, goal):
        return ((x - goal) * (1 + x * x / 9)).square().sum()

    result = no.minimize(loss, on(0, 0), method, args=on(0.2, 1), bounds=(0, 0.5))
    assert result.success
    assert result.x.tolist() == pytest.approx([0.2, 0.5], abs=1e-4)
    goals, high = torch.linspace(-1, 1, 12).view(6, 2), torch.linspace(0.1, 0.6, 6).view(6, 1)
    study = no.multistart(loss, on(*[[0, 0]] * 6), method, each=goals.numpy(), bounds=(-9, high))
    assert study.success.all()
    assert (study.x - goals.clamp_max(high)).abs().max() < 1e-4


@on_squares
def test_a_checkpoint_moves_between_devices(method):
    model, optimizer, closure = training(method, "cpu")
    optimizer.step(closure)
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    _, moved, there = training(method, model=model)
    moved.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    moved.step(there)
    optimizer.step(closure)
    assert moved.result.loss == pytest.approx(optimizer.result.loss, rel=10 * NEAR)
    optimizer.load_state_dict(moved.state_dict())
    assert optimizer.step(closure) >= optimizer.result.loss


@pytest.mark.parametrize("method", [LM, no.LBFGS, no.Shamanskii])
def test_the_model_moves_between_steps(method, monkeypatch):
    monkeypatch.setattr(torch.__future__, "_swap_module_params_on_conversion", True)
    model, data = network(dtype=DTYPE), samples(dtype=DTYPE)
    optimizer, losses = method(model.parameters(), max_iter=2), []
    for device in ("cpu", SIM, "cpu"):
        optimizer.zero_grad()
        gc.collect()
        model.to(device)
        here = [part.to(device) for part in data]
        optimizer.step(lambda here=here: mse(model, here) + 0.01 * model[0].weight.square().sum())
        losses.append(optimizer.result.loss)
    assert losses[0] > losses[1] > losses[2]


@pytest.mark.parametrize(("solver", "points"), [("normal matrix", 300), ("dual form", 50)])
@pytest.mark.parametrize("bounds", [None, (-0.3, 0.3)])
def test_the_exact_solvers(solver, points, bounds):
    model = deep_network(dtype=DTYPE)
    assert assert_as_on_the_cpu(LM, model=model, points=points, bounds=bounds).solver == solver


@pytest.mark.parametrize("middle", [[], [nn.LayerNorm(12)]])
@pytest.mark.parametrize("bounds", [None, (-0.3, 0.3)])
def test_principal_columns(principal, middle, bounds):
    """From the usual damping, a trial ends so near the first loss that rounding decides on it."""
    model = deep_network(*middle, dtype=DTYPE)
    result = assert_as_on_the_cpu(LM, 0.05, model=model, points=300, bounds=bounds, lr=1e-3)
    assert result.solver == "principal columns"


@pytest.mark.filterwarnings("ignore:the Jacobian of")
def test_matrix_free():
    start = torch.full((3000,), 0.8, dtype=DTYPE).to(SIM)
    result = no.minimize(lambda x: (x[1:] - x[:-1] ** 2).square().sum(), start, LM, max_iter=5)
    assert result.solver == "matrix-free"
    assert result.loss < 1


def test_a_fit_with_its_errors():
    t = torch.linspace(0, 3, 30, dtype=DTYPE).to(SIM)
    y = 2 * (-t).exp() + 0.01 * (40 * t).sin()

    def misfit(p, y):
        return (p[0] * (-p[1] * t).exp() - y).square().sum()

    study = no.multistart(misfit, on([1e-10, 2], [1, 1], [3, 0.5]), each=y.expand(3, -1))
    assert study.success.all()
    errors = no.uncertainty(misfit, study.x.to(SIM), each=y.expand(3, -1))
    t = t.cpu()
    expected = no.uncertainty(misfit, study.x[0], args=y.cpu()).std
    torch.testing.assert_close(errors.std.cpu(), expected.expand(3, -1), rtol=1e-3, atol=0)


@pytest.mark.parametrize("method", [no.LBFGS, LM, torch.optim.Adam])
@pytest.mark.parametrize("middle", [nn.Identity(), nn.Dropout(0.2), nn.BatchNorm1d(4)])
def test_a_study_of_a_module_with_a_checkpoint(method, middle, tmp_path):
    model, data = network(middle, dtype=DTYPE).to(SIM), samples(dtype=DTYPE)
    options = {"loss": nn.MSELoss(), "data": data, "max_iter": 3, "checkpoint": tmp_path / "s.pt"}
    options["success"] = lambda out, y: (out - y).square().mean() < 0.15
    study = no.multistart(model, 5, method, **options)
    assert no.multistart(model, 5, method, **options).x.equal(study.x)
    study.load_best(model)
    assert weights(model).cpu().equal(study.best.x)


@pytest.mark.parametrize("method", [no.LBFGS, no.TruncatedNewton, LM])
def test_traces(method, replayed):
    assert_as_on_the_cpu(method, compile=True)
    _, optimizer, closure = training(
        method, model=network(nn.Dropout(0.2), dtype=DTYPE), compile=True
    )
    assert optimizer.step(closure) > optimizer.result.loss
    study = no.multistart(
        lambda x: (2 * x - 1).square().sum(), on([0], [3], [4]), method, compile=True
    )
    assert study.success.all()


@once
@pytest.mark.parametrize("training_mode", [False, True])
def test_cudnns_batch_norm_has_its_rule(training_mode):
    def kernel(*args):
        return *torch.native_batch_norm(*args), args[0].new_empty(0, dtype=torch.uint8)

    def backward(x, grad, weight, mean, variance, saved_mean, saved_inverse, eps, reserve):
        saved = saved_mean, saved_inverse, True, eps, [True] * 3
        return torch.ops.aten.native_batch_norm_backward(grad, x, weight, mean, variance, *saved)

    class Cudnn(nn.BatchNorm1d):
        def forward(self, x):
            state = self.weight, self.bias, self.running_mean, self.running_var
            return torch.cudnn_batch_norm(x, *state, self.training, 0.1, self.eps)[0]

    with torch.library._scoped_library("aten", "IMPL") as library:
        library.impl("cudnn_batch_norm", kernel, "PrivateUse1")
        library.impl("cudnn_batch_norm_backward", backward, "PrivateUse1")
        results = []
        for kind in (Cudnn, nn.BatchNorm1d):
            model = nn.Sequential(kind(2), *network()).double().train(training_mode)
            _, optimizer, closure = training(LM, model=model)
            optimizer.step(closure)
            results.append(optimizer.result)
    assert results[0].terms[0].route == results[1].terms[0].route == "rows"
    assert results[0].loss == pytest.approx(results[1].loss)


def reads_per_iteration(method, layers, width, points, iterations):
    torch.manual_seed(0)
    hidden = [part for _ in range(layers - 2) for part in (nn.Linear(width, width), nn.Tanh())]
    model = nn.Sequential(nn.Linear(2, width), nn.Tanh(), *hidden, nn.Linear(width, 1)).to(DTYPE)
    for layer in model[::2]:
        nn.init.orthogonal_(layer.weight)
    _, optimizer, closure = training(method, model=model, points=points, max_iter=iterations)
    optimizer.step(closure)
    before, READS[:] = optimizer.result.n_iter, []
    optimizer.step(closure)
    return len(READS) / (optimizer.result.n_iter - before)


@once
@pytest.mark.parametrize("method", [no.LBFGS, no.Broyden, no.BFGS, no.LQN, no.LkQN])
@pytest.mark.parametrize("layers", [3, 25])
def test_the_reads_of_a_quasi_newton_iteration(method, layers):
    assert reads_per_iteration(method, layers, 6, 50, 20) <= 6


@once
@pytest.mark.parametrize(("layers", "width", "points"), [(3, 3, 50), (3, 8, 200), (25, 6, 50)])
def test_the_reads_of_an_exact_gauss_newton_iteration(layers, width, points):
    assert reads_per_iteration(LM, layers, width, points, 6) <= 30


@once
@pytest.mark.parametrize("layers", [3, 25])
def test_the_reads_with_principal_columns(principal, layers):
    assert reads_per_iteration(LM, layers, 8, 300, 5) <= 30


def kronecker_adam(steps):
    model = started(dtype=DTYPE)[0].to(SIM)
    optimizer = no.KroneckerAdam(model.parameters(), weight_decay=0.1)
    train(model, optimizer, steps)
    return model, optimizer


def test_kronecker_adam_steps_as_on_the_cpu_and_reads_only_where_it_renews():
    (model, optimizer), reading = kronecker_adam(10), []
    for step in range(11, 46):
        optimizer.zero_grad()
        batch_loss(model, step - 1).backward()
        READS.clear()
        optimizer.step()
        reading += [step] * bool(READS)
    assert reading == [20, 40]
    expected = weights(started(45, DTYPE, weight_decay=0.1)[0])
    torch.testing.assert_close(weights(model).cpu(), expected, rtol=0, atol=NEAR)


@pytest.mark.parametrize("steps", [11, 14, 19])
def test_kronecker_adam_skips_a_gradient_that_is_not_finite(steps):
    model, optimizer = kronecker_adam(steps)
    before = [weights(model), *tensors_in(optimizer.state)]
    model[2].weight.grad *= torch.nan

    def skip_and_go_on():
        optimizer.step()
        assert all(map(torch.equal, before, [weights(model), *tensors_in(optimizer.state)]))
        train(model, optimizer, range(steps + 1, 20))

    with pytest.warns(UserWarning, match="not finite"):
        skip_and_go_on()
    train(model, optimizer, 25)
    assert weights(model).isfinite().all()


def test_the_command(capsys):
    assert command.main(["sim", "--width", "4", "--points", "20", "--iterations", "2"]) == 0
    assert capsys.readouterr().out.count(" ok ") == 14
