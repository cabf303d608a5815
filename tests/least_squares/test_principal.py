"""The factored products, the chosen columns and the iterative step, against a dense Jacobian."""

from unittest.mock import Mock

import pytest
import torch
from shapes import CASES, expected, points, problem
from support import linearized

from torch_newtonopt._closures.ranks import unshared
from torch_newtonopt._least_squares.jacobians import choice, factored
from torch_newtonopt._least_squares.solvers.base import SolverState
from torch_newtonopt._least_squares.solvers.basis import principal_basis
from torch_newtonopt._least_squares.solvers.bounded import stiffened
from torch_newtonopt._least_squares.solvers.principal import Allowance, PrincipalColumns
from torch_newtonopt._least_squares.state import LevenbergMarquardtMemory

pytestmark = pytest.mark.filterwarnings("ignore:the Jacobian of")
F64 = torch.float64


@pytest.fixture(autouse=True)
def small_panels(principal, monkeypatch):
    monkeypatch.setattr(factored, "PANEL_ROWS", 32)


def draw(size, seed=0):
    return torch.randn(1, size, generator=torch.Generator().manual_seed(seed), dtype=F64)


def built(name, columns=20, seed=0, double=True):
    """The model of a case with a second term of one residual, and the dense Jacobian of both."""
    (module, x), residuals = problem(name, seed), CASES[name][1]

    def terms(model):
        return [r := residuals(model), r.flatten()[3:4] - 1]

    model, _ = linearized(
        module,
        lambda: sum(term.square().sum() for term in terms(module)) / 2,
        solver_state=LevenbergMarquardtMemory(float(columns), double),
    )
    blocks = [expected(module, lambda m, k=k: terms(m)[k], x) for k in (0, 1)]
    pairs = [(blocks[term.size == 1], term.route) for term in model.terms]
    return model, torch.cat([j if route.order is None else j[route.order] for j, route in pairs])


def rotation(basis, n):
    return torch.stack([basis.out_of(unit) for unit in torch.eye(n, dtype=F64)], dim=1)


