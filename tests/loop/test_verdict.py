"""``converged`` stands only if Newton steps, tested by real evaluations, end at the point."""

import numpy as np
import pytest
import torch
from support import bowl, closure_for, every_method, on_squares, rosenbrock, tensor, xor

import torch_newtonopt as no
from torch_newtonopt._batch.rows import quietly
from torch_newtonopt._least_squares.convergence import Convergence, RoundingLimits
from torch_newtonopt._loop.polishing import Origin, polish
from torch_newtonopt._objectives.function import FunctionObjective
from torch_newtonopt._result import CODES, Status

F64 = torch.float64
NEWTON_LIKE = [no.Shamanskii, no.RegularizedNewton, no.Broyden, no.TruncatedNewton, no.LBFGS]
newton_like = pytest.mark.parametrize("method", NEWTON_LIKE)


class OnceDifferentiableSquare(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x):
        return x * x

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx, grad):
        if torch.is_grad_enabled():
            raise RuntimeError("no second derivative")
        return 2 * grad * ctx.saved_tensors[0]


@pytest.mark.parametrize("centre", [0.0, 1e-9, 1.0, 1.7e9])
@pytest.mark.parametrize("width", [1e-3, 1.0])
@pytest.mark.parametrize("size", [1, 3, 60])
@pytest.mark.parametrize("square", [torch.square, OnceDifferentiableSquare.apply])
def test_polishing_finds_the_minimum_or_stays_at_it(centre, width, size, square):
    x = torch.full((2, size), centre, dtype=F64)
    x[0, -1] += 0.1 * width
    objective = FunctionObjective(lambda x: 1 + square((x - centre) / width).sum(), x, 0.0, None)
    point = objective.point(x)
    with quietly(x):
        end = polish(objective, point, Origin(x + width, point.loss + size))
    assert np.all(end.status == CODES[Status.CONVERGED])
    assert (end.point.x - centre).abs().max() < 1e-6 * width
    assert torch.equal(end.point.x[1], x[1])


@newton_like
@pytest.mark.parametrize(
    ("amplitude", "dtype"),
    [(2e-6, F64), (2e-12, F64), (2e-3, torch.float32), (2e-8, torch.float32)],
)
def test_a_faint_decay_has_its_rate_or_is_no_success(method, amplitude, dtype):
    t = torch.linspace(0, 3, 30, dtype=dtype)
    y = amplitude * ((-1.3 * t).exp() + 0.002 * (37 * t).sin())
    start = torch.ones(2, dtype=dtype)
    result = no.minimize(lambda p: (p[0] * (-p[1] * t).exp() - y).square().sum(), start, method)
    assert result.success == (abs(result.x[1] - 1.3) < 0.01)
    assert result.success or amplitude < 1e-6


@newton_like
def test_a_line_over_picoseconds(method):
    t = torch.linspace(0, 1e-12, 30, dtype=F64)
    result = no.minimize(lambda p: (p[0] + p[1] * t - 1 - 2e11 * t).square().sum(), [1, 1], method)
    assert result.success
    assert result.x.tolist() == pytest.approx([1, 2e11])


@newton_like
def test_an_exact_answer_is_no_stall(method):
    t = torch.linspace(1, 1001, 30, dtype=F64)
    result = no.minimize(lambda p: (p[0] * t ** p[1] - t**1.5 / 2).square().sum(), [1, 4], method)
    assert result.success
    assert result.x.tolist() == pytest.approx([0.5, 1.5], rel=1e-12)


@every_method
@pytest.mark.parametrize("size", [2, 80])
def test_a_saddle_is_left(method, size):
    def loss(x):
        return (x[1:] - 1).square().sum() + (x[0] ** 2 - 1) ** 2

    result = no.minimize(loss, torch.zeros(size, dtype=F64), method)
    assert result.success
    assert result.loss < 1e-15


@newton_like
def test_a_plateau_is_no_minimum_but_a_flat_or_unused_parameter_is_harmless(method):
    assert no.minimize(lambda x: (1 + (-x).exp()).sum(), [0.0], method).status == "stalled"
    assert no.minimize(lambda x: 1 + x[0] ** 8 + 0 * x[1], [1.3, 2], method).success


