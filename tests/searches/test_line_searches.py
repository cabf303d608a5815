"""Each search against its own conditions, and each way in which it can fail."""

import math

import pytest
import torch
from support import tensor

from torch_newtonopt._loop.rule import Direction
from torch_newtonopt._loop.searches import SEARCHES, make_search
from torch_newtonopt._loop.searches.base import MAX_TRIALS
from torch_newtonopt._objectives.function import FunctionObjective

every_search = pytest.mark.parametrize("name", SEARCHES)
descending = pytest.mark.parametrize("name", [n for n in SEARCHES if n not in (None, "vogl")])

# Moré and Thuente's first two test functions, and three that are steep or bumpy.
CURVES = [
    lambda t: -t / (t * t + 2),
    lambda t: (t + 0.004) ** 5 - 2 * (t + 0.004) ** 4,
    lambda t: 1e4 * (t - 1e-2) ** 2,
    lambda t: (t - 3).cosh(),
    lambda t: (t - 1) ** 2 + 0.05 * (20 * t).sin(),
]


def search(name, curve, first=1.0, max_eval=None, origin=0.0, memory=None, **settings):
    """The accepted length from ``origin`` along +1, and the number of trials."""
    objective = FunctionObjective(lambda x: curve(x).sum(), tensor([origin]), 0.0, max_eval)
    point, rule = objective.point(tensor([origin])), make_search(name, **settings)
    direction = Direction(tensor([1.0]), first)
    line = rule.begin(memory or rule.Memory(), point, direction, point.grad.item(), 1, point.loss)
    found = rule.finish(line, objective)
    assert found.point.x.item() == origin + found.length
    return found.length, objective.counters.get("n_loss")


def value_and_slope(curve, t):
    x = tensor(t).requires_grad_()
    return curve(x).item(), torch.autograd.grad(curve(x), x)[0].item()


@every_search
@pytest.mark.parametrize("curve", CURVES)
@pytest.mark.parametrize("first", [1e-3, 0.1, 10.0, 300.0])
def test_conditions(name, curve, first):
    t, _ = search(name, curve, first, decrease=1e-3, curvature=0.1)
    (f0, g0), (f, g) = value_and_slope(curve, 0.0), value_and_slope(curve, t)

    def armijo(t):
        return value_and_slope(curve, t)[0] <= f0 + 1e-3 * t * g0

    assert t > 0
    if name in ("armijo", "nonmonotone"):
        assert armijo(t)
        assert t == first or not armijo(2 * t)
    elif name == "two_sided":
        assert armijo(t)
        assert not armijo(2 * t)
    elif name == "wolfe":
        assert armijo(t)
        assert g >= 0.1 * g0
    elif name == "strong_wolfe":
        assert armijo(t)
        assert abs(g) <= -0.1 * g0
    elif name == "goldstein":
        assert armijo(t)
        assert f >= f0 + 0.1 * t * g0
    elif name == "cubic":
        assert f <= f0 - 1e-3 * t**3
    elif name == "vogl":
        assert f <= f0 + 0.04 * abs(f0)
    else:
        assert t == first


def test_strong_wolfe_lands_on_a_quadratics_minimum_with_its_second_trial():
    length, trials = search("strong_wolfe", lambda t: (t - 0.3) ** 2, curvature=1e-3)
    assert (length, trials) == (pytest.approx(0.3), 2)


def test_nonmonotone_allows_a_rise_up_to_an_earlier_loss():
    window = SEARCHES["nonmonotone"].Memory
    assert search("nonmonotone", lambda t: (t - 1) ** 2, 3.0, memory=window([5.0]))[0] == 3
    assert search("nonmonotone", lambda t: (t - 1) ** 2, 3.0, memory=window([3.0]))[0] == 1.5


@every_search
def test_steps_back_from_nan(name):
    length, _ = search(name, lambda t: -10 * t - (1 - t).log(), 50.0)
    assert 0 < length < 1


@every_search
def test_fails_where_everything_is_nan(name):
    length, trials = search(name, lambda t: torch.where(t == 0, -t, math.nan))
    assert (length, trials) == (0, MAX_TRIALS)


@descending
def test_fails_uphill_once_the_step_no_longer_moves_the_point(name):
    length, trials = search(name, lambda t: 2 * t.detach() - t - 1, origin=1.0)
    assert length == 0
    assert trials < 60


@descending
def test_fails_when_the_budget_ends(name):
    assert search(name, lambda t: (t - 1e-6) ** 2, max_eval=3) == (0, 2)


@every_search
def test_ends_on_a_line_without_a_minimum(name):
    length, trials = search(name, lambda t: -t)
    assert 1 <= length < math.inf
    assert trials <= MAX_TRIALS


@pytest.mark.parametrize("name", ["wolfe", "strong_wolfe", "goldstein"])
def test_takes_the_best_step_before_a_cliff(name):
    length, trials = search(name, lambda t: torch.where(t < 0.7, -t, 5 - t))
    assert 0.69 < length < 0.7
    assert trials < 60


@descending
def test_slopes_decide_where_rounding_hides_the_decrease(name):
    length, _ = search(name, lambda t: 1e8 + (t - 1e-5) ** 2, 1e-5)
    assert length == 1e-5
