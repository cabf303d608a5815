"""``bounds=``: the right minimum, with no call outside the box."""

import io
import math
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize
import torch
from support import (
    NEWTON,
    bowl,
    closure_for,
    counts,
    every_method,
    mse,
    network,
    newton_methods,
    on_squares,
    rosenbrock,
    samples,
    tensor,
    weights,
)

import torch_newtonopt as no
from experiments.benchmarks import bounded, boxes
from torch_newtonopt._loop.searches import SEARCHES

INF = math.inf


def guarded(fn, low, high):
    def call(x):
        assert ((x >= low) & (x <= high)).all()
        return fn(x)

    return call


def least_squares_problem(seed):
    """Residuals that are linear, with open, closed and fixed variables, and SciPy's solution."""
    random = np.random.default_rng(seed)
    matrix, readings = random.normal(size=(12, 7)), 3 * random.normal(size=12)
    low, high = -random.random(7), random.random(7)
    low[0], high[1], low[2] = -INF, INF, high[2] - 1e-13
    solution = scipy.optimize.lsq_linear(matrix, readings, (low, high), "bvls", 1e-14).x
    low[2] = high[2]
    a, b, *rest = map(torch.from_numpy, (matrix, readings, low, high, solution))
    return lambda x: (a @ x - b).square().sum(), *rest


@on_squares
@pytest.mark.parametrize("seed", range(4))
def test_every_method_finds_the_minimum_from_outside_the_box(method, seed):
    fn, low, high, solution = least_squares_problem(seed)
    start = 2 * torch.arange(7.0).double().add(seed).cos()
    result = no.minimize(guarded(fn, low, high), start, method, bounds=(low, high))
    assert result.status == "converged"
    torch.testing.assert_close(result.x, solution, atol=1e-7, rtol=0)
    resting = ((solution - low).abs() < 1e-12) | ((solution - high).abs() < 1e-12)
    assert ((result.x == low) | (result.x == high)).equal(resting)


@pytest.mark.parametrize("search", SEARCHES)
@pytest.mark.parametrize("method", [no.LBFGS, no.Shamanskii, no.SDAS])
def test_every_search(method, search):
    fn, low, high, solution = least_squares_problem(5)
    options = {"bounds": (low, high), "line_search": search}
    result = no.minimize(guarded(fn, low, high), torch.zeros(7).double(), method, **options)
    if search != "vogl":  # it takes every rise of 4%, and so never settles above a loss of zero
        torch.testing.assert_close(result.x, solution, atol=1e-7, rtol=0)


@every_method
def test_the_papers_settings_take_bounds(method):
    options = {**method.PAPER, "bounds": (tensor(-1, 2, -9), tensor(0.5, 3, 9)), "max_iter": 300}
    result = no.minimize(guarded(bowl, *options["bounds"]), [0, 3, 0], method, **options)
    assert result.x.tolist() == pytest.approx([0.5, 2, 1], abs=1e-4)


@on_squares
def test_a_variable_leaves_its_bound_again(method):
    def loss(x):  # at first x₀ is pressed against zero
        return (x[0] - x[1] + 3) ** 2 + (x[1] - 5) ** 2

    result = no.minimize(loss, [0, 0], method, bounds=(0, None))
    assert result.x.tolist() == pytest.approx([2, 5], abs=1e-6)


@on_squares
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_corner_a_fixed_point_and_an_infinite_slope(method, dtype):
    def loss(x):
        return (x[0] + 1) ** 2 + (x[1] - 9) ** 2 + x[0].sqrt()

    start = torch.tensor([0.7, 0.2], dtype=dtype)
    result = no.minimize(loss, start, method, bounds=(0, 1))
    assert (result.x.tolist(), result.grad_norm, result.status) == ([0, 1], 0, "converged")
    result = no.minimize(loss, start, method, bounds=(0.5, 0.5))
    assert (result.x.tolist(), result.n_iter, result.status) == ([0.5, 0.5], 0, "converged")


