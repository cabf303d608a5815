"""The defaults on the papers' networks, with the shipped data."""

import pytest
import torch
from support import closure_for, newton_methods

import torch_newtonopt as no
from experiments import data
from experiments.networks import logistic
from experiments.networks.rbf import RBFNetwork
from experiments.shamanskii.printed import figures


def train_heart(method, **options):
    examples = data.graded_heart()
    model = RBFNetwork(examples.inputs, 3)
    optimizer = method(model.parameters(), max_iter=1000, grad_tol=1e-5, **options)
    optimizer.step(closure_for(optimizer, lambda: model.loss(examples)))
    return optimizer.result


@newton_methods
def test_newton_methods_train_the_heart_network(method):
    result = train_heart(method)
    assert result.status == "converged"
    assert result.loss == pytest.approx(5.68, rel=0.01)  # it has several minima near this


@pytest.mark.slow
def test_the_heart_network_has_the_papers_minima():
    examples = data.graded_heart()
    losses, starts = zip(
        *(RBFNetwork(examples.inputs, 3, s).as_function(examples) for s in range(24)), strict=True
    )
    study = no.multistart(losses[0], torch.stack(starts), no.Shamanskii, grad_tol=1e-6)
    printed = {figures("heart", start, "period 1")["loss"] for start in "abcde"}
    assert printed == {5.6617, 5.6909, 5.6941}
    assert printed <= {round(loss, 4) for loss in study.loss.tolist()}


def test_reuse_saves_a_quarter_of_the_hessians():
    reused, newton = train_heart(no.Shamanskii), train_heart(no.Shamanskii, period=1)
    assert reused.n_hessian <= 0.75 * newton.n_hessian


@pytest.mark.parametrize(
    ("name", "method", "starts", "max_iter", "rate"),
    [
        ("xor", no.SDAS, 1000, 200, 0.78),
        ("font", no.GDAM, 40, 2000, 0.95),
        ("font", no.TruncatedNewton, 10, 200, 0.9),
        ("texture", no.Shamanskii, 10, 200, 0.9),
        ("texture", no.SDAS, 20, 2000, 0.95),
        ("texture", no.GDAM, 20, 2000, 0.95),
        ("ionosphere", no.LkQN, 10, 2000, 0.9),
    ],
)
@pytest.mark.slow
def test_success_rates(name, method, starts, max_iter, rate):
    task = logistic.load(name)
    assert task.study(task.starts(starts), method, max_iter=max_iter).success_rate >= rate
