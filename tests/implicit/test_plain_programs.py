"""Programs that want no gradient through a solution, although something requires grad."""

import copy
import io
import pickle

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from torch import nn

import torch_newtonopt as no


def curve(p, t):
    return p[0] * (p[1] * t).exp()


def collocation(p, t):
    """The residuals of u' = −u with u(0) = 2."""
    u = curve(p, t)
    (slope,) = torch.autograd.grad(u.sum(), t, create_graph=True)
    return (slope + u).square().sum() + (p[0] - 2) ** 2


def points():
    return torch.linspace(0, 1, 8, dtype=torch.float64, requires_grad=True)


@pytest.fixture(scope="module")
def result():
    return no.minimize(collocation, [1, 0], args=points())


def test_the_solution_and_what_is_made_of_it_become_arrays_and_numbers(result):
    x, t = result.x, torch.linspace(0, 1, 3)
    table = torch.zeros(2, 2)
    table[0] = x
    assert x.requires_grad
    for array in (x.numpy(), np.asarray(x), x.cpu().view(2).numpy(), table.numpy()[0], x.tolist()):
        assert array == pytest.approx([2, -1])
    assert (float(x[0]), f"{x[1]:.2f}") == (pytest.approx(2), "-1.00")
    (line,) = Figure().subplots().plot(t, curve(x, t))
    assert line.get_ydata() == pytest.approx(2 * np.exp(-t.numpy()))


def test_copies_and_files_hold_plain_constants(result):
    file = io.BytesIO()
    torch.save({"x": result.x}, file)
    file.seek(0)
    for x in (torch.load(file)["x"], pickle.loads(pickle.dumps(result)).x, copy.deepcopy(result).x):
        assert (type(x), x.requires_grad, x.tolist()) == (torch.Tensor, False, result.x.tolist())


def test_the_solution_starts_another_run_or_becomes_a_parameter(result):
    again = no.minimize(lambda x: (x - 1).square().sum(), result.x)
    assert (type(again.x), again.x.tolist()) == (torch.Tensor, pytest.approx([1, 1]))
    for p in (nn.Parameter(result.x.clone()), result.x.detach().clone().requires_grad_()):
        assert no.LBFGS([p]).step(lambda p=p: (p - 1).square().sum()) is not None
        assert p.tolist() == pytest.approx([1, 1])
    x = result.x.clone().requires_grad_()
    x.square().sum().backward()
    assert x.grad.tolist() == pytest.approx([4, -2])


def test_a_module_is_trained_on_a_solution_that_it_has_shaped():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(1, 3), nn.Tanh(), nn.Linear(3, 2)).double()
    z = no.minimize(lambda z: model(z).square().sum() + z.square().sum(), [0.0]).x
    optimizer, losses = torch.optim.SGD(model.parameters(), 0.05), []
    for _ in range(3):
        optimizer.zero_grad()
        loss = model(z).square().sum()
        loss.backward()
        optimizer.step()
        losses.append(float(loss))
    assert losses[0] > losses[1] > losses[2]


@pytest.mark.parametrize("method", [no.LevenbergMarquardt, no.Shamanskii, no.LBFGS])
def test_the_solution_is_data_in_a_closure(result, method):
    p = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    optimizer = method([p])

    def closure():
        optimizer.zero_grad()
        loss = (p - result.x).square().sum()
        loss.backward()
        return loss

    optimizer.step(closure)
    assert optimizer.result.success
    assert (type(p.grad), p.tolist()) == (torch.Tensor, pytest.approx([2, -1]))


def test_a_study_is_saved_and_its_errors_are_found(tmp_path):
    y = torch.tensor([[1.0, 2, 3], [2, 4, 6]], dtype=torch.float64, requires_grad=True)

    def misfit(x, y):
        return (x - y).square().sum()

    study = no.multistart(misfit, y.new_zeros(2, 1), each=y)
    study.save(tmp_path / "study.pt")
    loaded = no.Study.load(tmp_path / "study.pt").x
    assert (type(loaded), loaded.requires_grad) == (torch.Tensor, False)
    assert study.x.numpy()[:, 0] == pytest.approx([2, 4])
    assert no.uncertainty(misfit, study, each=y).std.numpy()[:, 0] == pytest.approx(
        [3**-0.5, 2 * 3**-0.5]
    )


@pytest.mark.parametrize("method", [None, no.LBFGS])
@pytest.mark.parametrize("case", ["constants", "points of its own", "no_grad"])
def test_no_call_is_added_where_nothing_can_be_differentiated(case, method):
    calls, outside = [], points()

    def loss(p):
        calls.append(None)
        if case == "constants":
            return (p - 1).square().sum()
        return collocation(p, outside if case == "no_grad" else points())

    with torch.set_grad_enabled(case != "no_grad"):
        result = no.minimize(loss, [1, 0], method)
    assert (type(result.x), result.x.requires_grad) == (torch.Tensor, False)
    assert len(calls) == result.n_eval