@pytest.mark.parametrize("method", [*NEWTON, no.LevenbergMarquardt])
def test_newton_steps_keep_their_speed_on_the_free_variables(method):
    high = torch.full((6,), INF).double().index_fill(0, torch.tensor(2), 0.7)
    best = no.minimize(rosenbrock, [0.5] * 6, no.Broyden, bounds=(None, high), grad_tol=1e-11).x
    near = (best + 1e-4).minimum(high)
    result = no.minimize(rosenbrock, near, method, bounds=(None, high), grad_tol=1e-8)
    assert result.success
    assert result.n_iter <= (9 if method in (no.TruncatedNewton, no.LevenbergMarquardt) else 4)


class Once(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, grad):
        return grad


@newton_methods
def test_differences_stay_inside_even_a_narrow_box(method):
    fn, low, high, solution = least_squares_problem(1)
    high[3] = solution[3] + 1e-10
    low[3] = solution[3] - 1e-10
    loss = guarded(lambda x: fn(Once.apply(x)), low, high)
    with pytest.warns(UserWarning, match="differences"):
        result = no.minimize(loss, torch.full((7,), -9.0).double(), method, bounds=(low, high))
    torch.testing.assert_close(result.x, solution, atol=1e-7, rtol=0)


@pytest.mark.parametrize("name", boxes.hock_schittkowski())
def test_hock_schittkowski(name):
    problem = boxes.hock_schittkowski()[name]
    least = min(loss for _, loss in bounded.logged(problem, bounded.l_bfgs_b))
    bounds = problem.low, problem.high
    for method in (*bounded.METHODS, *[no.LevenbergMarquardt] * bool(problem.residuals)):
        result = no.minimize(guarded(problem.fn, *bounds), problem.start, method, bounds=bounds)
        assert result.loss <= least + 1e-8 * (1 + abs(least))


@pytest.mark.parametrize("seed", range(100, 104))
def test_a_fit_matches_least_squares(seed):
    problem = boxes.bounded_fit("noisy", seed)
    bounds = problem.low, problem.high
    result = no.minimize(guarded(problem.fn, *bounds), problem.start, bounds=bounds)
    assert (result.method, result.status) == ("LevenbergMarquardt", "converged")
    assert result.loss == pytest.approx(bounded.least_squares(problem), rel=1e-9)


@on_squares
def test_a_batch_follows_the_solo_paths(method):
    options = {"bounds": (tensor(-1.5, 0.3, -INF), tensor(0.8, 2, 0.2)), "max_iter": 10}
    study = no.multistart(rosenbrock, 9, method, init=(-2, 2), shape=3, **options)
    assert (study.starts[:, 2] > 0.2).any()
    for row, start in enumerate(study.starts):
        solo = no.minimize(rosenbrock, start, method, **options)
        torch.testing.assert_close(study.x[row], solo.x, rtol=1e-6, atol=1e-6)
        assert study[row].n_iter == solo.n_iter or solo.success


@on_squares
def test_infinite_bounds_change_nothing(method):
    plain, boxed = (
        no.minimize(rosenbrock, [-1.2, 1], method, max_iter=9, bounds=bounds)
        for bounds in (None, (-INF, None))
    )
    assert (plain.x.tolist(), counts(plain)) == (boxed.x.tolist(), counts(boxed))


def bounded_training(method, **options):
    model, data = network(), samples()
    groups = [{"params": model[0].parameters(), "bounds": (0, 0.4)}, {"params": model[2].bias}]
    groups.append({"params": model[2].weight, "bounds": (None, tensor(0.1, 0.2, 0.3, INF))})
    optimizer = method(groups, **options)

    def loss():
        assert all(((p >= 0) & (p <= 0.4)).all() for p in model[0].parameters())
        assert (model[2].weight <= tensor(0.1, 0.2, 0.3, INF)).all()
        return mse(model, data)

    return model, optimizer, closure_for(optimizer, loss)


@on_squares
def test_groups_differ_and_a_checkpoint_keeps_the_bounds(method):
    model, optimizer, closure = bounded_training(method, max_iter=4)
    optimizer.step(closure)
    grads = [p.grad for p in model.parameters()]
    closure()
    torch.testing.assert_close(grads, [p.grad for p in model.parameters()])
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    twin, resumed, its_closure = bounded_training(method)
    resumed.param_groups[0]["bounds"] = None
    twin.load_state_dict(model.state_dict())
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    optimizer.step(closure)
    resumed.step(its_closure)
    assert torch.equal(weights(twin), weights(model))