@pytest.mark.parametrize("name", CASES)
def test_products_columns_and_steps(name):
    model, true = built(name)
    jacobian, system, (m, n) = model.jacobian, model.system, true.shape
    v, u, damping = draw(n), draw(m, 1), torch.full((1, n), 0.01, dtype=F64)
    torch.testing.assert_close(jacobian.times(v), v @ true.T)
    torch.testing.assert_close(jacobian.transposed_times(u), u @ true)
    rows = torch.cat([*jacobian.rows()], dim=1)[0]
    torch.testing.assert_close(rows.T @ rows, true.T @ true)

    basis = principal_basis(jacobian, damping[0], system.share)
    q, some = rotation(basis, n), draw(n, 2)[0].argsort()[: n // 2].sort().values
    torch.testing.assert_close(q.T @ q, torch.eye(n, dtype=F64))
    torch.testing.assert_close(basis.into(v[0]), v[0] @ q)
    for panel, columns in basis.columns(jacobian.panels, some):
        torch.testing.assert_close(columns.T, (true @ q)[panel.rows][:, some])

    solution = torch.linalg.solve(true.T @ true + damping[0].diag(), v[0])
    error = system.factor(0 * damping, damping, thorough=True).solve(v)[0] - solution
    assert error.norm() < 1e-2 * solution.norm()


@pytest.mark.parametrize("name", ["plain", "unknown coefficients", "conv2d", "operator", "tied"])
@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("pattern", ["none", "decay", "held", "all different"])
def test_with_all_columns_the_step_is_exact(name, seed, pattern):
    model, true = built(name, seed=seed)
    n = true.shape[1]
    system = PrincipalColumns(model.jacobian, Allowance(n, n, 20, 1.0, False), unshared)
    g, fixed, damping = draw(n), torch.zeros(1, n, dtype=F64), torch.full((1, n), 1e-3, dtype=F64)
    system.factor(fixed, damping)  # in a basis that the pattern may not keep
    if pattern == "decay":
        fixed[:, n // 3 :] = 0.5
    elif pattern == "held":
        held = torch.arange(n)[None] % 17 == 0
        fixed, g = stiffened(fixed, held), g.masked_fill(held, 0)
    elif pattern == "all different":
        fixed = draw(n, 3).exp()
    solution = torch.linalg.solve(true.T @ true + (fixed + damping)[0].diag(), g[0])
    torch.testing.assert_close(system.factor(fixed, damping).solve(g)[0], solution)


@pytest.mark.parametrize("name", ["plain", "several outputs", "unknown coefficients"])
def test_a_partial_step_keeps_its_promise_and_beats_its_block(name):
    model, true = built(name, columns=20)
    n, system = true.shape[1], model.system
    g, damping = draw(len(true)) @ true, torch.full((1, n), 1e-4, dtype=F64)
    matrix = true.T @ true + damping[0].diag()
    factor = system.factor(0 * damping, damping)
    v = factor.solve(g)[0]
    torch.testing.assert_close(v @ matrix @ v, g[0] @ v)  # on which the predicted decrease rests
    basis, chosen = system._prepared.basis, system._prepared.chosen
    block = rotation(basis, n)[:, chosen.numbers]
    torch.testing.assert_close(block.T @ (matrix @ v - g[0]), 0 * block[0], rtol=0, atol=1e-8)
    # The rotation gathers more of J than the longest columns of the weights themselves hold.
    assert (true @ block).square().sum() > true.square().sum(0).topk(20).values.sum()
    within = block @ torch.linalg.solve(block.T @ matrix @ block, block.T @ g[0])
    assert g[0] @ v > g[0] @ within


def test_a_bend_is_that_of_the_dense_formula():
    model, true = built("unknown coefficients", columns=10**4)
    (m, n), h = true.shape, 0.1
    damping, change, step = torch.full((1, n), 0.01, dtype=F64), draw(m), draw(n, 1)
    factor = model.system.factor(0 * damping, damping)
    bend = factor.bends(model.jacobian, -factor.solve(draw(n, 2)))(change, step, h)
    second = 2 / h * (change / h - step @ true.T)
    solution = torch.linalg.solve(true.T @ true + damping[0].diag(), (second @ true)[0])
    torch.testing.assert_close(bend[0], solution)


def test_a_step_takes_three_directions_however_little_they_gain_and_no_spare_product():
    model, true = built("plain")
    n = true.shape[1]
    factor = model.system.factor(torch.zeros(1, n, dtype=F64), torch.full((1, n), 1e6, dtype=F64))
    model.jacobian.times = products = Mock(wraps=model.jacobian.times)
    step = -factor.solve(draw(n))
    factor.bends(model.jacobian, step)
    model.system.times(0 * step)
    assert products.call_count == 3


@pytest.mark.parametrize(("damping", "needs_double"), [(1.0, False), (1e-12, True)])
def test_a_small_damping_asks_for_factors_in_float64(damping, needs_double):
    model, true = built("plain")
    ones, state = torch.ones(1, true.shape[1], dtype=F64), SolverState()
    model.system.factor(0 * ones, damping * ones).advise(state)
    assert state.needs_double == needs_double


def test_rescaling_damps_the_short_columns_less():
    model, true = built("plain")
    ones = torch.ones(1, true.shape[1], dtype=F64)
    allowance = Allowance(20, 20, 20, 1.0, rescales=True, rotates=False)
    system = PrincipalColumns(model.jacobian, allowance, unshared)
    damping = system.factor(0 * ones, ones).damped(ones)[0]
    lengths = true.square().sum(0)
    torch.testing.assert_close(damping, (lengths / lengths.max() + 1e-8) ** 0.3)


def test_a_weight_that_the_sample_of_rows_misses_still_has_a_column():
    x = torch.eye(3000, 40, dtype=F64)  # each weight has a part in one row
    module = torch.nn.Linear(40, 1, dtype=F64)
    model, _ = linearized(module, lambda: (module(x) - 1).square().sum())
    assert 0 < model.columns.min() < 1e-20


def test_a_new_damping_forms_no_new_columns():
    model, true = built("plain")
    damping = torch.ones(1, true.shape[1], dtype=F64)
    model.system.factor(0.1 * damping, damping)
    first = model.system._prepared
    model.system.factor(0.1 * damping, 8 * damping)
    assert model.system._prepared is first


def test_factors_in_float32_give_the_products_to_that_precision():
    model, true = built("unknown coefficients", double=False)
    assert model.jacobian.dtype is torch.float32
    v = draw(true.shape[1])
    torch.testing.assert_close(model.jacobian.times(v), v @ true.T, rtol=1e-4, atol=1e-5)


def test_a_sample_of_the_rows_estimates_the_columns(monkeypatch):
    monkeypatch.setattr(factored, "_SAMPLED_ROWS", 35)
    model, true = built("plain")
    assert sum(len(panel.rows) for panel in model.jacobian.sample) < 0.6 * len(points())
    assert (model.columns[0] / true.square().sum(0)).log().abs().max() < 1


@pytest.mark.parametrize("name", ["centred", "neighbours", "cumulative", "BatchNorm"])
def test_coupled_rows_get_the_same_step_without_a_matrix(name, monkeypatch):
    monkeypatch.setattr(choice, "_affordable", lambda block, passes, length: not passes)
    (module, x), residuals = problem(name, 0), CASES[name][1]
    model, _ = linearized(module, lambda: residuals(module).square().sum() / 2)
    assert [term.route.name for term in model.terms] == [model.system.name] == ["matrix-free"]
    true = expected(module, residuals, x)
    g, damping = draw(len(true)) @ true, torch.full((1, len(x)), 1e-3, dtype=F64)
    matrix = true.T @ true + damping[0].diag()
    step = model.system.factor(0 * damping, damping, thorough=True).solve(g)[0]
    best = g[0] @ torch.linalg.solve(matrix, g[0])
    torch.testing.assert_close(g[0] @ step, best, rtol=1e-3, atol=0)