@pytest.mark.parametrize("method", [no.Broyden, no.Shamanskii, no.LBFGS])
def test_an_offset_that_the_loss_removes_spoils_no_close_fit(method):
    torch.manual_seed(0)
    t = torch.linspace(0, 3, 30, dtype=F64)
    readings = 2 * (-t).exp() + 0.01 * torch.randn(30, dtype=F64)

    def loss(p):
        residuals = p[0] * (-p[1] * t).exp() + p[2] - readings
        return (residuals - residuals.mean()).square().sum()

    study = no.multistart(loss, 0.5 + torch.rand(20, 3, dtype=F64), method)
    assert study.success.all()
    torch.testing.assert_close(study.loss, study.loss.min().expand(20), rtol=1e-9, atol=0)


def peak_misfit(p):
    t = torch.linspace(0, 1, 60, dtype=F64)
    readings = (-(((t - 0.5) / 0.15) ** 2)).exp() + 0.2
    return (p[0] * (-(((t - p[1]) / p[2]) ** 2)).exp() + p[3] - readings).square().sum()


@pytest.mark.parametrize("method", [no.LevenbergMarquardt, no.Broyden, no.TruncatedNewton])
def test_a_peak_that_has_left_the_data_is_no_success(method):
    torch.manual_seed(0)
    starts = tensor(0, -0.2, 0.1, 0) + tensor(2, 1.4, 0.2, 1) * torch.rand(100, 4, dtype=F64)
    study = no.multistart(peak_misfit, starts, method, max_iter=100)
    constant = no.minimize(lambda c: peak_misfit(torch.cat((tensor(0, 0, 1), c))), [0.0]).loss
    left = (study.loss - constant).abs() < 1e-7 * constant
    assert left.sum() >= 10
    assert not study.success[left].any()
    assert study.success[study.loss < 1e-20].all()


@pytest.mark.parametrize("method", [no.LevenbergMarquardt, *NEWTON_LIKE])
def test_a_step_that_begins_outside_the_data_is_no_success(method):
    t = torch.linspace(0.02, 1, 50, dtype=F64)

    def curve(p):
        return p[0] * ((t - p[1]) / p[2]).sigmoid() + p[3]

    readings = curve(tensor(1, 0.5, 0.05, 0.2))
    result = no.minimize(lambda p: (curve(p) - readings).square().sum(), [0.3, 2, 0.01, 2], method)
    assert result.success == (result.loss < 1e-20)


@pytest.mark.parametrize("method", [no.Broyden, no.LBFGS])
def test_a_loss_that_vanishes_at_infinity_converges(method):
    torch.manual_seed(0)
    x = torch.randn(40, 3, dtype=F64)
    labels = (x[:, 0] > 0).long()
    start = torch.zeros(3, 2, dtype=F64)
    result = no.minimize(lambda w: torch.nn.functional.cross_entropy(x @ w, labels), start, method)
    assert result.success
    assert result.n_iter < 100


@pytest.mark.parametrize("method", [no.Broyden, no.LBFGS, no.SDAS, no.ConjugateGradient])
def test_a_weight_whose_gradient_is_masked_stays(method):
    w = tensor(0, 0, 0).requires_grad_()
    w.register_hook(lambda grad: grad * tensor(1, 1, 0))
    optimizer = method([w], max_iter=500)
    optimizer.step(closure_for(optimizer, lambda: bowl(w) + w.sum() ** 2))
    assert optimizer.result.success
    assert w[2] == 0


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


def test_a_creep_of_saturated_units_is_no_reason_to_go_on():
    """A third of these starts end on plateaus, where the loss can fall by 1e-11 of itself."""
    options = {"init": (-1, 1), "shape": 9, "target_loss": 0.04}
    judged, trusted = (
        no.multistart(xor, 60, no.LBFGS, grad_tol=tol, **options) for tol in (None, 1e-9)
    )
    assert judged.stop_reasons()["stalled"] >= 15
    assert judged.n_eval.sum() < 1.5 * trusted.n_eval.sum()


@pytest.mark.parametrize("tolerance", [1e-9, 1e-1])
def test_another_librarys_stall_is_a_success_only_at_the_minimum(tolerance):
    options = {"init": (-2, 2), "shape": 2, "line_search_fn": "strong_wolfe"}
    study = no.multistart(rosenbrock, 6, torch.optim.LBFGS, tolerance_change=tolerance, **options)
    assert study.success.tolist() == (study.loss < 1e-7).tolist()
    assert study.success.all() == (tolerance == 1e-9)
