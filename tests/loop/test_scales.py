"""Every method on parameters and losses far from unit size, and with a small ``lr``."""

import pytest
import torch
from support import closure_for, every_method, rosenbrock, tensor

import torch_newtonopt as no
from torch_newtonopt._batch.rows import quietly
from torch_newtonopt._loop.driver import Driver
from torch_newtonopt._loop.method import State
from torch_newtonopt._objectives.function import FunctionObjective
from torch_newtonopt._optim.optimizer import configure

F32, F64 = torch.float32, torch.float64
GRADIENT = [no.SteepestDescent, no.SDAS, no.GDAM]


def parabola(x):
    return (x - 1).square().sum()


def test_broyden_recovers_from_an_indefinite_matrix():
    def loss(x):
        return (1000 * x[0] - 1.3) ** 2 + (x[1] - 2) ** 2

    result = no.minimize(loss, torch.zeros(2), no.Broyden, max_iter=40)
    assert result.x.tolist() == pytest.approx([1.3e-3, 2], rel=1e-4)


@pytest.mark.parametrize("method", [no.Broyden, no.BFGS, no.DFP, no.Shamanskii])
@pytest.mark.parametrize("starts", [1, 3])
def test_a_matrix_that_points_uphill_is_forgotten(method, starts):
    x = tensor([-1.2, 1], [2, 3], [0, -1])[:starts]
    settings, _ = configure(method, x[0], {"max_iter": 1})
    objective = FunctionObjective(rosenbrock, x, 0.0, None)
    state = State.at(objective.point(x), settings)
    if method is no.Shamanskii:
        state.rule.k = 1.0  # no Hessian is due
    state.rule.matrix, state.rule.size = -torch.eye(2, dtype=F64).repeat(starts, 1, 1), 1.0
    settings, _ = configure(method, x[0], {"max_iter": 150})
    with quietly(x):
        assert (Driver(settings, objective).run(state).point.x - 1).abs().max() < 1e-5


@every_method
@pytest.mark.slow
def test_float32_quadratics_over_scales(method):
    generator = torch.Generator().manual_seed(0)
    # The gradient methods need about as many steps as the condition number.
    spread = 1 if method in GRADIENT else 3
    for _ in range(20):
        u = torch.rand(8, generator=generator)
        unit, factor = 10 ** (16 * u[0] - 6), 10 ** (16 * u[1] - 8)
        slopes, centre = 10 ** (spread * u[2:5]) / unit, 1 + u[5:]

        def loss(x, slopes=slopes, centre=centre, factor=factor):
            return factor * (slopes * x - centre).square().sum()

        result = no.minimize(loss, torch.zeros(3), method, grad_tol=0)
        assert (slopes * result.x - centre).abs().max() < 1e-3, (unit, factor, slopes, result)


@every_method
@pytest.mark.parametrize(("dtype", "unit"), [(F32, 1e8), (F64, 1e10), (F64, 1e20)])
def test_a_first_step_below_rounding_grows(method, dtype, unit):
    def loss(x):
        return (x / unit - 2).square().sum()

    starts = unit * torch.tensor([[1], [0], [-3]], dtype=dtype)
    study = no.multistart(loss, starts, method, max_iter=100)
    assert study.success.all()
    assert (study.x / unit - 2).abs().max() < 1e-4
    for i, start in enumerate(starts):
        w = start.clone().requires_grad_()
        optimizer = method([w], max_iter=100)
        optimizer.step(closure_for(optimizer, lambda w=w: loss(w)))
        assert optimizer.result.status == "converged"
        assert w.item() == pytest.approx(2 * unit, rel=1e-4)
        assert dtype is F32 or optimizer.result.n_loss == study[i].n_loss


@every_method
@pytest.mark.parametrize("search", ["armijo", "two_sided", "goldstein", "strong_wolfe"])
def test_a_step_grows_that_only_the_point_rounds_away(method, search):
    x0 = torch.tensor([2.0**27])
    options = {"line_search": search, "lr": 1e-4}
    result = no.minimize(lambda x: (x - 2**27 - 1024).square().sum(), x0, method, **options)
    assert abs(result.x.item() - 2**27 - 1024) <= 16


@every_method
@pytest.mark.parametrize(("lr", "dtype"), [(0.1, F64), (0.01, F32), (0.001, F64), (1e-40, F32)])
def test_a_small_lr_reaches_the_minimum(method, lr, dtype):
    starts = torch.tensor([[0], [3], [-20]], dtype=dtype)
    study = no.multistart(parabola, starts, method, lr=lr, max_iter=50)
    assert (study.x - 1).abs().max() < 1e-5
    assert no.minimize(parabola, starts[0], method, lr=lr, max_iter=50).status == "converged"


@every_method
def test_lr_scales_the_first_trial(method):
    def first_trial(lr):
        seen = []
        no.minimize(
            lambda x: seen.append(x.item()) or parabola(x), [0.0], method, lr=lr, max_iter=1
        )
        return next(x for x in seen if abs(x) > 1e-6)  # past the check of the curvature

    assert first_trial(0.01) == pytest.approx(0.01 * first_trial(1.0))


@every_method
def test_without_a_search_steps_stay_fixed(method):
    result = no.minimize(parabola, [0.0], method, lr=1e-3, line_search=None, max_iter=10)
    assert result.n_loss == 11
    assert 0 < result.x.item() < 0.03


def test_steepest_descent_backtracks_from_lr():
    options = {**no.SteepestDescent.PAPER, "lr": 0.01, "max_iter": 10}
    result = no.minimize(parabola, [0.0], no.SteepestDescent, **options)
    assert result.x.item() == pytest.approx(1 - 0.98**10)


@every_method
def test_a_step_grows_by_a_hundred_digits(method):
    result = no.minimize(lambda x: parabola(x / 2e100), [1e100], method, target_loss=1e-6)
    assert result.status == "target reached"
