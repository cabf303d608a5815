"""Whole runs with the iterative solvers: what they cover, how they stop, and what they refuse."""

import io
import math
from dataclasses import replace

import pytest
import torch
from support import (
    Largest,
    closure_for,
    deep_network,
    mse,
    physics_loss,
    rosenbrock,
    samples,
    weights,
)
from torch import nn
from torch.autograd.function import once_differentiable
from torch.nn import functional

import torch_newtonopt as no
from experiments.networks.equations import Helmholtz
from experiments.networks.physics import tanh_network
from experiments.networks.rbf import RBFNetwork
from torch_newtonopt._least_squares import model as model_module
from torch_newtonopt._least_squares.jacobians import by_rows, choice
from torch_newtonopt._least_squares.solvers import principal as solver

pytestmark = pytest.mark.filterwarnings("ignore:the Jacobian of")
LM, F64 = no.LevenbergMarquardt, torch.float64
DATA = samples(200)


def trained(model, loss, params=None, **options):
    optimizer = LM(params or model.parameters(), **options)
    first = optimizer.step(closure_for(optimizer, lambda: loss(model)))
    return optimizer.result, first.item()


@pytest.mark.parametrize(
    ("sizes", "count", "name"),
    [
        ((2, 8, 1), 3000, "QR"),
        ((2, 16, 16, 1), 1000, "normal matrix"),
        ((2, 100, 100, 1), 50, "dual form"),
        ((2, 100, 100, 1), 3000, "principal columns"),
        ((2, 450, 450, 1), 700, "principal columns"),
    ],
)
def test_the_solver_is_chosen_by_its_cost_and_named(sizes, count, name):
    torch.manual_seed(0)
    data = samples(count)
    result, first = trained(tanh_network(*sizes), lambda m: mse(m, data), max_iter=2)
    assert (result.solver, result.loss < first) == (name, True)


def classes(model):
    return functional.cross_entropy(model(DATA[0]), (DATA[0] > 0).sum(1))


def penalised(model):
    return mse(model, DATA) + 1e-8 * sum(p.square().sum() for p in model.parameters())


RUNS = {
    "regression": ({}, lambda m: mse(m, DATA), {}),
    "float32": ({"dtype": torch.float32}, lambda m: mse(m, [d.float() for d in DATA]), {}),
    "derivatives": ({}, physics_loss, {}),
    "cross-entropy": ({"outputs": 3}, classes, {}),
    "a penalty": ({}, penalised, {}),
    "weight decay": ({}, lambda m: mse(m, DATA), {"weight_decay": 1e-8}),
    "bounds": ({}, lambda m: mse(m, DATA), {"bounds": (-0.9, 0.9)}),
    "paper": ({}, lambda m: mse(m, DATA), dict(LM.PAPER)),
    "maximize": ({}, lambda m: -mse(m, DATA), {"maximize": True}),
}


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.slow
def test_principal_columns_train_as_exact_steps_do(name, request):
    shape, loss, options = RUNS[name]
    exact, first = trained(deep_network(**shape), loss, max_iter=20, **options)
    request.getfixturevalue("principal")
    result, _ = trained(deep_network(**shape), loss, max_iter=40, **options)
    assert result.solver == "principal columns" != exact.solver
    assert abs(result.loss) <= 3 * abs(exact.loss) + 1e-12 < 0.1 * abs(first)
    assert result.x.abs().max() <= options.get("bounds", (0, torch.inf))[1]


@pytest.mark.parametrize("scale", [1e-90, 1e90])
def test_a_scale_beyond_float32_keeps_the_route(scale, principal):
    result, first = trained(deep_network(), lambda m: scale * mse(m, DATA), max_iter=25)
    assert (result.terms[0].route, result.solver) == ("rows", "principal columns")
    assert result.loss < 1e-2 * first


@pytest.mark.filterwarnings("ignore:the loss on the new points")  # 150 points are soon fitted
def test_new_batches_and_compiled_calls(principal, replayed):
    model, batch = deep_network(), [None]
    optimizer = LM(model.parameters(), max_iter=6, compile=True)
    for seed in range(8):
        batch[0] = samples(150, seed)
        optimizer.step(lambda: mse(model, batch[0]))
    assert mse(model, DATA) < 0.1 * mse(deep_network(), DATA)


def test_a_stored_run_goes_on_to_the_same_bits(principal):
    whole = trained(deep_network(), lambda m: mse(m, DATA), max_iter=14)[0]
    model, state = deep_network(), None
    for _ in range(2):
        optimizer = LM(model.parameters(), max_iter=7)
        if state is not None:
            optimizer.load_state_dict(torch.load(io.BytesIO(state.getvalue()), weights_only=True))
        optimizer.step(lambda: mse(model, DATA))
        torch.save(optimizer.state_dict(), state := io.BytesIO())
    assert optimizer.state["run"]["rule"]["block_size"] > 20
    assert torch.equal(weights(model), whole.x)


def test_a_study_runs_them_start_by_start():
    model, data = tanh_network(2, 50, 50, 1), samples(1500)
    study = no.multistart(model, 2, loss=functional.mse_loss, data=data, max_iter=3)
    nn.utils.vector_to_parameters(study.starts[1].clone(), model.parameters())
    solo, _ = trained(model, lambda m: mse(m, data), max_iter=3)
    assert (study.method, solo.solver) == ("LevenbergMarquardt", "principal columns")
    assert study.loss[1] == pytest.approx(solo.loss, rel=1e-3)


