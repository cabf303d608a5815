"""``balance=True``, the hint that points to it, and the warning about fitted points."""

import io
import warnings

import pytest
import torch
from support import closure_for, deep_network, mse, samples, weights

import torch_newtonopt as no
from experiments.networks.equations import Convection, Wave, allen_cahn, slopes
from experiments.networks.physics import tanh_network
from torch_newtonopt._least_squares import advice

LM = no.LevenbergMarquardt


def small(kind=Wave, hidden=(8, 8), points=60):
    torch.manual_seed(0)
    problem = kind(hidden)
    problem.draw(points)
    return problem


def step(optimizer, loss):
    optimizer.step(closure_for(optimizer, loss))
    return optimizer.result


def plain_traces(problem):
    def trace(r):
        rows = (torch.autograd.grad(e, params, retain_graph=True, allow_unused=True) for e in r)
        return sum(g.square().sum() for row in rows for g in row if g is not None) / len(r)

    params = list(problem.parameters())
    return torch.stack([trace(r) for r in problem.residuals()])


@pytest.mark.parametrize("factored", [False, True])
def test_the_weights_make_the_traces_equal(factored, request):
    if factored:
        request.getfixturevalue("principal")
    problem = small()
    traces = plain_traces(problem)
    result = step(LM(problem.parameters(), balance=True, max_iter=2), problem.loss)
    assert (result.solver == "principal columns") == factored
    found = sorted(term.weight for term in result.terms)
    assert found == pytest.approx(sorted((traces.max() / traces).tolist()), rel=1e-3)


@pytest.mark.parametrize("balance", [False, True])
def test_the_losses_are_the_users_own(balance):
    problem = small()
    result = step(LM(problem.parameters(), balance=balance, max_iter=5), problem.loss)
    own = sorted(r.square().mean().item() for r in problem.residuals())
    assert result.loss == pytest.approx(sum(own), rel=1e-12)
    assert sorted(term.loss for term in result.terms) == pytest.approx(own, rel=1e-9)
    assert balance or {term.weight for term in result.terms} == {1.0}


def test_a_faint_term_is_fitted_as_well_as_the_other():
    torch.manual_seed(0)
    model, left, right = tanh_network(2, 8, 8, 1), samples(60), samples(60, 1)
    optimizer = LM(model.parameters(), balance=True, max_iter=60)
    step(optimizer, lambda: mse(model, left) + 1e-8 * mse(model, right))
    assert 0.01 < mse(model, right) / mse(model, left) < 100


def conflicting(p):
    """The minimum is at ``(100 / 101, 2)``, and that of the balanced loss at ``(1/2, 2)``."""
    return 100 * (p[0] - 1) ** 2 + p[0] ** 2 + (p[1].exp() - torch.e**2) ** 2


def test_converged_means_a_minimum_of_the_users_loss():
    result = no.minimize(conflicting, [3.0, 0.0], LM, balance=True)
    assert result.success
    assert result.x.tolist() == pytest.approx([100 / 101, 2], rel=1e-7)


def test_bounds_and_a_batch_of_starts():
    starts = torch.tensor([[3.0, 0.0], [-1.0, 1.0], [0.0, 0.5]], dtype=torch.float64)
    study = no.multistart(conflicting, starts, LM, balance=True, bounds=(-5, [5, 1.5]))
    assert study.success.all()
    assert torch.allclose(study.x, torch.tensor([100 / 101, 1.5], dtype=torch.float64))


def test_a_stored_run_goes_on_to_the_same_bits():
    whole, halves, state = small(), small(), None
    step(LM(whole.parameters(), balance=True, max_iter=14), whole.loss)
    for _ in range(2):
        optimizer = LM(halves.parameters(), balance=True, max_iter=7)
        if state is not None:
            optimizer.load_state_dict(torch.load(io.BytesIO(state.getvalue()), weights_only=True))
        step(optimizer, halves.loss)
        torch.save(optimizer.state_dict(), state := io.BytesIO())
    assert torch.equal(weights(halves), weights(whole))


def test_a_term_may_join_the_loss_between_steps():
    model, first, second = deep_network(), samples(40), samples(40, 1)
    optimizer = LM(model.parameters(), balance=True, max_iter=4)
    step(optimizer, lambda: mse(model, first))
    result = step(optimizer, lambda: mse(model, first) + 1e-4 * mse(model, second))
    assert max(term.weight for term in result.terms) == pytest.approx(1e4, rel=0.9)


def hints(monkeypatch, loss, params, **options):
    monkeypatch.setattr(advice, "_PERIOD", 15)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        step(LM(params, max_iter=80, **options), loss)
    return sum("balance=True" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(("balance", "count"), [(False, 1), (True, 0)])
def test_a_slow_unbalanced_run_gets_one_hint(monkeypatch, balance, count):
    problem = small(hidden=(6, 6), points=200)

    def loss():
        equation, *conditions = (r.square().mean() for r in problem.residuals())
        return 100 * equation + sum(conditions)

    assert hints(monkeypatch, loss, problem.parameters(), balance=balance) == count


def test_a_slow_run_with_like_terms_gets_none(monkeypatch):
    torch.manual_seed(0)
    model = tanh_network(2, 6, 6, 1)
    noise = [(x, torch.randn_like(y)) for x, y in (samples(300), samples(300, 1))]
    assert not hints(monkeypatch, lambda: sum(mse(model, d) for d in noise), model.parameters())


def redraws(loss_of, count):
    """Return the number of warnings in twelve steps, each of which draws ``count`` points."""
    torch.manual_seed(0)
    model = tanh_network(2, 7, 7, 1)
    optimizer = LM(model.parameters(), max_iter=8)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for k in range(12):
            data = samples(count, k)
            step(optimizer, lambda: loss_of(model, data, k))  # noqa: B023
    return sum("fitting its points" in str(warning.message) for warning in caught)


FIXED = samples(12)
REDRAWS = {
    "few points": (lambda model, data, k: mse(model, data), 12, 1),
    "enough points": (lambda model, data, k: mse(model, data), 1000, 0),
    "a growing weight": (lambda model, data, k: 1e4**k * mse(model, data), 1000, 0),
    "moving targets": (lambda model, data, k: mse(model, (FIXED[0], FIXED[1] + k)), 12, 0),
    "a new task": (lambda model, data, k: mse(model, (data[0], data[1] + (k > 7))), 1000, 0),
}


@pytest.mark.parametrize("name", REDRAWS)
def test_only_fitted_points_get_the_warning_and_only_once(name):
    loss_of, count, expected = REDRAWS[name]
    assert redraws(loss_of, count) == expected


@pytest.mark.parametrize("kind", [Convection, Wave])
def test_the_known_solutions_leave_no_residual(kind):
    problem = small(kind)
    problem.u = problem.solution
    assert problem.loss() < 1e-20
    assert slopes(problem.u(problem.inside), problem.inside)[0].abs().max() > 0.5


@pytest.mark.slow
def test_the_reference_of_allen_cahn_does_not_depend_on_its_grid():
    assert (allen_cahn(2048, 2000) - allen_cahn()).norm() < 1e-5 * allen_cahn().norm()
