"""``converged`` stands only if real evaluations fail to lower the loss."""

import math

import pytest
import torch
from support import bowl, closure_for, on_squares, rosenbrock, tensor, xor

import torch_newtonopt as no
from torch_newtonopt._batch.rows import quietly
from torch_newtonopt._least_squares.convergence import Convergence, RoundingLimits
from torch_newtonopt._loop.probes import Floor, lower_point
from torch_newtonopt._objectives.function import FunctionObjective

F64 = torch.float64


def probed(fn, x):
    objective = FunctionObjective(fn, x, 0.0, None)
    point = objective.point(x)
    with quietly(x):
        return *lower_point(objective, point, Floor.of(point, point.loss), True), objective


@pytest.mark.parametrize("centre", [0.0, 1e-9, 1.0, 1.7e9])
@pytest.mark.parametrize("width", [1e-3, 1.0])
@pytest.mark.parametrize("size", [1, 3, 60])
def test_a_fall_is_found_and_a_minimum_is_cleared(centre, width, size):
    def loss(x):
        return 1 + ((x - centre) / width).square().sum()

    x = torch.full((2, size), centre, dtype=F64)
    x[0, -1] += 0.1 * width
    lower, found, cleared, _ = probed(loss, x)
    assert found.flatten().tolist() == [True, False]
    assert lower.loss[0] < 1.003
    assert cleared[1] == math.inf


def test_noise_that_the_slopes_do_not_bear_out_is_no_fall():
    def loss(x):
        return 1 + (x - 1).square().sum() - 1e-10 * (x.detach() != 1 + 1e-9).sum()

    assert not probed(loss, tensor([1 + 1e-9] * 2))[1]


@pytest.mark.parametrize("size", [6, 60])
def test_a_norm_near_zero_is_left(size):
    torch.manual_seed(0)
    a = torch.randn(150, size, dtype=F64)
    b = a @ torch.randn(size, dtype=F64)

    def loss(w, weight):
        return (a @ w - b).square().mean() + weight * w[3:].norm()

    sparse = no.minimize(loss, torch.ones(size, dtype=F64), no.LevenbergMarquardt, args=90.0).x
    best = no.minimize(loss, torch.ones(size, dtype=F64), no.Broyden, args=0.01).loss
    result = no.minimize(loss, sparse, no.LevenbergMarquardt, args=0.01)
    assert result.success
    assert result.loss == pytest.approx(best)


@pytest.fixture
def credulous(monkeypatch):
    """A model that claims convergence wherever it is."""
    rule = "torch_newtonopt._methods.levenberg_marquardt_rule"
    monkeypatch.setattr(f"{rule}.judge", lambda *args: Convergence(True, True))
    monkeypatch.setattr(RoundingLimits, "excess", lambda self, step: 0 * step[:, :1])


@pytest.mark.usefixtures("credulous")
@pytest.mark.parametrize("chunk_size", [1, 3])
def test_a_refuted_run_goes_on_from_the_lower_point(chunk_size):
    starts, goal = tensor([0, 0], [1, 2], [5, -3]), tensor(1, 2)
    study = no.multistart(lambda x: (x - goal).square().sum() + 1, starts, chunk_size=chunk_size)
    assert study.success.all()
    assert (study.x - goal).abs().max() < 1e-6
    assert (study.n_iter > 0).tolist() == [True, False, True]


@pytest.mark.usefixtures("credulous")
def test_a_refutation_keeps_to_max_iter():
    result = no.minimize(rosenbrock, [-1.2, 1], max_iter=2, history=True)
    assert (result.status, result.n_iter, len(result.history)) == ("iteration limit", 2, 3)


@on_squares
def test_a_verdict_goes_on_across_steps_and_is_remembered(method):
    w = tensor(*range(6)).requires_grad_()
    optimizer = method([w], grad_tol=1e-9, max_iter=999)
    closure = closure_for(optimizer, lambda: (w + 0.1 * w.sin() - 1).square().sum() + 1)
    optimizer.step(closure)
    optimizer.param_groups[0].update(grad_tol=None, max_eval=3)
    for _ in range(12):
        before = closure.calls
        optimizer.step(closure)
        assert closure.calls - before <= 3
    assert optimizer.result.status == "converged"
    assert closure.calls - before == 1


def test_a_given_tolerance_is_the_whole_test():
    result = no.minimize(bowl, [1.001, 1.001], no.LBFGS, grad_tol=0.1)
    assert (result.status, result.n_eval) == ("converged", 1)


def test_another_librarys_optimizer_gets_the_verdict_too():
    def loss(x):
        return (x[0] - 1) ** 2 + 1 + 5e-9 * x[1]

    study = no.multistart(loss, tensor([0, 0]), torch.optim.SGD, lr=0.5, max_iter=9)
    assert study.status == ("iteration limit",)


def hill(p):
    dose = tensor(0, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30)
    return (p[0] / (1 + (dose / p[1]) ** p[2]) - 9 / (1 + (dose / 0.7) ** 0.7)).square().sum()


@pytest.mark.parametrize("method", [no.LevenbergMarquardt, no.Broyden, no.Shamanskii])
@pytest.mark.filterwarnings("ignore:the loss has no usable second.*it is NaN")
def test_a_nan_gradient_at_the_trials_is_named(method, tmp_path):
    result = no.minimize(hill, [8, 1, 1.2], method)
    study = no.multistart(hill, tensor(*[[8, 1, 1.2]] * 6), method)
    study.save(tmp_path / "s.pt")
    for message in (
        result.message,
        study[2:][0].message,
        no.Study.load(tmp_path / "s.pt").message[0],
    ):
        assert "gradient is NaN or infinite at trials" in message


def test_the_loss_and_the_gradient_are_told_apart():
    study = no.multistart(lambda x: x.sqrt().sum(), tensor([0], [-1]), no.LBFGS)
    assert study.message[0].startswith("The loss is finite, but its gradient is NaN")
    assert study.message[1].startswith("The loss is NaN")


def test_a_creep_of_saturated_units_refutes_nothing():
    """A third of these starts end on plateaus, where the loss can fall by 1e-11 of itself."""
    options = {"init": (-1, 1), "shape": 9, "target_loss": 0.04}
    judged, trusted = (
        no.multistart(xor, 60, no.LBFGS, grad_tol=tol, **options) for tol in (None, 1e-9)
    )
    assert judged.stop_reasons()["converged"] >= 15
    assert judged.n_eval.sum() < 1.5 * trusted.n_eval.sum()
