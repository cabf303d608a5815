"""``uncertainty`` against closed forms, ``curve_fit`` and simulation."""

import math
import pickle
from fractions import Fraction

import numpy as np
import pytest
import torch
from scipy.optimize import curve_fit
from support import tensor
from torch import nn
from torch.testing import assert_close

import torch_newtonopt as no

F64 = torch.float64
T = torch.linspace(0, 4, 40, dtype=F64)
TRUTH = tensor(2.0, 1.3, 0.5)
SIGMA = 0.02 + 0.01 * T


def noise(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=F64)


def decay(p):
    return p[0] * (-p[1] * T).exp() + p[2]


Y = decay(TRUTH) + SIGMA * noise(40)


def misfit(p, y=Y):
    return (decay(p) - y).square().sum()


def scipys(keep=slice(None), **options):
    def curve(t, a, k, c):
        return a * np.exp(-k * t) + c

    tight = {"ftol": 1e-14, "xtol": 1e-14}
    fit = curve_fit(curve, T[keep].numpy(), Y[keep].numpy(), TRUTH.numpy(), **tight, **options)
    return map(torch.tensor, fit)


def fitted(fn, start=TRUTH, kind="squares", **given):
    return no.uncertainty(fn, no.minimize(fn, start, **given).x, kind=kind, **given)


def test_a_line_has_the_textbook_errors():
    errors = fitted(lambda p: (p["a"] + p["b"] * T - Y).square().sum(), {"a": 0, "b": 0})
    spread = (T - T.mean()).square().sum()
    slope = (T - T.mean()) @ Y / spread
    variance = (Y - Y.mean() - slope * (T - T.mean())).square().sum() / 38
    assert_close(errors.std["b"], (variance / spread).sqrt())
    assert_close(errors.std["a"], (variance * T.square().mean() / spread).sqrt())
    assert_close(errors.correlation[0, 1], -T.mean() / T.square().mean().sqrt())


@pytest.mark.parametrize(
    "loss",
    [
        lambda r: r.square().sum(),
        lambda r: (r**2).mean(),
        lambda r: 0.5 * r @ r,
        lambda r: r.square().mean().sqrt(),
        lambda r: r.norm(),
        lambda r: r.square().sum().log(),
        lambda r: 1e-20 * (r[:7].square().sum() + r[7:].square().sum()),
        lambda r: sum(one**2 for one in r),
        lambda r: nn.functional.mse_loss(r, torch.zeros_like(r)),
        lambda r: torch.complex(r[:20], r[20:]).abs().square().sum(),
    ],
)
def test_every_way_to_write_the_squares_gives_curve_fits_covariance(loss):
    x, covariance = scipys()
    errors = no.uncertainty(lambda p: loss(decay(p) - Y), x)
    assert_close(errors.covariance, covariance, rtol=1e-5, atol=0)


@pytest.mark.parametrize(
    ("kind", "absolute", "loss"),
    [
        ("squares", False, lambda r: (r / SIGMA).square().mean()),
        ("squares", False, lambda r: (r * r / SIGMA**2).sum()),
        ("chi2", True, lambda r: (r / SIGMA).square().sum()),
        ("chi2", True, lambda r: (r.square() / SIGMA**2).sum()),
        ("nll", True, lambda r: -torch.distributions.Normal(0, SIGMA).log_prob(r).sum()),
    ],
)
def test_the_kinds_match_absolute_sigma(kind, absolute, loss):
    x, covariance = scipys(sigma=SIGMA.numpy(), absolute_sigma=absolute)
    errors = no.uncertainty(lambda p: loss(decay(p) - Y), x, kind=kind)
    assert_close(errors.covariance, covariance, rtol=1e-5, atol=0)


KEEP = torch.arange(40) % 3 > 0


@pytest.mark.parametrize(
    "loss",
    [
        lambda r: (KEEP * r.square()).sum(),
        lambda r: (KEEP * r).square().mean(),
        lambda r: r.where(KEEP, 0).square().sum(),
        lambda r: r.square()[KEEP].sum(),
    ],
)
def test_residuals_of_zero_weight_do_not_count(loss):
    x, covariance = scipys(KEEP)
    errors = no.uncertainty(lambda p: loss(decay(p) - Y), x)
    assert_close(errors.covariance, covariance, rtol=1e-5, atol=0)


def test_likelihoods_without_squares():
    waits = noise(50).abs()
    errors = fitted(lambda k: (k * waits - k.log()).sum(), [1.0], "nll")
    assert_close(errors.std[0], 1 / waits.mean() / math.sqrt(50))
    errors = fitted(lambda p: -torch.distributions.Normal(*p).log_prob(Y).sum(), [1.0, 1.0], "nll")
    assert_close(errors.std, Y.std(correction=0) / tensor(40, 80).sqrt())


