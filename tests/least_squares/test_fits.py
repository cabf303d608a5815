"""Fits with offsets, tiny starts, free directions and float32 data, with the default options."""

import pytest
import torch
from support import closure_for, tensor

import torch_newtonopt as no
from experiments.benchmarks import curves

F32, F64 = torch.float32, torch.float64


def noise(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=F64)


def peak(p, x):
    return p[0] * (-(((x - p[1]) / p[2]) ** 2) / 2).exp() + p[3]


@pytest.mark.parametrize("family", ["Unix times", "map circle", "tiny start", "float32"])
@pytest.mark.parametrize("seed", range(100, 104))
def test_the_families_are_solved_alone_and_in_a_batch(family, seed):
    fit = curves.fit(family, seed)
    study = no.multistart(fit.loss, fit.start.expand(3, -1))
    for result in (no.minimize(fit.loss, fit.start), study[1]):
        assert result.success
        assert fit.solved(result.x)


def test_an_arrival_time_in_unix_seconds():
    t = 1.7e9 + torch.linspace(-5e-3, 5e-3, 100, dtype=F64)
    y = peak([1, 1.7e9 + 7e-4, 1e-3, 0], t)
    result = no.minimize(lambda p: (peak([1, p, 1e-3, 0], t) - y).square().sum(), [1.7e9])
    assert result.success
    assert result.x.item() - 1.7e9 == pytest.approx(7e-4, abs=1e-6)


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("centre", [1550.0, 1550.00006])
def test_one_parameters_rounding_excuses_no_other(dtype, centre):
    x = (1550 + torch.linspace(-0.12, 0.12, 120, dtype=F64)).float()
    y = peak(tensor(3, centre, 0.02, 1), x.double()).float()
    start = torch.tensor([1, 1550.02, 0.04, 0], dtype=dtype)
    result = no.minimize(lambda p: (peak(p, x) - y).square().sum(), start)
    assert result.success
    assert result.x[[0, 3]].tolist() == pytest.approx([3, 1], rel=1e-4)


@pytest.mark.parametrize("widen", [False, True])
@pytest.mark.parametrize("method", [no.LevenbergMarquardt, no.Broyden, no.Shamanskii])
def test_tolerances_follow_the_precision_of_the_loss(method, widen):
    x = torch.linspace(-6, 6, 60)
    y = peak([3, 0.5, 2, 1], x) + 0.02 * noise(60).float()
    p = tensor(1, 0, 3, 0.5).requires_grad_()
    optimizer = method([p], max_iter=200)
    optimizer.step(
        closure_for(optimizer, lambda: (peak(p, x) - (y.double() if widen else y)).square().mean())
    )
    assert optimizer.result.success
    assert p.tolist() == pytest.approx([3, 0.5, 2, 1], abs=0.03)


@pytest.mark.parametrize(
    ("start", "low"),
    [([0, 1, 1], 1e-10), ([1e-10] * 3, None), ([1e-30, 1, 0], None), ([1, 1e-12, 1e-9], None)],
)
@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_a_tiny_start_is_no_scale(start, low, unit):
    x = torch.linspace(0, 4, 50, dtype=F64)
    y = unit * curves.decay(tensor(2, 1.3, 0.5), x)
    result = no.minimize(
        lambda p: (curves.decay(p, x) - y).square().sum(), start, bounds=(low, None)
    )
    assert result.success
    assert result.x.tolist() == pytest.approx([2 * unit, 1.3, 0.5 * unit])


@pytest.mark.parametrize("start", [0.0, 0.3])
@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("method", [no.LevenbergMarquardt, no.Broyden])
def test_a_parameter_without_effect_does_not_run_off(start, dtype, method):
    x = torch.linspace(0, 4, 50, dtype=dtype)
    y = (2 * (-1.3 * x).exp() + 0.1 * noise(50)).to(dtype)

    def loss(p):
        residuals = p[0] * (-p[1] * x).exp() + p[2] - y
        return (residuals - residuals.mean()).square().sum()

    starts = torch.cat((0.5 + noise(20, 2).abs(), torch.full((20, 1), start)), 1).to(dtype)
    study = no.multistart(loss, starts, method)
    best = no.minimize(loss, starts[0], bounds=(-9, 9)).loss
    assert study.loss.tolist() == pytest.approx([best] * 20, rel=1e-4)
    assert study.success.all() or method is no.Broyden  # which may stall at the minimum
    assert study.x[:, 2].abs().max() < 10


