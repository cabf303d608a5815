"""``uncertainty`` with constraints gives the errors of the same fit written without them."""

import pytest
import torch
from torch.testing import assert_close

import torch_newtonopt as no

T = torch.linspace(0, 3, 15, dtype=torch.float64)
NOISE = torch.randn(4, 15, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
Y = 0.7 * T.cos() + 0.9 * T.sin() + 0.3 + 0.1 * NOISE


def misfit(p, y):
    return (p[0] * T.cos() + p[1] * T.sin() + p[2] - y).square().sum()


def radius(p, y):
    return p[0] ** 2 + p[1] ** 2


def on_the_circle(q):
    return torch.stack((q[0].cos(), q[0].sin(), q[1]))


def by_the_angle(y, kind):
    def loss(q):
        return misfit(on_the_circle(q), y)

    q = no.minimize(loss, [1, 0]).x
    jacobian = torch.autograd.functional.jacobian(on_the_circle, q)
    return jacobian @ no.uncertainty(loss, q, kind=kind).covariance @ jacobian.T


@pytest.mark.parametrize("kind", ["squares", "chi2", "nll"])
@pytest.mark.parametrize("copies", [1, 2])
def test_an_equality_and_a_slack_inequality(kind, copies):
    constraints = [*[no.Constraint(radius, 1, 1)] * copies, no.Constraint(lambda p, y: p, -5, 5)]
    result = no.minimize(misfit, [1, 1, 0], args=Y[0], constraints=constraints)
    errors = no.uncertainty(misfit, result, args=Y[0], constraints=constraints, kind=kind)
    assert_close(errors.covariance, by_the_angle(Y[0], kind))


def test_a_batch_in_which_an_inequality_holds_some_fits():
    y, constraints = Y * torch.tensor([[1], [0.5], [1], [0.5]]), [no.Constraint(radius, high=1)]
    study = no.multistart(misfit, y.new_ones(4, 3), each=y, constraints=constraints)
    with pytest.warns(UserWarning, match="inequality constraint is at its limit"):
        errors = no.uncertainty(misfit, study, each=y, constraints=constraints)
    assert_close(errors.covariance[2], by_the_angle(y[2], "squares"))
    assert_close(errors.covariance[1], no.uncertainty(misfit, study.x[1], args=y[1]).covariance)


def test_a_parameter_that_a_constraint_fixes_has_no_error():
    constraints = [no.Constraint(lambda p, y: p[2], 0.25, 0.25)]
    result = no.minimize(misfit, [1, 1, 0], args=Y[0], constraints=constraints)
    errors = no.uncertainty(misfit, result, args=Y[0], constraints=constraints)
    bounds = torch.tensor([-9, -9, 0.25]), torch.tensor([9, 9, 0.25])
    fixed = no.uncertainty(misfit, result.x.clamp(*bounds), args=Y[0], bounds=bounds)
    assert_close((errors.std, errors.correlation), (fixed.std, fixed.correlation))


def test_an_infeasible_point_is_refused():
    with pytest.raises(ValueError, match="violates the constraints"):
        no.uncertainty(misfit, [1, 1, 0], args=Y[0], constraints=[no.Constraint(radius, 1, 1)])


@pytest.mark.parametrize("centre", [0, 1e6, 1e9])
def test_a_slack_constraint_far_from_the_origin_changes_nothing(centre):
    y = torch.tensor([[0.1, 0.2], [0.3, 0.1], [0.2, 0.4]], dtype=torch.float64)

    def loss(x):
        return (x - centre - y).square().sum()

    disc, x = no.Constraint(lambda x: (x - centre).square().sum(), high=1), centre + y.mean(0)
    errors = no.uncertainty(loss, x, constraints=disc)
    assert_close(errors.covariance, no.uncertainty(loss, x).covariance)
