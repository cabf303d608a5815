"""Whatever the route, the Jacobian is that of ``torch.autograd.functional``."""

import pytest
import torch
from shapes import CASES, Operator, expected, plain, points, problem, slope
from support import linearized
from torch import nn

import torch_newtonopt as no
from torch_newtonopt._least_squares import model as models
from torch_newtonopt._least_squares.jacobians import routes
from torch_newtonopt._studies.problems.on_module import OnModule

pytestmark = pytest.mark.filterwarnings("ignore:the Jacobian of")


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("way", ["closure", "function"])
@pytest.mark.parametrize("seed", [0, 1])
def test_jacobian(name, way, seed, monkeypatch):
    if seed:  # in several chunks
        monkeypatch.setattr(routes.Block, "rows_at_once", 16)
    (module, x), (_, residuals, route) = problem(name, seed), CASES[name]

    def loss(model):
        return residuals(model).square().sum() / 2

    subject = (
        (module, lambda: loss(module)) if way == "closure" else (x, OnModule(module, loss, None))
    )
    model, _ = linearized(*subject)
    (taken,) = (term.route for term in model.terms)
    true = expected(module, residuals, x)
    true = true if taken.order is None else true[taken.order]
    torch.testing.assert_close(model.jacobian.matrix[0], true, rtol=1e-9, atol=1e-11)
    assert taken.name.partition(" over")[0] == route


def test_a_route_that_stops_holding_is_replaced():
    (module, x), mix = problem("plain", 0), torch.zeros(())

    def residuals(model):
        return (u := plain(model)) + mix * u.flip(0)

    first, linearizer = linearized(module, lambda: residuals(module).square().sum() / 2)
    assert [term.route.name for term in first.terms] == ["rows"]
    mix.fill_(0.5)
    model, _ = linearized(module, lambda: residuals(module).square().sum() / 2, linearizer)
    torch.testing.assert_close(model.jacobian.matrix[0], expected(module, residuals, x))


def test_each_term_knows_its_rows():
    module, x = problem("plain", 0)
    parts = {len(plain(module).flatten()): plain, 5: lambda m: 3 * plain(m).flatten()[:5]}

    def loss():
        squares = sum(part(module).square().sum() for part in parts.values())
        return (squares + next(module.parameters()).square().sum()) / 2

    model, _ = linearized(module, loss)
    traces = {}
    for term, rows in zip(model.terms, model.terms.rows, strict=True):
        if term.route.name != "diagonal":
            traces[term.size] = model.jacobian.matrix[0, rows].square().sum()
    true = {size: expected(module, part, x).square().sum() for size, part in parts.items()}
    torch.testing.assert_close(traces, true)


def test_a_penalty_goes_on_the_diagonal():
    module, x = problem("plain", 0)
    model, _ = linearized(module, lambda: sum(p.square().sum() for p in module.parameters()) + 0)
    assert {term.route.name for term in model.terms} == {"diagonal"}
    torch.testing.assert_close(model.columns[0], torch.full_like(x, 2))


@pytest.mark.parametrize("name", ["sequences", "cumulative"])
def test_a_jacobian_that_is_kept_as_factors_gives_the_same_run(name, monkeypatch):
    def run():
        module, _ = problem(name, 0)
        optimizer = no.LevenbergMarquardt(module.parameters(), max_iter=4)
        optimizer.step(lambda: sum((CASES[name][1](module) - k).square().mean() for k in (1, 2)))
        return optimizer.result

    kept = run()
    monkeypatch.setattr(models, "_DENSE_VALUES", 0)
    factored = run()
    assert (factored.n_eval, factored.solver) == (kept.n_eval, kept.solver)
    torch.testing.assert_close(factored.x, kept.x)


def test_an_operator_network_with_a_term_for_each_function_goes_by_rows():
    torch.manual_seed(0)
    module, x = Operator().double(), points(2)[20:33].requires_grad_()

    def terms(model):
        return [slope(u, x)[:, 0] - 1 for u in model(model.as_in_deepxde, x)]

    model, _ = linearized(module, lambda: sum(r.square().sum() for r in terms(module)) / 2)
    assert [term.route.name for term in model.terms] == ["rows"] * 9
    flat = nn.utils.parameters_to_vector(module.parameters()).detach()
    true, ours = expected(module, lambda m: torch.cat(terms(m)), flat), model.jacobian.matrix[0]
    torch.testing.assert_close(ours.T @ ours, true.T @ true)


def test_a_slow_route_gets_one_warning_with_its_cause():
    torch.manual_seed(0)
    module = nn.Sequential(
        nn.Linear(8, 32), nn.BatchNorm1d(32), nn.Tanh(), nn.Linear(32, 1)
    ).double()
    x, optimizer = points(30, 8).view(-1, 8), no.LevenbergMarquardt(module.parameters(), max_iter=2)
    with pytest.warns(UserWarning, match="BatchNorm in training mode") as caught:
        [optimizer.step(lambda: (module(x) - x[:, :1].sin()).square().mean()) for _ in range(2)]
    assert len(caught) == 1