CENTRING = torch.eye(47, dtype=F64) - 1 / 47
WITHOUT_EFFECT = {
    "mean": lambda f, c, y: ((r := f + c - y) - r.mean()).square().sum(),
    "matrix": lambda f, c, y: (CENTRING.to(y) @ (f + c - y)).square().sum(),
    "form": lambda f, c, y: (r := f + c - y) @ CENTRING.to(y) @ r,
    "ratio": lambda f, c, y: (f * c / c - y).square().sum(),
}


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("name", WITHOUT_EFFECT)
def test_a_column_of_roundings_is_held_and_has_no_finite_error(name, dtype):
    t = torch.linspace(0, 3, 47, dtype=dtype)
    y = (2 * (-t).exp() + 0.01 * noise(47)).to(dtype)

    def loss(p):
        return WITHOUT_EFFECT[name](p[0] * (-p[1] * t).exp(), p[2], y)

    def without_it(p):
        return loss([p[0], p[1], 1.0])

    starts = (0.5 + noise(12, 3).abs() / 2).to(dtype)
    best, study = no.minimize(without_it, starts[0, :2]), no.multistart(loss, starts)
    alone = [no.minimize(loss, start) for start in starts[:4]]
    for result in (*alone, *(study[i] for i in range(12))):
        assert result.success
        assert result.x[:2].tolist() == pytest.approx(best.x.tolist(), rel=1e-3)
        assert 0 < result.x[2] < 5
    with pytest.warns(UserWarning, match=r"do not determine x\[2\]"):
        errors = no.uncertainty(loss, alone[0].x).std.tolist()
    expected = no.uncertainty(without_it, best.x).std.tolist()
    assert errors == pytest.approx([*expected, torch.inf], rel=1e-2)


@pytest.mark.parametrize("turn", [(0.8, 0.2, -0.4, 0.3), (1, 0, 0, 0)])
@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("level", [0, 1e-6, 0.01, 0.3])
def test_a_normalised_quaternion_converges_and_does_not_drift(turn, dtype, level):
    points = noise(20, 3).to(dtype)

    def moved(p):
        q = p[:4] / p[:4].norm()
        cross = torch.linalg.cross(q[1:].expand_as(points), points)
        return (
            points
            + 2 * q[0] * cross
            + 2 * torch.linalg.cross(q[1:].expand_as(points), cross)
            + p[4:]
        )

    seen = (moved(torch.tensor([*turn, 1, 1, 1], dtype=dtype)) + level * noise(20, 3, seed=1)).to(
        dtype
    )
    result = no.minimize(lambda p: (moved(p) - seen).square().sum(), torch.eye(7, dtype=dtype)[0])
    assert result.success
    assert (result.x[4:] - 1).abs().max() < level + 1e-5
    assert 0.3 < result.x[:4].norm() < 3


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize(
    "model",
    [
        lambda p, x: p[0] * (p[1] * x + p[2]).exp(),
        lambda p, x: p[0] * p[2] * (p[1] * x).exp(),
        lambda p, x: (p[0] + p[2]) * (p[1] * x).exp(),
    ],
)
def test_a_redundant_parameter(model, dtype):
    x = torch.linspace(0, 2, 30, dtype=dtype)
    rows = (2 * (-1.3 * x).exp() + 0.02 * noise(20, 30)).to(dtype)
    starts = torch.tensor([1, -1, 0.5], dtype=dtype).expand(20, -1)
    study = no.multistart(lambda p, y: (model(p, x) - y).square().sum(), starts, each=rows)
    assert study.success.all()
    assert study.x.abs().max() < 5
    assert (study.x[:, 1] + 1.3).abs().max() < 0.1


@pytest.mark.parametrize("start", [-30, -35, -38])
def test_a_redundant_parameter_keeps_no_other_one_saturated(start):
    def loss(p):
        return (p[0] + p[1] - tensor(0, 2)).square().sum() + (p[2].sigmoid() - 0.5).square()

    assert no.minimize(loss, [0.5, 0.5, start], max_iter=20).loss == pytest.approx(2)


