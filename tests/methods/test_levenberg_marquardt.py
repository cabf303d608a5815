"""Levenberg–Marquardt's steps, its stopping tests and its awkward inputs."""

from functools import partial

import pytest
import torch
from support import (
    closure_for,
    counts,
    mse,
    network,
    rosenbrock,
    samples,
    tensor,
    training,
    weights,
    xor,
)
from torch import nn
from torch.utils.checkpoint import checkpoint

import torch_newtonopt as no
from experiments.benchmarks import curves
from experiments.common import functions
from experiments.networks import logistic
from experiments.networks.physics import Burgers, Poisson, tanh_network
from experiments.networks.pointwise import InverseHeat
from torch_newtonopt._least_squares import geodesic
from torch_newtonopt._least_squares.solvers import direct
from torch_newtonopt._least_squares.solvers.direct import Dual, Normal, Triangular

LM, F64 = no.LevenbergMarquardt, torch.float64
T = torch.linspace(0, 3, 30, dtype=F64)


@pytest.mark.parametrize(("m", "n"), [(3, 5), (200, 150), (150, 200)])
def test_the_three_forms_solve_the_same_system(m, n):
    generator = torch.Generator().manual_seed(0)
    j, v, e = (torch.randn(2, *s, generator=generator, dtype=F64) for s in ((m, n), (n,), (n,)))
    matrix = j.mT @ j
    forms = [Triangular(0 * matrix), Normal(0 * matrix)]
    for form in forms:
        for piece in j.split(64, dim=1):
            form.add(piece)
    for form in (*forms, Dual(j)):
        torch.testing.assert_close(form.diagonal(), matrix.diagonal(dim1=1, dim2=2))
        torch.testing.assert_close(form.times(v), (matrix @ v[..., None])[..., 0])
        solution = torch.linalg.solve(matrix + e.exp().diag_embed(), v)
        torch.testing.assert_close(form.factor(0 * e, e.exp()).solve(v), solution)


@pytest.mark.parametrize("groups", [1, 2, 30])
def test_the_dual_form_keeps_its_products_for_a_new_damping(groups, monkeypatch):
    generator = torch.Generator().manual_seed(0)
    j, v, e = (torch.randn(1, *s, generator=generator, dtype=F64) for s in ((9, 30), (30,), (30,)))
    j[..., 3] = 0
    # Groups of parameters with their own weight decay, or a scaling in which all of them differ.
    fixed, metric = (0 * e, e.exp()) if groups == 30 else (torch.arange(30.0) % groups + 0 * e, 1)
    form, products, plain = Dual(j), [], direct.add_lower_gram
    monkeypatch.setattr(direct, "add_lower_gram", lambda *a: products.append(1) or plain(*a))
    for damping in (0.1, 0.2, 0.8, 6.4):
        diagonal = damping * metric + 0 * e
        solution = torch.linalg.solve(j.mT @ j + (fixed + diagonal).diag_embed(), v)
        torch.testing.assert_close(form.factor(fixed, diagonal).solve(v), solution)
    assert len(products) == (groups if groups < 30 else 1)


def test_the_first_step_follows_the_formulas():
    def residuals(p):  # quadratic, so that the second difference is exact
        return torch.stack((p[0] + 0.1 * p[1] ** 2 - 1, p[1] - 0.05 * p[0] * p[1] - 1, p[0] - p[1]))

    x = tensor(0.5, 0.2)
    j = torch.func.jacrev(residuals)(x)
    damped = j.T @ j + 1e-3 * (j.T @ j).diagonal().max() * torch.eye(2)
    v = -torch.linalg.solve(damped, j.T @ residuals(x))
    a = -torch.linalg.solve(
        damped, j.T @ (torch.func.jacrev(torch.func.jacrev(residuals))(x) @ v @ v)
    )
    for acceleration, step in ((False, v), (True, v + a / 2)):
        options = {"acceleration": acceleration, "scaling": "none", "max_iter": 1}
        result = no.minimize(lambda p: residuals(p).square().sum(), x, LM, **options)
        torch.testing.assert_close(result.x, x + step)