@pytest.mark.parametrize("method", [no.LBFGS, no.Shamanskii, no.LevenbergMarquardt])
def test_with_compiled_code(method, replayed):
    ends = []
    for flag in (False, True):
        model, optimizer, closure = bounded_training(method, max_iter=8, compile=flag)
        optimizer.step(closure)
        ends.append(weights(model))
    torch.testing.assert_close(*ends)
    assert replayed


@on_squares
def test_bounds_that_move_between_steps(method):
    w, high = tensor(0, 0).requires_grad_(), tensor(0.5, 0.5)
    optimizer = method([w], bounds=(None, high), max_iter=200)
    for value in (0.5, 0.2, 2):
        high[0] = value
        optimizer.step(lambda: (w - 1).square().sum())
        assert w.tolist() == pytest.approx([min(value, 1), 0.5])


def test_a_modules_study_and_its_checkpoint(tmp_path):
    def loss(model):
        assert (model[0].weight >= 0).all() or model[0].weight.isnan().any()
        return mse(model, samples())

    options = {"loss": loss, "max_iter": 3, "checkpoint": tmp_path / "study.pt"}
    with pytest.warns(UserWarning, match="one by one"):
        study = no.multistart(network(), 3, no.LBFGS, bounds={"0.weight": (0, None)}, **options)
    assert study.x[:, :8].min() == 0 > study.x[:, 8:].min()
    with pytest.raises(ValueError, match="differs in bounds"):
        no.multistart(network(), 3, no.LBFGS, bounds={"0.weight": (0, 9)}, **options)


@pytest.mark.parametrize(
    ("bounds", "text"),
    [
        ((1, 0), "low=1 and high=0 at entry 0"),
        ((tensor(0, 2), 1), "low=2 and high=1 at entry 1"),
        ((math.nan, 1), "no NaN"),
        ((INF, None), "finite value"),
        ((tensor(0, 0, 0), 1), r"shape \(3,\), which does not broadcast to the shape \(2,\)"),
        ((torch.zeros(4, 2), 1), "does not broadcast"),
        ([(0, 1), (2, 3)], "pair for each of two variables.*torch.tensor"),
        (((0, 1), (0, None)), "pair for each of two variables"),
        ([np.array([0, 1]), np.array([2, 3])], "pair for each of two variables"),
        ([(0, 1)], "SciPy's pair"),
        ([(0, 1)] * 3, "SciPy's pair"),
        (np.array([[0, 1], [2, 3]]), "SciPy's pair"),
        (("0", 1), "each side is a number"),
        ((False, 1j), "each side is a number"),
        (3, "each side is a number"),
    ],
)
def test_bad_bounds_are_refused_by_name(bounds, text):
    params = [torch.zeros(2, requires_grad=True) for _ in range(2)]
    with pytest.raises(ValueError, match=rf"(?s)parameter group 1 \('head'\) has.*{text}"):
        no.LBFGS([{"params": params[0]}, {"params": params[1], "bounds": bounds, "name": "head"}])
    with pytest.raises(ValueError, match=f"(?s)the start has.*{text}"):
        no.minimize(bowl, [0, 0], bounds=bounds)


def test_complex_parameters_take_no_bounds():
    z, w = torch.ones(1, dtype=torch.complex128, requires_grad=True), tensor(3).requires_grad_()
    with pytest.raises(ValueError, match="group 0 has bounds and a complex parameter"):
        no.LBFGS([z], bounds=(0, 1))
    optimizer = no.LBFGS([{"params": z, "bounds": None}, {"params": w}], bounds=(2, 4))
    optimizer.step(lambda: (z + 1j).abs().square().sum() + w.square().sum())
    assert (z.item(), w.item()) == pytest.approx((-1j, 2), abs=1e-7)


@pytest.mark.parametrize(
    "bounds",
    [
        scipy.optimize.Bounds([2, -1, -INF], [3, 0, INF]),
        ([2, -1, -INF], [3, 0, INF]),
        (np.array([2, -1, -9]), tensor(3, 0, 9).requires_grad_()),
        SimpleNamespace(lb=np.array([2, -1, -9]), ub=np.array([3, 0, 9])),
    ],
)
def test_other_spellings(bounds):
    assert no.minimize(bowl, [0, 0, 0], bounds=bounds).x.tolist() == pytest.approx([2, 0, 1])