def test_as_many_starts_as_residuals():
    t = torch.linspace(0, 1, 20, dtype=F64)
    a = torch.stack([t, t * t], 1)
    study = no.multistart(lambda p: (a @ (p - 1)).square().sum(), 20, init=(-3, 3), shape=2)
    assert study.loss.max() < 1e-20


def test_a_residual_that_is_the_parameter_itself():
    p = torch.ones(3, dtype=F64, requires_grad=True)
    optimizer = no.LevenbergMarquardt([p], max_iter=100)
    optimizer.step(lambda: 30 * p.square().sum() - p.log().sum())
    assert p.tolist() == pytest.approx([60**-0.5] * 3)


@pytest.mark.parametrize("count", [5, 50])
def test_a_line_over_unix_times(count):
    t = torch.arange(count, dtype=F64)
    result = no.minimize(lambda p: (p[0] + p[1] * (1.7e9 + t) - 3 - t / 2).square().sum(), [1, 1])
    assert result.success
    assert result.x[1].item() == pytest.approx(0.5, abs=1e-5)


@pytest.mark.parametrize("count", [16, 17, 60])
@pytest.mark.parametrize(
    ("unit", "offset", "height", "dtype"), [(1e9, 0, 1e-9, F64), (1, 1e4, 1e6, F32)]
)
@pytest.mark.filterwarnings("ignore:the Jacobian of")
def test_many_peaks_are_a_fit_in_any_units(count, unit, offset, height, dtype):
    t = (offset + unit * torch.linspace(0, count, 20 * count, dtype=F64)).to(dtype)
    ones, places = torch.ones(count, dtype=F64), torch.arange(count, dtype=F64) + 0.5
    start = torch.stack((height * ones, offset + unit * places, 0.2 * unit * ones))
    truth = (start + tensor([0.2 * height], [0.05 * unit], [0.02 * unit]) * noise(3, count)).to(
        dtype
    )

    def model(p):
        return peak([*p, 0], t[:, None]).sum(1)

    y = model(truth) + 0.005 * height * noise(len(t), seed=1).to(dtype)
    result = no.minimize(lambda p: (model(p) - y).square().sum(), start.to(dtype))
    assert (result.success, result.solver) == (True, "QR")
    assert result.loss <= (model(truth) - y).square().sum()


@pytest.mark.parametrize(("inputs", "outputs"), [(60, 1), (300, 1), (30, 3)])
def test_a_float32_regression_on_offset_inputs(inputs, outputs):
    x = noise(3 * inputs, inputs)
    y = (x @ noise(inputs, outputs, seed=1) + 0.01 * noise(len(x), outputs, seed=2)).float()
    torch.manual_seed(0)
    model = torch.nn.Linear(inputs, outputs)
    optimizer = no.LevenbergMarquardt(model.parameters(), max_iter=60)
    optimizer.step(lambda: (model(x.float() + 1000) - y).square().mean())
    assert optimizer.result.loss < 2e-4


@pytest.mark.parametrize("stiffness", [1e6, 1e10])
@pytest.mark.parametrize("excess", [torch.relu, lambda z: z.clamp(min=0)])
def test_a_stiff_one_sided_penalty_is_no_wall(stiffness, excess):
    t = torch.linspace(0, 10, 60, dtype=F64)
    y = curves.exponentials(tensor(0.7, 1.25, 0.3, 0.25), t) + 0.01 * noise(60)

    def loss(p):
        area = p[0] / p[1] + p[2] / p[3]
        return (curves.exponentials(p, t) - y).square().sum() + stiffness * excess(area - 1.6) ** 2

    starts = tensor(0.5, 1, 0.5, 0.3) * (1 + 0.1 * noise(3, 4))
    study, best = (
        no.multistart(loss, starts, max_iter=150),
        no.minimize(loss, starts[0], no.Broyden),
    )
    for result in (no.minimize(loss, starts[0], max_iter=150), *(study[i] for i in range(3))):
        assert result.success
        assert result.loss <= 1.0001 * best.loss