def test_acceleration_saves_iterations_on_a_network():
    model, data = (
        nn.Sequential(*network()[:1], nn.Linear(4, 12), nn.Tanh(), nn.Linear(12, 1)).double(),
        samples(150),
    )
    start, steps = weights(model), []
    for acceleration in (True, False):
        nn.utils.vector_to_parameters(start.clone(), model.parameters())
        optimizer = LM(
            model.parameters(), max_iter=500, target_loss=1e-3, acceleration=acceleration
        )
        optimizer.step(lambda: mse(model, data))
        steps.append(optimizer.result.n_iter)
    assert steps[0] < steps[1] < 500


@pytest.mark.parametrize("family", curves.FAMILIES)
def test_converged_means_that_the_parameters_have_their_digits(family):
    fits = [curves.fit(family, seed) for seed in range(1000, 1008)]
    results = [no.minimize(fit.loss, fit.start, LM) for fit in fits]
    assert [r.success for r in results] == [
        f.solved(r.x) for f, r in zip(fits, results, strict=True)
    ]
    assert sum(result.success for result in results) >= 6


@pytest.mark.parametrize("start", [[1.0, 2, 1, 2.0001], [3.0, 1, 1, 900]])
def test_merged_terms_and_plateaus_are_no_success(start):
    y = 3 * (-T).exp() + 0.3 * T.sin() * (T > 0)
    result = no.minimize(lambda p: (curves.exponentials(p, T) - y).square().sum(), start, LM)
    j = torch.func.jacrev(curves.exponentials)(result.x, T) * result.x
    assert result.success == (torch.linalg.cond(j) < 1e8)


def test_an_ill_conditioned_linear_fit_keeps_its_digits():
    matrix, truth = torch.vander(T + 3, 8), torch.arange(1.0, 9, dtype=F64)
    assert torch.linalg.cond(matrix) > 1e10
    result = no.minimize(
        lambda p: (matrix @ (p - truth)).square().sum(), torch.zeros(8).double(), LM
    )
    assert result.success
    torch.testing.assert_close(result.x, truth, rtol=1e-7, atol=0)


AWKWARD = {
    "singular": (lambda p: ((p[0] + p[1]) * T - T.square()).square().sum(), [0.0, 0.0, 5.0]),
    "zero residual at the start": (lambda p: (p - 1).square().sum(), [1.0, 1.0]),
    "a minimum at zero": (lambda p: (p * tensor(1, 1e3)).square().sum(), [1.0, 1.0]),
    "NaN trials": (lambda p: (p.log() + 5).square().sum(), [1.0]),
    "a constant wall": (lambda p: (p.log() + 5).square().sum() if p > 0 else tensor(1e10), [1.0]),
    "changing count": (
        lambda p: (r := p[0] * T - p[1] - T.sin())[r > 0].square().sum() + (p - 1).square().sum(),
        [3.0, 0.0],
    ),
    "Rosenbrock": (rosenbrock, [-1.2, 1.0] * 30),
    "Powell": (
        lambda p: (
            (p[0] + 10 * p[1]) ** 2
            + 5 * (p[2] - p[3]) ** 2
            + ((p[1] - 2 * p[2]) ** 2) ** 2
            + 10 * (p[0] - p[3]) ** 4
        ),
        [3.0, -1, 0, 1],
    ),
    "a huge scale": (lambda p: (p / 1e8 - 2).square().sum(), [0.0]),
    "a part without squares": (lambda p: (p[0] - p[1]) ** 2 + p[1:].cosh().sum(), [1.0, 2.0, 3.0]),
}


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.filterwarnings("ignore:the Jacobian of")
def test_awkward_losses(name, dtype):
    loss, start = AWKWARD[name]
    result, best = (
        no.minimize(loss, torch.tensor(start, dtype=dtype), LM),
        no.minimize(loss, start, no.BFGS),
    )
    assert result.status == "converged"
    assert result.loss <= best.loss + 1e3 * torch.finfo(dtype).eps * (1 + best.loss)


