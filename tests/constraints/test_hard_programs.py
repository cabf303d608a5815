"""Programs whose starts say little about the size of their solutions, and the shortcuts."""

import math

import pytest
import torch
from torch.testing import assert_close

import torch_newtonopt as no

DISC = no.Constraint(lambda x, *data: x.square().sum(), high=1)


def on_a_circle(start, centre, radii, dtype):
    """Minimize the sum of the coordinates of a unit circle, which is written in other units."""
    radii = torch.tensor(radii, dtype=dtype)
    circle = no.Constraint(lambda x: DISC.g((x - centre) / radii), high=1)
    x0 = torch.tensor(start, dtype=dtype)
    return no.minimize(lambda x: ((x - centre) / radii).sum(), x0, constraints=circle)


CIRCLES = {
    "far from the origin": ([1e6 + 1, 1e6 + 2], 1e6, [1, 1]),
    "tiny": ([1, 1], 0, [1e-8, 1e-8]),
    "huge": ([0, 0], 0, [1e8, 1e8]),
    "tiny and huge": ([0, 0], 0, [1e5, 1e-5]),
}


@pytest.mark.parametrize("name", CIRCLES)
def test_a_circle_of_any_size_and_place(name):
    result = on_a_circle(*CIRCLES[name], torch.float64)
    assert result.success
    assert result.loss == pytest.approx(-math.sqrt(2), rel=1e-6)
    assert result.multipliers[0].item() == pytest.approx(math.sqrt(0.5), rel=1e-4)


@pytest.mark.parametrize("name", CIRCLES)
def test_a_circle_that_float32_cannot_resolve_gives_no_false_success(name):
    result = on_a_circle(*CIRCLES[name], torch.float32)
    assert result.status != "infeasible"
    assert not result.success or result.violation < 0.5


@pytest.mark.parametrize(("dtype", "start"), [(torch.float32, 30), (torch.float64, 80)])
def test_a_loss_that_has_fallen_by_many_decades_has_not_vanished(dtype, start):
    x0, line = torch.tensor([start, 0], dtype=dtype), no.Constraint(torch.sum, 0, 0)
    result = no.minimize(lambda x: x.exp().sum(), x0, constraints=line)
    assert (result.status, result.loss) == ("converged", pytest.approx(2, rel=1e-4))


def test_a_can_that_the_first_round_shrinks_to_nothing_is_not_infeasible():
    def area(x):
        return 2 * math.pi * x[0] * x.sum()

    volume = no.Constraint(lambda x: math.pi * x[0] ** 2 * x[1], 3.3e-4, 3.3e-4)
    result = no.minimize(area, [1, 1], constraints=volume, bounds=(1e-6, None))
    assert result.status != "infeasible"
    assert (result.x[1] / result.x[0]).item() == pytest.approx(2, rel=1e-2)


def test_newtons_steps_end_a_batch_in_its_second_round():
    points = 3 * torch.randn(20, 3, generator=torch.Generator().manual_seed(0)).double()

    def distance(x, a):
        return (x - a).square().sum()

    study = no.multistart(distance, 0 * points, each=points, constraints=DISC)
    assert_close(study.x, points / points.norm(dim=1, keepdim=True).clamp(min=1))
    assert study.success.all()
    assert study.violation.max() < 1e-13
    alone = no.minimize(distance, 0 * points[0], args=points[0], constraints=DISC, history=True)
    assert len(alone.history) == 3


def test_a_loss_without_a_second_derivative_is_solved_by_rounds_alone():
    class Square(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.values = x.detach().numpy()
            return x * x

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(ctx, v):
            return 2 * v * torch.from_numpy(ctx.values)

    result = no.minimize(lambda x: Square.apply(x - 2).sum(), [3, 1], no.BFGS, constraints=DISC)
    assert result.success
    assert result.x.tolist() == pytest.approx([math.sqrt(0.5)] * 2)


@pytest.mark.parametrize("limit", [{"max_iter": 6}, {"max_eval": 55}])
def test_a_run_that_a_limit_cuts_short_is_feasible(limit):
    weights = torch.arange(1.0, 9).double()
    constraints = [DISC, no.Constraint(lambda x: x[0] * x[1], 0.1, 0.1)]
    options = {"constraints": constraints, "bounds": (None, 0.5), **limit}
    result = no.minimize(lambda x: (weights * (x - 2).cosh()).sum(), weights / 30, **options)
    assert result.status.endswith("limit")
    assert result.violation < 1e-9
    assert result.x.max() <= 0.5
    assert result.n_eval <= limit.get("max_eval", math.inf)


def test_a_likelihood_that_is_undefined_just_beside_the_start():
    data = torch.tensor([0.5, 1.0, 2.5]).double()

    def loss(p):
        return -torch.distributions.Normal(p[0], p[1] - 1).log_prob(data).sum()

    result = no.minimize(loss, [0, 1.001], constraints=no.Constraint(torch.sum, high=3))
    assert result.success
    assert result.x.sum().item() == pytest.approx(3)


@pytest.mark.parametrize(("start", "level"), [(1e-9, 1), (1e-9, -1), (0, 1), (1e-15, 1)])
def test_a_saddle_of_the_violation_is_not_infeasible(start, level):
    product = no.Constraint(torch.prod, level, level)
    result = no.minimize(lambda x: x.square().sum(), [start, start], constraints=product)
    assert (result.status, result.loss) == ("converged", pytest.approx(2))
