"""No route is silently slow: common layers keep their factors, and a costly iteration warns."""

import warnings
from itertools import pairwise

import pytest
import torch
from shapes import CASES, PARAMETRIZATIONS, expected, mlp, plain, points, problem, slope
from support import linearized
from torch import nn
from torch.nn.utils.parametrizations import orthogonal, weight_norm

import torch_newtonopt as no
from torch_newtonopt._least_squares.jacobians.by_rows import ComputedWeight
from torch_newtonopt._least_squares.jacobians.factored import FactoredJacobian

F64 = torch.float64


def network(*sizes, wrap=lambda layer: layer):
    layers = [part for pair in pairwise(sizes) for part in (wrap(nn.Linear(*pair)), nn.Tanh())]
    return nn.Sequential(*layers[:-1]).double()


def wave(model, count):
    x = 2 * torch.rand(count, 2, dtype=F64) - 1
    y = (3 * x[:, :1]).sin() * (2 * x[:, 1:]).cos()
    return lambda: (model(x) - y).square().mean()


def warnings_of(model, loss):
    """Return the warnings of two steps, and the first term's route."""
    optimizer = no.LevenbergMarquardt(model.parameters(), max_iter=1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        optimizer.step(loss)
        optimizer.step(loss)
    return [str(warning.message) for warning in caught], optimizer.result.terms[0].route


@pytest.mark.parametrize("name", PARAMETRIZATIONS)
def test_a_wide_computed_weight_keeps_its_factors(name):
    torch.manual_seed(0)
    width, count = 128, 400
    middle = PARAMETRIZATIONS[name](nn.Linear(width, width))
    model = nn.Sequential(nn.Linear(2, width), nn.Tanh(), middle, nn.Tanh(), nn.Linear(width, 1))
    found, _ = linearized(model.double(), wave(model, count))
    assert [term.route.name for term in found.terms] == ["rows"]
    assert isinstance(found.jacobian, FactoredJacobian)
    assert found.jacobian.numel < 12 * width * count  # the plain network has 4, and J has 132


def test_principal_columns_train_under_weight_normalisation():
    """If the damping ignores how the columns change the norms, the loss is still near 1e-2."""
    torch.manual_seed(0)
    model = network(2, 64, 64, 1, wrap=weight_norm)
    optimizer = no.LevenbergMarquardt(model.parameters(), max_iter=30)
    optimizer.step(wave(model, 1000))
    assert optimizer.result.solver == "principal columns"
    assert optimizer.result.loss < 1e-5


@pytest.mark.parametrize("name", PARAMETRIZATIONS)
def test_a_computed_weight_trains_in_float32_under_weight_decay(name):
    torch.manual_seed(0)
    middle = PARAMETRIZATIONS[name](nn.Linear(48, 48))
    model = nn.Sequential(nn.Linear(2, 48), nn.Tanh(), middle, nn.Tanh(), nn.Linear(48, 1))
    x = points(8, 2).view(-1, 2).float()

    def loss():
        return (model(x) - x[:, :1].sin()).square().mean()

    first = loss().item()
    optimizer = no.LevenbergMarquardt(model.parameters(), max_iter=5, weight_decay=1e-8)
    optimizer.step(loss)
    assert (optimizer.result.terms[0].route, optimizer.result.solver) == (
        "rows",
        "principal columns",
    )
    assert optimizer.result.loss < first / 2


def shifted_slopes(field, x):
    """Return u_t − u_xx by a zero coordinate shift, for ``u = field(x)``."""
    shifts = [x.new_zeros((), requires_grad=True) for _ in range(2)]
    u = field(x + torch.stack(shifts))
    dummy = torch.ones_like(u, requires_grad=True)
    total = (dummy * u).sum()
    u_t = slope(slope(total, shifts[1]), dummy)
    return u_t - slope(slope(slope(total, shifts[0]), shifts[0]), dummy)


def test_a_zero_coordinate_shift_of_one_network_takes_one_pass():
    module, x = problem("plain", 0)

    def residuals(model):
        return shifted_slopes(model, points(2))

    found, _ = linearized(module, lambda: residuals(module).square().sum() / 2)
    (term,) = found.terms
    assert (term.route.name, len(term.route.colours)) == ("rows", 1)
    torch.testing.assert_close(found.jacobian.matrix[0], expected(module, residuals, x))


def test_a_zero_coordinate_shift_of_many_functions_warns_once():
    torch.manual_seed(0)
    branch, trunk = model = nn.ModuleList([network(20, 32, 32), network(2, 32, 32)])
    functions, x = torch.randn(120, 20, dtype=F64), torch.rand(130, 2, dtype=F64)

    def loss():
        return (shifted_slopes(lambda x: branch(functions) @ trunk(x).T, x) - 1).square().mean()

    (message,), _ = warnings_of(model, loss)
    assert "zero coordinate shift" in message


def test_many_outputs_of_each_point_warn_once():
    torch.manual_seed(0)
    model, x = network(2, 16, 250), torch.rand(300, 2, dtype=F64)
    (message,), route = warnings_of(model, lambda: (model(x) - x[:, :1]).square().mean())
    assert route == "rows"
    assert "250 residuals depend on the same point" in message


@pytest.mark.parametrize(("kind", "width"), [("cayley", 40), ("matrix_exp", 26)])
def test_a_weight_with_a_dense_jacobian_warns_once(kind, width):
    torch.manual_seed(0)
    model = network(2, width, width, 1)
    orthogonal(model[2], orthogonal_map=kind)
    (message,), _ = warnings_of(model, wave(model, 800))
    assert "a dense Jacobian of its own" in message


@pytest.mark.parametrize("as_form", [False, True])
def test_a_network_with_correlated_residuals_takes_no_pass_for_each_point(as_form, monkeypatch):
    torch.manual_seed(0)
    model, x = network(2, 16, 16, 1), torch.rand(200, 2, dtype=F64)
    precision = (0.5 ** (torch.arange(200) - torch.arange(200)[:, None]).abs().double()).inverse()
    root = torch.linalg.cholesky(precision).T

    def loss():
        e = model(x)[:, 0] - x[:, 0]
        return (e @ precision @ e if as_form else (root @ e).square().sum()) / 2

    flat = nn.utils.parameters_to_vector(model.parameters()).detach()
    true = root @ expected(model, lambda m: m(x), flat)
    monkeypatch.delattr("torch_newtonopt._least_squares.jacobians.by_rows.jacobian_at")
    found, _ = linearized(model, loss)
    (term,) = found.terms
    assert term.route.name == "rows"
    assert all(isinstance(site.weight, ComputedWeight) for site in term.route.sites[0])
    jacobian = found.jacobian.matrix[0]
    torch.testing.assert_close(jacobian.T @ jacobian, true.T @ true)


@pytest.mark.parametrize("name", ["plain", "cumulative", "operator with slopes", "orthogonal"])
def test_a_tiny_problem_gets_no_warning(name):
    module, _ = problem(name, 0)
    assert warnings_of(module, lambda: (CASES[name][1](module) - 1).square().sum())[0] == []


@pytest.fixture
def linear_kernel():
    """Give ``linear`` a kernel of its own, as MPS does, so that its node is ``LinearBackward0``."""

    def forward(x, weight, bias=None):
        return x @ weight.T if bias is None else x @ weight.T + bias

    def backward(x, grad, weight, mask):
        rows = grad.reshape(-1, grad.shape[-1])
        return grad @ weight, rows.T @ x.reshape(-1, x.shape[-1]), rows.sum(0)

    with torch.library._scoped_library("aten", "IMPL") as library, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that a kernel is overridden
        library.impl("linear", forward, "CPU")
        library.impl("linear_backward", backward, "CPU")
        yield


LINEAR_CASES = {
    "no bias": (lambda: mlp(nn.Linear(6, 6, bias=False)), plain),
    "four axes": (mlp, lambda m: m(points(2, 3, 2)).sum((1, 2))),
    "one axis": (mlp, lambda m: torch.cat([m(x) for x in points(2)[:5]])),
    "as the product of an operator": (
        CASES["operator"][0],
        lambda m: m(nn.functional.linear, points(2)[20:33]),
    ),
    **{
        name: CASES[name][:2]
        for name in ("plain", "sequences", "unknown coefficients", "weight norm in a PDE")
    },
}


@pytest.mark.parametrize("name", LINEAR_CASES)
def test_a_linear_node_goes_by_rows(name, request):
    torch.manual_seed(0)
    build, residuals = LINEAR_CASES[name]
    module = build().double()
    true = expected(module, residuals, nn.utils.parameters_to_vector(module.parameters()).detach())
    request.getfixturevalue("linear_kernel")
    assert nn.Linear(2, 2).double()(points(2)).grad_fn.name() == "LinearBackward0"
    found, _ = linearized(module, lambda: residuals(module).square().sum() / 2)
    (term,) = found.terms
    assert term.route.name == "rows"
    torch.testing.assert_close(found.jacobian.matrix[0], true[term.route.order])