@pytest.mark.parametrize("lr", [0.1, 1e-3])
def test_a_small_lr_reaches_the_minimum(lr):
    assert no.minimize(
        lambda x: (x - 1).square().sum(), [0.0], LM, lr=lr, max_iter=20
    ).x == pytest.approx(1)


def test_an_explicit_tolerance_is_on_the_gradient():
    result = no.minimize(rosenbrock, [-1.2, 1], LM, grad_tol=1e-2)
    assert (result.status, 1e-9 < result.grad_norm <= 1e-2) == ("converged", True)


def test_weight_decay_gives_ridge_regression():
    model, (x, y) = nn.Linear(2, 1, bias=False).double(), samples()
    LM(model.parameters(), weight_decay=3.0).step(lambda: (model(x) - y).square().sum() / 2)
    torch.testing.assert_close(
        model.weight.T, torch.linalg.solve(x.T @ x + 3 * torch.eye(2), x.T @ y)
    )


def test_complex_parameters():
    z, truth = (
        torch.ones(2, dtype=torch.complex128, requires_grad=True),
        torch.tensor([2 - 1j, 0.5 + 1.5j]),
    )
    LM([z], max_iter=50).step(
        lambda: (z[0] * (-z[1] * T).exp() - truth[0] * (-truth[1] * T).exp()).abs().square().sum()
    )
    assert z.tolist() == pytest.approx(truth.tolist())


def test_the_size_limit_counts_the_smaller_side_and_can_be_raised():
    model, data = nn.Linear(2, 30).double(), (samples(2)[0], torch.zeros(2, 30).double())
    before = weights(model)
    with pytest.raises(ValueError, match=r"60 × 90 matrix.*max_size=70.*LBFGS"):
        LM(model.parameters(), max_size=70).step(lambda: mse(model, data))
    assert torch.equal(weights(model), before)
    LM(model.parameters(), max_size=75).step(lambda: mse(model, data))
    assert mse(model, data) < 1e-20


def test_the_damping_carries_over_to_new_points():
    model, optimizer, closure = training(LM, max_iter=10)
    optimizer.step(closure)
    damping = optimizer.state["run"]["rule"]["damping"]
    optimizer.param_groups[0]["max_iter"] = 0
    optimizer.step(closure_for(optimizer, lambda: mse(model, samples(31, seed=1))))
    assert optimizer.state["run"]["rule"]["damping"] == damping


def test_one_long_step_equals_many_short_ones_and_counts_its_calls():
    long_model, long, closure = training(LM, max_iter=30)
    long.step(closure)
    assert long.result.n_eval == closure.calls
    model, short, closure = training(LM, max_iter=3)
    for _ in range(10):
        short.step(closure)
    assert torch.equal(weights(model), weights(long_model))


@pytest.mark.slow
def test_a_batch_is_batched_and_follows_its_solo_runs():
    calls = []
    study = no.multistart(
        lambda w: calls.append(1) or xor(w),
        40,
        LM,
        init=(-1, 1),
        shape=9,
        target_loss=0.04,
        max_iter=12,
    )
    assert len(calls) < study.n_eval.sum() / 10
    for i, start in enumerate(study.starts):
        solo = no.minimize(xor, start, LM, target_loss=0.04, max_iter=12)
        assert (counts(study[i]), study[i].n_eval) == (counts(solo), solo.n_eval)
        torch.testing.assert_close(study.x[i], solo.x, rtol=1e-5, atol=1e-5)


