"""``bounds`` together with a closure that changes the weights itself."""

import math

import pytest
import torch
from support import on_squares, tensor

import torch_newtonopt as no

pytestmark = pytest.mark.filterwarnings("ignore:the closure changes the parameters")


def rows_to_unit_length(w):
    rows = w.view(-1, 3)
    rows /= rows.norm(dim=1, keepdim=True).clamp(min=1)


# The projection, the bounds, the goal of ‖w − goal‖², and the nearest point that both allow.
CASES = {
    "a clamp and other bounds": (
        lambda w: w.clamp_(max=0.5),
        (-1, 2),
        (3, -3, 0.2),
        (0.5, -1, 0.2),
    ),
    "a norm pulls off the bound": (
        rows_to_unit_length,
        (None, tensor(0.6, 9, 9)),
        (9, 3, 4),
        (0.6, 0.48, 0.64),
    ),
    "a norm pulls across the bound": (
        rows_to_unit_length,
        (tensor(0.6, -9, -9), None),
        (1, 3, 4),
        (0.6, 0.48, 0.64),
    ),
    "a norm frees the bound": (rows_to_unit_length, (None, 0.7), (2, 4, 4), (1 / 3, 2 / 3, 2 / 3)),
    "two norms": (
        rows_to_unit_length,
        (tensor(0.8, -9, -9, -9, -9, -9), tensor(9, 9, 9, 0.6, 9, 9)),
        (-1, 3, 4, 9, -4, 3),
        (0.8, 0.36, 0.48, 0.6, -0.64, 0.48),
    ),
}


def problem(method, name, project_first, **options):
    project, (low, high), goal, answer = CASES[name]
    w = torch.full((len(goal),), 0.1, dtype=torch.float64, requires_grad=True)
    low = -math.inf if low is None else low
    high = math.inf if high is None else high

    def inside():
        return bool(((low <= w) & (w <= high)).all())

    def closure():
        assert inside()
        if project_first:
            project(w.data)
        (loss := (w - tensor(*goal)).square().sum()).backward()
        project(w.data)
        return loss

    optimizer = method([w], bounds=(low, high), **options)
    optimizer.step(closure)
    assert inside()
    return w.detach(), tensor(*answer), optimizer.result


@on_squares
@pytest.mark.parametrize("name", ["a clamp and other bounds", "two norms"])
def test_every_method_finds_the_minimum_under_both_constraints(method, name):
    w, answer, result = problem(method, name, True, max_iter=500, grad_tol=1e-5)
    torch.testing.assert_close(w, answer, rtol=0, atol=1e-5)
    assert result.success


@pytest.mark.parametrize("name", CASES)
def test_the_closure_may_change_the_weights_after_its_backward_pass(name):
    w, answer, result = problem(no.LBFGS, name, False, max_iter=200)
    torch.testing.assert_close(w, answer, rtol=0, atol=1e-7)
    assert result.success


@pytest.mark.parametrize("budget", range(1, 14))
def test_the_bounds_hold_wherever_max_eval_ends_the_run(budget):
    _, _, result = problem(no.LBFGS, "a norm pulls across the bound", True, max_eval=budget)
    assert result.n_eval <= budget


def test_constraints_that_exclude_each_other_are_refused():
    def closure():
        w.data.clamp_(max=0.5)
        return w.square().sum()

    w = tensor(1.5, 3).requires_grad_()
    with pytest.raises(ValueError, match="out of their bounds"):
        no.LBFGS([w], bounds=(1, 2)).step(closure)
    assert w.tolist() == [1.5, 3]
