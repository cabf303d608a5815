"""A trial point at which torch refuses the loss counts as too long a step."""

import pytest
import torch
from support import closure_for, every_method, tensor
from torch.nn import functional

import torch_newtonopt as no

OUTCOMES = tensor(*[1] * 19, 0)
SAMPLES = tensor(-0.1, 0.1)


def cross_entropy(p):
    return functional.binary_cross_entropy(p.expand(20), OUTCOMES, reduction="sum")


def gaussian(variance):
    return functional.gaussian_nll_loss(0 * SAMPLES, SAMPLES, variance.expand(2), eps=0)


def normal(scale):
    return -torch.distributions.Normal(0, scale).log_prob(SAMPLES).sum()


@pytest.mark.parametrize(("loss", "best"), [(cross_entropy, 0.95), (gaussian, 0.01), (normal, 0.1)])
@pytest.mark.parametrize("method", [None, no.LBFGS, no.TruncatedNewton])
def test_minimize_steps_back_into_the_domain(loss, best, method):
    result = no.minimize(loss, [0.5], method)
    assert result.success
    assert result.x.item() == pytest.approx(best, rel=1e-5)


@every_method
def test_a_closure_steps_back_into_the_domain(method):
    p = tensor(0.5).requires_grad_()
    optimizer = method([p], max_iter=100)
    optimizer.step(closure_for(optimizer, lambda: cross_entropy(p)))
    assert p.item() == pytest.approx(0.95, rel=1e-5)


def normal_of_a_vector(scale):
    """Torch's message gives only the size of a vector, so that ``vmap`` lets its error through."""
    return -torch.distributions.Normal(0, scale.expand(2)).log_prob(SAMPLES).sum()


def by_cholesky(variance):
    root = torch.linalg.cholesky(variance.view(1, 1))[0]
    return ((SAMPLES / root).square() / 2 + root.log()).sum()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("loss", "best"),
    [(cross_entropy, 0.95), (normal, 0.1), (normal_of_a_vector, 0.1), (by_cholesky, 0.01)],
)
@pytest.mark.parametrize("method", [no.LBFGS, no.TruncatedNewton, no.LevenbergMarquardt])
def test_each_start_of_a_batch_steps_back_as_it_would_alone(loss, best, method):
    starts = torch.linspace(0.05, 0.9, 9, dtype=torch.float64)[:, None]
    study = no.multistart(loss, starts, method)
    torch.testing.assert_close(study.x, torch.full_like(starts, best), rtol=1e-5, atol=0)
    early = no.multistart(loss, starts, method, max_iter=3)
    alone = [no.minimize(loss, start, method, max_iter=3).x for start in starts]
    torch.testing.assert_close(early.x, torch.stack(alone))


@pytest.mark.filterwarnings("ignore:.*one by one")
@pytest.mark.parametrize("outside", [0, 5])
@pytest.mark.parametrize("method", [no.LBFGS, no.LevenbergMarquardt])
def test_a_start_or_a_row_of_data_outside_the_domain_is_one_failure(outside, method):
    def loss(scale, shift):
        return normal(scale + shift)

    starts, shifts = torch.full((8, 1), 0.5).double(), torch.linspace(0, 0.07, 8).double()
    shifts[outside] = -1
    study = no.multistart(loss, starts, method, each=shifts)
    assert study.success.tolist() == [row != outside for row in range(8)]
    torch.testing.assert_close((study.x[:, 0] + shifts)[study.success], tensor(*[0.1] * 7))


def test_a_study_with_no_start_in_the_domain_raises_torchs_error():
    with pytest.raises(ValueError, match="to satisfy the constraint"):
        no.multistart(normal, tensor([-1], [-2], [-3]))


def test_a_start_outside_the_domain_raises_torchs_error():
    with pytest.raises(RuntimeError, match="between 0 and 1"):
        no.minimize(cross_entropy, [1.5], no.LBFGS)


def test_a_square_that_is_too_large_is_not_called_missing(monkeypatch):
    monkeypatch.setattr("torch_newtonopt._least_squares.squares.whitening.LARGEST_BLOCK", 2)
    matrix = torch.eye(5, dtype=torch.float64) + 1
    with pytest.raises(ValueError, match="too large or its graph cannot be read"):
        no.minimize(lambda x: x @ matrix @ x, torch.ones(5).double(), no.LevenbergMarquardt)
    with pytest.raises(ValueError, match="found no square"):
        no.minimize(lambda x: x.cosh().sum(), torch.ones(5).double(), no.LevenbergMarquardt)


@pytest.mark.parametrize("validate", [True, False])
def test_torchs_search_is_ended_once_its_weights_are_not_finite(validate):
    """It takes a NaN loss for a reason to go further, and would use 100,000 evaluations."""
    starts = torch.linspace(0.3, 3, 4, dtype=torch.float64)[:, None]
    torch.distributions.Distribution.set_default_validate_args(validate)
    study = no.multistart(normal, starts, torch.optim.LBFGS, line_search_fn="strong_wolfe")
    assert "non-finite" in study.stop_reasons()
    assert study.n_eval.max() < 1000