def test_logistic_regression_has_its_fisher_information():
    design, labels = noise(200, 3), (noise(200, seed=1) > 0).double()

    def loss(w):
        return nn.functional.binary_cross_entropy_with_logits(design @ w, labels, reduction="sum")

    w = no.minimize(loss, [0.0] * 3).x
    p = (design @ w).sigmoid()
    expected = ((design.T * p * (1 - p)) @ design).inverse()
    assert_close(no.uncertainty(loss, w, kind="nll").covariance, expected)


def test_an_ill_conditioned_fit_keeps_four_digits():
    """The scaled columns have a condition number of 8e9, so JᵀJ would keep none."""
    from sympy import Matrix

    design = torch.linspace(1, 2, 30, dtype=F64)[:, None] ** torch.arange(10)
    exact = Matrix([[Fraction(v) for v in row] for row in design.tolist()])
    inverse = (exact.T * exact).to_DM().to_field().inv().to_Matrix()
    y = design.sum(1)
    errors = no.uncertainty(lambda p: (design @ p - y).square().sum(), [1.0] * 10, kind="chi2")
    assert errors.std.tolist() == pytest.approx([float(v) ** 0.5 for v in inverse.diagonal()], 1e-4)


@pytest.mark.parametrize("scales", [(1e-12, 1e9, 1.0), (1e100, 1.0, 1e-100)])
def test_errors_follow_the_units(scales):
    x, covariance = scipys()
    scales = tensor(*scales)
    errors = no.uncertainty(lambda p: misfit(p / scales), x * scales)
    assert_close(errors.std / scales, covariance.diagonal().sqrt(), rtol=1e-5, atol=0)


def test_float32_errors_of_tiny_parameters_do_not_underflow():
    x, covariance = scipys()
    t, y = T.float(), Y.float()

    def loss(p):
        return (1e25 * p[0] * (-p[1] * t).exp() + p[2] - y).square().sum()

    scales = tensor(1e-25, 1, 1)
    errors = no.uncertainty(loss, (x * scales).float())
    assert_close(errors.std / scales, covariance.diagonal().sqrt(), rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    ("curve", "start", "free"),
    [
        (lambda p: p[0] * (p[3] - p[1] * T).exp() + p[2], [1, 1, 0, 0.1], [0, 3]),
        (lambda p: decay(p) + p[3], [1, 1, 0, 0], [2, 3]),
        (lambda p: decay(p), [1, 1, 0, 5], [3]),
    ],
)
def test_what_the_data_leave_open_is_infinite_and_named(curve, start, free):
    with pytest.warns(UserWarning, match=rf"do not determine .*x\[{free[-1]}\]"):
        errors = fitted(lambda p: (curve(p) - Y).square().sum(), start)
    assert errors.std.isinf().nonzero().flatten().tolist() == free
    assert_close(errors.std[1], list(scipys())[1][1, 1].sqrt(), rtol=1e-5, atol=0)
    assert str(errors).count("not determined") == len(free)


def test_a_free_direction_of_a_likelihood_is_infinite():
    waits = noise(50).abs()
    with pytest.warns(UserWarning, match="do not determine"):
        errors = fitted(lambda k: (k.prod() * waits - k.prod().log()).sum(), [1.0, 2.0], "nll")
    assert errors.std.isinf().all()


def test_a_held_parameter_is_nan_and_the_others_are_as_if_it_were_fixed():
    with pytest.warns(UserWarning, match=r"a bound holds x\[2\]"):
        errors = fitted(misfit, [1, 1, 0], bounds=(0, tensor(9, 9, 0.4)))
    fixed = fitted(lambda p: misfit([*p, 0.4]), [1, 1])
    assert errors.std[2].isnan()
    assert_close(errors.covariance[:2, :2], fixed.covariance)


@pytest.mark.parametrize(
    ("fn", "x", "kind"),
    [
        (misfit, 1.05 * TRUTH, "squares"),
        (lambda p: (p.cos() - 0.1 * noise(9)).square().sum(), [0.0], "squares"),  # a maximum
        (lambda p: p[0].cosh() - p[1].cosh(), [0.0, 0.0], "nll"),  # a saddle
    ],
)
@pytest.mark.filterwarnings("ignore:the data do not determine")
def test_a_point_that_is_no_minimum_warns(fn, x, kind):
    with pytest.warns(UserWarning, match="not a minimum"):
        assert "not at a minimum" in str(no.uncertainty(fn, x, kind=kind))


def test_an_exact_fit_is_a_minimum():
    assert fitted(misfit, [1, 1, 0], args=decay(TRUTH)).std.max() < 1e-12