def linear_fit(decades, noise):
    generator = torch.Generator().manual_seed(0)
    a, mix, y = (
        torch.randn(*s, generator=generator, dtype=F64) for s in ((200, 90), (90, 90), (200,))
    )
    a = a * torch.logspace(0, -decades, 90, dtype=F64) @ mix
    y = a.sum(1) + noise * y
    best = torch.linalg.lstsq(a, y[:, None]).solution[:, 0]
    return lambda p: ((a * p).sum(1) - y).square().sum(), best


@pytest.mark.parametrize(("decades", "noise"), [(1, 0.0), (1, 0.1), (3, 0.1)])
def test_a_run_converges_at_the_minimum(decades, noise, principal):
    loss, best = linear_fit(decades, noise)
    result = no.minimize(loss, 0 * best, LM)
    assert (result.status, result.solver) == ("converged", "principal columns")
    assert (result.x - best).norm() < 1e-5 * best.norm()


def test_a_step_from_part_of_the_columns_does_not_give_converged(principal, monkeypatch):
    """With 20 fixed columns and nothing else, the step vanishes far from the minimum."""
    monkeypatch.setattr(solver.Deflated, "advise", lambda self, solver_state: None)
    monkeypatch.setattr(solver.Subspace, "extend", lambda self, z, image: (0 * z, 0 * image))
    loss, best = linear_fit(1, 0.1)
    result = no.minimize(loss, 0 * best, LM)
    assert result.solver == "principal columns"
    assert result.success == (result.loss < 1.001 * loss(best))


@pytest.mark.slow
def test_a_long_chain_is_solved_without_a_matrix():
    result = no.minimize(rosenbrock, torch.full((20000,), 1.5, dtype=F64), LM)
    assert (result.status, result.solver) == ("converged", "matrix-free")
    assert (result.x - 1).abs().max() < 1e-8


def test_a_stiff_chain_gets_more_conjugate_gradients_than_principal_columns_do():
    """With their 20 steps, the loss is still near 380."""
    wave = torch.linspace(0, 6, 3000, dtype=F64).sin()

    def loss(p):
        return (300 * p.diff()).square().sum() + (p.tanh() - wave / 2).square().sum()

    result = no.minimize(loss, 0 * wave, LM, max_iter=12)
    assert (result.solver, result.loss < 220) == ("matrix-free", True)


def test_products_that_autograd_gets_wrong_are_not_used(monkeypatch):
    class Twice(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            return 2 * x

        @staticmethod
        @once_differentiable
        def backward(ctx, g):
            return 2 * g

    monkeypatch.setattr(choice, "_affordable", lambda block, passes, length: not passes)
    loss = lambda p: (p.cumsum(0) + Twice.apply(p) - 1).square().sum()  # noqa: E731
    result = no.minimize(loss, torch.zeros(60, dtype=F64), LM)
    assert (result.success, result.loss < 1e-20) == (True, True)
    assert result.terms[0].route.endswith("over residuals")


@pytest.mark.slow
def test_max_size_limits_every_matrix():
    torch.manual_seed(0)
    model, data = tanh_network(2, 30, 30, 1), samples(600)
    with Largest() as largest:
        result, first = trained(model, lambda m: mse(m, data), max_size=260, max_iter=25)
    assert (result.solver, result.loss < 1e-2 * first) == ("principal columns", True)
    assert largest.values <= 260**2


def test_what_cannot_fit_is_refused_before_any_route_is_tried():
    model, data, passes = tanh_network(2, 30, 30, 1), samples(600), []

    def loss(model):
        outputs = model(data[0])
        outputs.register_hook(passes.append)
        return functional.mse_loss(outputs, data[1])

    with pytest.raises(ValueError, match=r"600 × 100 matrix.*max_size=200"):
        trained(model, loss, max_size=200)
    assert len(passes) == 1  # the closure's own


@pytest.mark.parametrize("calls", [0, 12])
def test_running_out_of_memory_is_reported_and_leaves_the_accepted_weights(calls, monkeypatch):
    made, plain = [], by_rows.gradients_at

    def failing(*arguments):
        made.append(1)
        return torch.empty(2**60, dtype=torch.uint8) if len(made) > calls else plain(*arguments)

    model = deep_network()
    optimizer = LM(model.parameters())
    with monkeypatch.context() as patch:
        patch.setattr(by_rows, "gradients_at", failing)
        with pytest.raises(torch.OutOfMemoryError, match=r"ran out of memory.*max_size"):
            optimizer.step(lambda: mse(model, DATA))
    steps = optimizer.state["run"]["counts"]["n_iter"]
    assert (steps > 0) == (calls > 0)
    same = trained(deep_network(), lambda m: mse(m, DATA), max_iter=steps)[0]
    assert torch.equal(weights(model), same.x)


def test_momentum_shortens_the_slow_phase_of_an_equation(principal, monkeypatch):
    def losses():
        for seed in range(3):
            torch.manual_seed(seed)
            problem = Helmholtz((12, 12))
            problem.draw(300)
            yield trained(problem, Helmholtz.loss, max_iter=30)[0].loss

    with_momentum = math.prod(losses())
    monkeypatch.setattr(model_module, "NETWORK", replace(model_module.NETWORK, momentum=0))
    assert with_momentum < 0.5 * math.prod(losses())


def test_a_network_of_radial_basis_functions_is_no_fit():
    x, y = samples(100)
    result, _ = trained(RBFNetwork(x, 20), lambda m: (m(x) - y[:, 0]).square().sum(), max_iter=1)
    assert result.solver == "normal matrix"