def test_a_batch_of_networks_with_a_penalty_follows_its_solo_runs():
    model, data = network(), samples()

    def loss(m):
        return mse(m, data) + 1e-3 * sum(p.square().sum() for p in m.parameters())

    study = no.multistart(model, 4, LM, loss=loss, max_iter=8)
    solo = no.multistart(model, 4, LM, loss=loss, max_iter=8, chunk_size=1)
    torch.testing.assert_close(study.x, solo.x, rtol=1e-6, atol=1e-6)


@pytest.mark.slow
def test_corrections_save_iterations_on_a_larger_network(monkeypatch):
    def steps():
        torch.manual_seed(0)
        problem = InverseHeat()
        optimizer = LM(problem.parameters(), max_iter=100, target_loss=1e-9)
        optimizer.step(problem.loss)
        assert problem.error() < 1e-4
        return optimizer.result.n_iter

    corrected = steps()
    monkeypatch.setattr(geodesic, "_MOST_CORRECTIONS", 0)
    assert corrected < 0.8 * steps()


def test_one_correction_saves_iterations_on_a_network_with_few_points(monkeypatch):
    def steps():
        counts = []
        for seed in range(3):
            torch.manual_seed(seed)
            equation = Poisson()
            model = tanh_network(*equation.sizes)
            optimizer = LM(model.parameters(), max_iter=100, target_loss=1e-7)
            optimizer.step(partial(equation.loss, model))
            counts.append(optimizer.result.n_iter)
        return sum(counts)

    corrected = steps()
    monkeypatch.setattr(geodesic, "_MOST_CORRECTIONS", 0)
    assert corrected < 0.8 * steps()


@pytest.mark.slow
def test_a_network_keeps_its_acceleration_when_its_steps_have_become_slight():
    torch.manual_seed(0)
    equation = Burgers()
    model = tanh_network(*equation.sizes)
    optimizer = LM(model.parameters(), max_iter=80)
    losses = []
    for _ in range(2):
        optimizer.step(partial(equation.loss, model))
        losses.append(optimizer.result.loss)
    assert losses[1] < losses[0] / 2  # without it, the loss falls by a tenth


def test_acceleration_loses_no_ionosphere_start():
    task = logistic.load("ionosphere")
    assert task.study(task.starts(3), LM, max_iter=80).success.all()


def test_a_huge_penalty_is_not_refused():
    result = no.minimize(lambda w: (w - 1).square().sum(), torch.zeros(10**5).double(), LM)
    assert (result.success, result.terms[0].route) == (True, "diagonal")
    assert (result.x - 1).abs().max() < 1e-10


def test_a_very_deep_graph():
    def loss(p):
        state = p[:8]
        for _ in range(1200):
            state = state + 1e-3 * p[8:]
        return state.square().sum()

    assert no.minimize(loss, torch.ones(16).double(), LM, max_iter=6).loss < 1e-16


def test_float32_residuals_of_float64_parameters():
    model, (x, y) = network(), samples()
    optimizer = LM(model.parameters())
    first = optimizer.step(lambda: (model(x).float().tanh() - y.float()).square().mean())
    assert optimizer.result.loss < 0.1 * first
    assert optimizer.result.terms[0].route == "rows"


def test_reentrant_checkpoints_are_named():
    x = tensor(1.0, 2.0).requires_grad_()
    optimizer = LM([x])
    with pytest.raises(RuntimeError, match="use_reentrant"):
        optimizer.step(
            closure_for(
                optimizer, lambda: checkpoint(torch.exp, x, use_reentrant=True).square().sum()
            )
        )
    assert x.tolist() == [1, 2]


@pytest.mark.slow
def test_the_damping_recovers_after_hundreds_of_easy_steps():
    """Wood's product term is no square, so the steps creep away from its saddle."""
    result = no.minimize(*functions.wood(), LM, max_iter=3000)
    assert result.success
    assert result.x.tolist() == pytest.approx([1, 1, 1, 1], abs=1e-6)