@pytest.mark.parametrize(
    ("loss", "cause"),
    [
        (lambda r: r.abs().sum(), "no square.*kind="),
        (lambda r: r.square().sum() + r.abs().sum(), "other parts"),
        (lambda r: (100 * r).square().log1p().sum(), "robust"),
        (lambda r: nn.functional.huber_loss(r, 0 * T, delta=0.02), "robust"),
        (lambda r: r[:3].square().sum(), "too few residuals.*chi2"),
        (lambda r: (r * math.nan).square().sum(), "NaN"),
    ],
)
def test_refusals_name_the_cause(loss, cause):
    with pytest.raises(ValueError, match=cause):
        no.uncertainty(lambda p: loss(decay(p) - Y), TRUTH)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"kind": "normal"}, "kind"),
        ({"bounds": (0, 1)}, "outside the bounds"),
        ({"each": Y.expand(5, -1)}, "row"),
    ],
)
def test_bad_arguments(given, cause):
    with pytest.raises(ValueError, match=cause):
        no.uncertainty(misfit, TRUTH, **given)


def test_a_module_is_read_as_in_a_study():
    model, task = nn.Linear(1, 1).double(), {"loss": nn.MSELoss(), "data": (T[:, None], Y[:, None])}
    before, study = model.weight.clone(), no.multistart(model, 2, **task)
    errors = no.uncertainty(model, study.best.x, **task)
    assert_close(errors.std, fitted(lambda p: (p[0] * T + p[1] - Y).square().sum(), [0, 0]).std)
    assert_close(no.uncertainty(model, study, **task).std, errors.std.expand(2, -1))
    assert "weight[0, 0]" in str(errors)
    assert model.weight.equal(before)
    study.load_best(model)
    assert_close(no.uncertainty(model, **task).std["bias"], errors.std[1:])
    with pytest.raises(ValueError, match="name the trained parameters"):
        no.uncertainty(model, {"bias": model.bias}, **task)


def test_rows_of_starts_without_each_get_a_hint():
    with pytest.raises(RuntimeError, match="pass the Study"):
        no.uncertainty(misfit, TRUTH.expand(5, -1))


def test_one_bad_fit_harms_no_other():
    rows = decay(TRUTH) + 0.03 * noise(5, 40)
    x = no.multistart(misfit, TRUTH.expand(5, -1), each=rows).x
    expected = torch.stack([no.uncertainty(misfit, x[i], args=rows[i]).std for i in (0, 4)])
    rows[1, 3], rows[2], x[2], x[3] = math.nan, 0.5, tensor(0, 1, 0.5), 2 * TRUTH
    with pytest.warns(UserWarning, match="in fit") as caught:
        errors = no.uncertainty(misfit, x, each=rows.numpy())
    said = "\n".join(str(entry.message) for entry in caught)
    for cause in ("not finite in fit 1", "determine x[1] in fit 2", "minimum of the loss in fit 3"):
        assert cause in said
    assert_close(errors.std[[0, 4]], expected)
    assert errors.std[1].isnan().all()
    assert errors.std[2, 1].isinf()


@pytest.mark.filterwarnings("ignore:.*start by start")
def test_a_loss_that_vmap_cannot_run():
    rows = decay(TRUTH) + 0.03 * noise(3, 40)
    x = no.multistart(misfit, TRUTH.expand(3, -1), each=rows).x
    errors = no.uncertainty(lambda p, y: misfit(p, y) if p[0] > 0 else p.sum(), x, each=rows)
    assert_close(errors.std, no.uncertainty(misfit, x, each=rows).std)


def test_the_intervals_of_5000_fits_cover_the_truth():
    t = torch.linspace(0, 4, 200, dtype=F64)

    def loss(p, y):
        return (p[0] * (-p[1] * t).exp() + p[2] - y).square().mean()

    rows = 2 * (-1.3 * t).exp() + 0.5 + 0.05 * noise(5000, 200)
    study = no.multistart(loss, torch.ones(5000, 3, dtype=F64), each=rows)
    errors = no.uncertainty(loss, study.x, each=rows)
    covered = ((study.x - TRUTH).abs() < 1.972 * errors.std).double().mean(0)  # Student's t, 197
    assert ((covered >= 0.94) & (covered <= 0.96)).all()


def test_the_table_rounds_to_the_error_and_survives_pickling():
    errors = fitted(
        lambda p: (p["level"] - 1234 - 0.1 * (-1) ** torch.arange(26)).square().sum(), {"level": 0}
    )
    assert str(pickle.loads(pickle.dumps(errors))).splitlines()[-1].split() == [
        "level",
        "1234.000",
        "0.020",
    ]


@pytest.mark.parametrize("mode", [torch.no_grad, torch.enable_grad])
def test_the_inputs_are_left_alone(mode):
    x = next(scipys()).requires_grad_()
    with mode():
        errors = no.uncertainty(misfit, x)
    assert x.grad is None
    assert not errors.std.requires_grad
