"""``constraints=`` in ``minimize`` and ``multistart``."""

import math

import pytest
import torch
from matplotlib import pyplot
from torch.testing import assert_close

import torch_newtonopt as no
from experiments.common.hock_schittkowski import PROBLEMS

DISC = no.Constraint(lambda x, *data: x.square().sum(), high=1)


def distance(x, a=2.0):
    return (x - a).square().sum()


@pytest.mark.parametrize("number", PROBLEMS)
def test_hock_and_schittkowskis_problems(number):
    problem = PROBLEMS[number]
    constraints = problem.constraints()
    result = no.minimize(problem.loss, problem.x0, constraints=constraints, bounds=problem.bounds)
    assert result.success
    assert problem.is_solved_at(result.x)
    assert result.loss == pytest.approx(float(problem.loss(result.x)))
    assert result.violation == pytest.approx(problem.violation(result.x), abs=1e-15)


@pytest.mark.parametrize(("of_loss", "of_g"), [(1e-9, 1e9), (1e9, 1e-9), (1e-9, 1e-9)])
@pytest.mark.parametrize("number", [14, 71])
def test_units_do_not_matter(number, of_loss, of_g):
    problem = PROBLEMS[number]
    plain, scaled = (
        no.minimize(
            lambda x, unit=unit: unit * problem.loss(x),
            problem.x0,
            constraints=problem.constraints(other),
            bounds=problem.bounds,
        )
        for unit, other in ((1, 1), (of_loss, of_g))
    )
    assert scaled.success
    assert_close(scaled.x, plain.x)
    for ours, true in zip(scaled.multipliers, plain.multipliers, strict=True):
        assert_close(ours * of_g / of_loss, true, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("method", [None, no.LBFGS, no.Broyden, no.TruncatedNewton])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_each_entry_has_its_own_kind_of_limit_and_its_multiplier(method, dtype):
    a = torch.tensor([[3, -3], [0.5, 7]], dtype=dtype)
    limits = no.Constraint(lambda x, a: x, [[-1, -1], [-math.inf, 2]], [[1, math.inf], [1, 2]])
    result = no.minimize(distance, torch.zeros_like(a), method, args=a, constraints=[limits])
    assert result.success
    assert result.method == (method or no.LevenbergMarquardt).__name__
    assert_close(result.x, a.new_tensor([[1, -1], [0.5, 2]]), rtol=1e-4, atol=1e-4)
    assert_close(result.multipliers[0], a.new_tensor([[4, -4], [0, 10]]), rtol=1e-3, atol=0)


def test_a_dict_with_maximize_and_weight_decay():
    line = no.Constraint(lambda p: p["u"] + p["v"], 2, 2)
    options = {"constraints": line, "maximize": True, "weight_decay": 1.0}
    result = no.minimize(lambda p: p["u"] * p["v"], {"u": 5, "v": 0}, **options)
    assert result.success
    assert [result.x["u"].item(), result.loss] == pytest.approx([1, 0], abs=1e-8)


def test_a_start_where_the_constraint_has_no_slope():
    sphere = no.Constraint(DISC.g, 1, 1)
    result = no.minimize(lambda x: x[0] ** 2 + 3 * x[1] ** 2, [0, 0], constraints=[sphere])
    assert (result.status, result.loss) == ("converged", pytest.approx(1))


@pytest.mark.parametrize("loss", [distance, torch.sum])
@pytest.mark.parametrize(
    "options",
    [
        {"constraints": [DISC, no.Constraint(torch.sum, low=3)]},
        {"constraints": [DISC], "bounds": (1, None)},
        {"constraints": [no.Constraint(DISC.g, -1, -1)]},
        {"constraints": [no.Constraint(torch.sum, 1, 1), no.Constraint(torch.sum, 1.0001, 2)]},
    ],
)
def test_an_infeasible_problem_ends_soon_and_says_so(loss, options):
    result = no.minimize(loss, [3, 1], **options)
    assert (result.status, result.success) == ("infeasible", False)
    assert result.violation > 1e-5
    assert result.n_iter < 400


@pytest.mark.parametrize("answer", [[0, 1], [0.25, 0.75], [1, 0, 0]])
def test_an_exact_fit_that_meets_its_constraint_converges(answer):
    a, total = torch.tensor(answer).double(), no.Constraint(lambda x, a: x.sum(), 1, 1)
    result = no.minimize(distance, 0 * a, args=a, constraints=[total])
    study = no.multistart(distance, 0 * a.expand(2, -1), each=a.expand(2, -1), constraints=[total])
    for end in (result, study[0]):
        assert (end.status, end.x.tolist()) == ("converged", pytest.approx(answer))


def test_a_loss_without_a_minimum_is_no_success():
    line = no.Constraint(lambda x: x[0] - x[1], 0, 0)
    assert not no.minimize(torch.sum, [1, 2], constraints=[line], max_iter=30).success


def test_no_call_is_outside_the_bounds():
    def g(x):
        assert (x >= 0).all()
        return x.sum()

    constraints = [no.Constraint(g, 1, 1)]
    a = torch.tensor([2, -1, 1.5]).double()
    result = no.minimize(lambda x: distance(x, a), 0 * a, constraints=constraints, bounds=(0, None))
    assert result.x.tolist() == pytest.approx([0.75, 0, 0.25])


def test_the_limits_are_for_all_rounds_together():
    calls = []

    def loss(x):
        calls.append(None)
        return x.sum()

    result = no.minimize(loss, [3, 1], constraints=[DISC], max_eval=60)
    assert result.status == "evaluation limit"
    assert len(calls) == result.n_eval <= 60
    result = no.minimize(loss, [3, 1], constraints=[DISC], max_iter=15)
    assert (result.status, result.n_iter) == ("iteration limit", 15)
    assert no.minimize(loss, [3, 1], constraints=[DISC], max_time=0).status == "time limit"


def test_the_callback_and_the_history_see_the_users_loss():
    def stop(result):
        raise StopIteration

    result = no.minimize(distance, [3, 1], constraints=[DISC], callback=stop, history=True)
    assert result.status == "stopped"
    assert [r.loss for r in result.history] == pytest.approx([2, float(distance(result.x))])
    assert result.history[0].violation == 9


def test_a_study_has_each_starts_own_end(tmp_path):
    levels = torch.tensor([1, 100, -1, math.nan, 4]).double()
    ball = no.Constraint(lambda x, level: x.square().sum() - level, high=0)
    starts = levels.new_ones(5, 2)
    study = no.multistart(lambda x, _: distance(x), starts, each=levels, constraints=[ball])
    assert study.status == ("converged", "converged", "infeasible", "non-finite", "converged")
    assert study.x[study.success, 0].tolist() == pytest.approx([0.5**0.5, 2, 2**0.5])
    assert study.violation[2].item() == pytest.approx(1)
    study.save(tmp_path / "study.pt")
    part = no.Study.load(tmp_path / "study.pt")[[2, 4]]
    assert part.best.multipliers[0].item() == pytest.approx(2**0.5 - 1)
    study.to_csv(tmp_path / "study.csv")
    assert "violation" in (tmp_path / "study.csv").read_text(encoding="utf-8-sig")


def test_the_best_start_is_feasible_and_each_keeps_its_bounds():
    low = torch.tensor([[-5, -5], [2, 2], [0.8, -5]]).double()
    study = no.multistart(distance, low, constraints=[DISC], bounds=(low, None))
    assert study.status == ("converged", "infeasible", "converged")
    assert study.x[2].tolist() == pytest.approx([0.8, 0.6])
    assert study.best.x.tolist() == pytest.approx([0.5**0.5] * 2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: {"constraints": [{"type": "eq"}]}, "holds a dict"),
        (lambda: {"constraints": [no.Constraint(torch.sum)]}, "needs low, high or both"),
        (lambda: {"constraints": [no.Constraint(torch.sum, 2, 1)]}, "no value lies between"),
        (lambda: {"constraints": [no.Constraint(torch.sum, math.nan)]}, "without NaN"),
        (lambda: {"constraints": [no.Constraint(torch.sin, [0, 0, 0])]}, "does not broadcast"),
        (
            lambda: {"constraints": [DISC, no.Constraint(list, 0)]},
            r"constraints\[1\] returned list",
        ),
        (lambda: {"constraints": [no.Constraint(lambda x: x > 0, 0)]}, "real values"),
        (lambda: {"constraints": [no.Constraint(torch.detach, 0)]}, "has no gradient"),
        (lambda: {"constraints": [DISC], "target_loss": 0}, "target_loss cannot be combined"),
        (lambda: {"constraints": [DISC], "balance": True}, "balance cannot be combined"),
        (lambda: {"constraints": [DISC], "max_eval": 5}, "too few"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        no.minimize(distance, [1, 1], **make())


def test_one_bar_and_the_plot_show_the_users_loss_and_the_violation(capsys):
    result = no.minimize(distance, [3, 1], constraints=[DISC], progress=True, history=True)
    last = capsys.readouterr().err.split("\r")[-1]
    assert all(text in last for text in (f" {result.n_iter}/1000", "loss=3.34", "violation="))
    figure = result.plot()
    assert [ax.get_ylabel() for ax in figure.axes] == ["loss", "violation"]
    pyplot.close(figure)
