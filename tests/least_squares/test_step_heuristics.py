"""The special cases in Levenberg–Marquardt's step. Each has a test here that fails without it."""

import pytest
import torch
from support import closure_for, linearized, tensor

import torch_newtonopt as no
from experiments.benchmarks import curves
from torch_newtonopt._least_squares.scaling import note_tiny_starts
from torch_newtonopt._least_squares.state import LevenbergMarquardtMemory
from torch_newtonopt._objectives.point import Point

LM, F64 = no.LevenbergMarquardt, torch.float64


def fitted(family, seed):
    fit = curves.fit(family, seed)
    result = no.minimize(fit.loss, fit.start, LM)
    assert result.success
    assert fit.solved(result.x)
    return result


@pytest.mark.parametrize("seed", [8, 14, 20])
def test_a_centre_that_rounding_holds_is_left_out_of_the_step(seed):
    torch.manual_seed(seed)
    x, centre = (1e4 + torch.linspace(-0.12, 0.12, 120, dtype=F64)).float(), 1e4
    centre += 0.01 * torch.randn((), dtype=F64)

    def peak(p, x):
        return p[0] * (-(((x - p[1]) / p[2]) ** 2) / 2).exp() + p[3]

    y = peak([3, centre, 0.02, 1], x.double()).float()
    result = no.minimize(lambda p: (peak(p, x) - y).square().sum(), [1, centre + 0.02, 0.04, 0], LM)
    assert result.n_eval < 40
    assert result.x[0].item() == pytest.approx(3, abs=3e-3)


@pytest.mark.parametrize("seed", [39, 59])
def test_a_long_step_must_be_straight(seed):
    fitted("plateau", seed)


def test_a_start_at_zero_takes_no_call_for_each_parameter():
    torch.manual_seed(0)
    a = torch.randn(200, 60, dtype=F64)
    result = no.minimize(lambda p: (a @ (p - 1)).square().sum(), 0 * a[0], LM)
    assert result.success
    assert result.n_eval < 30


def test_a_refuted_tiny_start_is_not_tried_again():
    calls, x = [], torch.full((1, 3), 1e-9, dtype=F64)
    memory = LevenbergMarquardtMemory(largest_columns=torch.ones_like(x), largest_x=x)

    def probe(step, h, needed):
        calls.append(step)
        return step, tensor([1.0])  # the loss rises

    model, _ = linearized(x[0], lambda p: (p + 1).square().sum() / 2)
    for _ in range(2):
        note_tiny_starts(memory, Point(x, 1.0, torch.ones_like(x), 3**0.5), model, probe)
    assert len(calls) == 3


def test_a_singular_minimum_at_zero_is_not_chased_to_underflow():
    result = no.minimize(lambda p: (p * p).square().sum(), [1.0, 1.0], LM)
    assert result.success
    assert result.loss > 1e-80


def test_a_noisy_fit_spends_little_on_its_last_digits():
    """Neither on steps that the loss cannot show, nor on accelerating straight ones."""
    results = [fitted("noisy", seed) for seed in range(8)]
    assert sum(result.n_iter for result in results) < 80
    assert sum(result.n_eval - 2 * result.n_iter for result in results) < 30


def test_an_acceleration_that_rounding_hides_is_not_measured():
    results = [fitted("three exponentials", seed) for seed in range(4)]
    assert sum(result.n_iter for result in results) < 95


def test_the_damping_of_a_finished_fit_does_not_carry_over():
    w, goal = tensor(1.0, 1.0).requires_grad_(), tensor(2.0, 3.0)
    optimizer = LM([w], max_iter=100)
    closure = closure_for(optimizer, lambda: (w**3 - goal).square().sum())
    optimizer.step(closure)
    goal *= 50
    optimizer.param_groups[0]["max_iter"] = 0
    optimizer.step(closure)
    assert optimizer.state["run"]["rule"]["damping"] == 0
