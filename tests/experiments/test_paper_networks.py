"""The logistic networks: their sizes, losses, starts and criteria."""

import pytest
import torch
from torch.testing import assert_close

import torch_newtonopt as no
from experiments.adaptive_stepsize import font, texture, xor
from experiments.low_complexity import ionosphere
from experiments.networks.logistic import load


@pytest.mark.parametrize(
    ("name", "n", "scale", "bound"),
    [("xor", 9, 1, 1), ("texture", 244, 1, 1), ("font", 460, 1, 1), ("ionosphere", 1408, 0.5, 0.5)],
)
def test_the_function_is_the_modules_sum_of_squares(name, n, scale, bound):
    task = load(name)
    starts = task.starts(20, seed=3)
    assert starts.shape == (20, n)
    assert -bound <= starts.min() < -0.9 * bound < 0.9 * bound < starts.max() <= bound
    assert torch.equal(task.starts(2, seed=3), starts[:2])
    model, weights = task.network(starts[0]), starts[0].requires_grad_()
    outputs = model(task.train.inputs)
    expected = scale * (outputs - task.train.targets).square().sum()
    assert_close(task.loss(outputs, task.train.targets), expected)
    assert_close(task.function(weights), expected)
    slopes = torch.autograd.grad(expected, list(model.parameters()))
    (gradient,) = torch.autograd.grad(task.function(weights), weights)
    assert_close(gradient, torch.cat([slope.flatten() for slope in slopes]))


@pytest.mark.slow
def test_texture_succeeds_with_117_patches_right_and_generalises():
    task = load("texture")
    study = task.study(task.starts(3), no.ConjugateGradient, max_iter=500)
    assert study.success.any()
    for weights in study.x[study.success]:
        for examples, least in ((task.train, 117), (task.test, 200)):
            chosen = task.network(weights)(examples.inputs).argmax(1)
            right = (chosen == examples.targets.argmax(1)).sum()
            assert task.right(weights, examples) == right >= least


def test_a_gradient_tolerance_does_not_end_a_run_short_of_the_target():
    task = load("xor")
    study = task.study(task.starts(20), no.SDAS, max_iter=100, grad_tol=10.0)
    assert study.success_rate > 0.3
    assert torch.equal(study.success, study.loss <= 0.04)


@pytest.mark.parametrize("script", [xor, font, texture, ionosphere])
def test_the_scripts_spell_out_the_same_tasks(script):
    task = load(script.__name__.rpartition(".")[2])
    model, (weights,) = script.network(*[12] * (script is texture)), task.starts(1)
    torch.nn.utils.vector_to_parameters(weights, model.parameters())
    assert_close(script.loss(model(task.train.inputs), task.train.targets), task.function(weights))
    assert getattr(script, "TARGET_LOSS", None) == task.target_loss
