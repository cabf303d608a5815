"""``uncertainty`` on losses whose graph misleads: each gets the right errors, or a refusal."""

import pytest
import torch
from support import tensor
from test_uncertainty import F64, TRUTH, T, Y, decay, misfit, noise, scipys
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torch_newtonopt as no

LINE = torch.stack((torch.ones_like(T), T), 1)


class Sine(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x):
        return x.sin()

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx, grad):
        return (grad * ctx.saved_tensors[0].cos()).detach()


def errors_of(information):
    return information.inverse().diagonal().sqrt()


def close(ours, right, rtol=1e-4):
    assert_close(ours.double(), right, rtol=rtol, atol=0)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e9])
@pytest.mark.parametrize("dtype", [F64, torch.float32])
@pytest.mark.parametrize(
    "loss", [lambda e, w: (w * e * e).sum(), lambda e, w: (e.abs() * w**0.5).square().sum()]
)
@pytest.mark.parametrize("weight", [1e-4, 1.15, 100.0])
def test_zero_residuals_have_the_errors_of_their_weights(loss, weight, dtype, unit):
    design, x = (LINE / tensor(1, unit)).to(dtype), tensor(1, 2 * unit).to(dtype)
    errors = no.uncertainty(lambda p: loss(design @ p - design @ x, weight), x, kind="chi2")
    close(errors.std, errors_of(weight * LINE.T @ LINE) * tensor(1, unit), 5e-3)


@pytest.mark.parametrize("n", [2, 60])
def test_one_cross_term_among_many_squares(n):
    def nll(p):
        a = p - 1
        return (a.square().sum() + 0.8 * a[0] * a[1]) / 2

    information = torch.eye(n, dtype=F64)
    information[0, 1] = information[1, 0] = 0.4
    close(no.uncertainty(nll, torch.ones(n, dtype=F64), kind="nll").std, errors_of(information))


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("plain_share", [0.0, 0.2])
@pytest.mark.parametrize("loss", [lambda r: r.square().sum() / 2, lambda r: r.cosh().sum()])
def test_a_backward_without_a_derivative(loss, plain_share, unit):
    def model(p, sine):
        return 10 * (sine(p[0] / unit * T) + plain_share * p[0] / unit * T + p[1])

    x = tensor(2 * unit, 1.5)
    jacobian = torch.autograd.functional.jacobian(lambda p: model(p, torch.sin), x)
    y = model(x, torch.sin)
    errors = no.uncertainty(lambda p: loss(model(p, Sine.apply) - y), x, kind="nll")
    close(errors.std, errors_of(jacobian.T @ jacobian))


def test_a_batch_checks_each_fit():
    weights = tensor(1, 4, 1, 100)
    x = tensor(1, 2).expand(4, 2)

    def chi2(p, w):
        e = p[0] - 1 + (p[1] - 2) * T
        return (w * e * e).sum()

    errors = no.uncertainty(chi2, x, each=weights, kind="chi2")
    close(errors.std, errors_of(LINE.T @ LINE) / weights.sqrt()[:, None])


def test_a_quadratic_form_is_not_lost_in_a_large_batch():
    precision = 0.6 ** (torch.arange(40) - torch.arange(40)[:, None]).abs().double()
    rows, information = 0.1 * noise(120, 40), LINE.T @ precision @ LINE + torch.eye(2) / 64

    def chi2(p, y):
        e = p[0] + p[1] * T - y
        return e @ precision @ e + (p / 8).square().sum()

    x = torch.linalg.solve(information, LINE.T @ precision @ rows.T).T
    close(
        no.uncertainty(chi2, x, each=rows, kind="chi2").std, errors_of(information).expand(120, 2)
    )


class Length(torch.autograd.Function):
    @staticmethod
    def forward(ctx, e):
        ctx.save_for_backward(e)
        return e.norm(dim=1)

    @staticmethod
    def backward(ctx, grad):
        return grad[:, None] * nn.functional.normalize(ctx.saved_tensors[0], dim=1)


@pytest.mark.parametrize(
    "length",
    [
        lambda e: torch.view_as_complex(e).abs(),
        lambda e: e.norm(dim=1),
        lambda e: torch.hypot(*e.T),
        lambda e: (e[:, 0] ** 2 + e[:, 1] ** 2) ** 0.5,
        lambda e: (e * e).sum(1).sqrt(),
        Length.apply,
    ],
)
def test_a_weighted_length_counts_with_its_components(length):
    points, sigma = noise(40, 2), 1 + T
    total = sigma.pow(-2).sum()
    x = sigma.pow(-2) @ points / total

    def loss(p):
        return (length(p - points) / sigma).square().sum()

    close(no.uncertainty(loss, x, kind="chi2").std, total.rsqrt().expand(2))
    try:
        outcome = no.uncertainty(loss, x).std
    except ValueError as error:
        outcome = str(error)
    if isinstance(outcome, str):
        assert "components" in outcome or "weighted residuals" in outcome
    else:
        close(outcome, (loss(x) / 78 / total).sqrt().expand(2))


@pytest.mark.parametrize("kind", ["squares", "chi2", "nll"])
def test_a_partly_detached_model_is_refused(kind):
    def loss(p):
        return (LINE @ (p + 0.2 * p.detach()) - Y).square().sum()

    x = torch.linalg.lstsq(LINE, Y).solution / 1.2
    with pytest.raises(ValueError, match=r"disagrees with real evaluations.*differentiable"):
        no.uncertainty(loss, x, kind=kind)


def test_one_refuted_fit_harms_no_other():
    def loss(p, share):
        return (LINE @ (p + share * p.detach()) - Y).square().sum()

    shares = tensor(0, 0.5, 0)
    x = torch.linalg.lstsq(LINE, Y).solution / (1 + shares[:, None])
    with pytest.warns(UserWarning, match="disagrees with real evaluations of the loss in fit 1"):
        errors = no.uncertainty(loss, x, each=shares, kind="chi2")
    close(errors.std[::2], errors_of(LINE.T @ LINE).expand(2, 2))
    assert errors.std[1].isnan().all()


@pytest.mark.parametrize("dtype", [F64, torch.float32])
@pytest.mark.parametrize("offset", [0, 1000])
def test_very_noisy_fits_keep_the_gauss_newton_errors(offset, dtype):
    t, rows = T.to(dtype), decay(TRUTH) + 0.3 * noise(100, 40)
    x = no.multistart(misfit, TRUTH.expand(100, -1), each=rows).x
    jacobians = torch.vmap(torch.func.jacrev(decay))(x)
    variances = torch.vmap(misfit)(x, rows) / 37

    def loss(p, y):
        return (p[0] * (-p[1] * t).exp() + p[2] + offset - y).square().sum()

    errors = no.uncertainty(loss, x.to(dtype), each=(rows + offset).to(dtype))
    close(
        errors.std, torch.vmap(errors_of)(jacobians.mT @ jacobians / variances[:, None, None]), 1e-3
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_a_knot_on_a_data_point_keeps_the_errors_of_one_side(sign):
    def hinge(p):
        return p[0] * (sign * (T - p[1])).relu() + p[2]

    x = tensor(2, T[20].item(), 1)
    jacobian = torch.autograd.functional.jacobian(hinge, x)
    errors = no.uncertainty(lambda p: (hinge(p) - hinge(x)).square().sum(), x, kind="chi2")
    close(errors.std, errors_of(jacobian.T @ jacobian))


@pytest.mark.filterwarnings("ignore:the data do not determine", "ignore:x is not a minimum")
@pytest.mark.parametrize("seed", range(4))
def test_the_weak_axes_of_a_network_refute_nothing(seed):
    t = torch.linspace(-2, 2, 100, dtype=F64)
    y = (2 * t).sin() + 0.1 * noise(100)

    def loss(p):
        return ((t[:, None] * p[0] + p[1]).tanh() @ p[2] - y).square().mean()

    errors = no.uncertainty(loss, 0.5 * noise(3, 12, seed=seed))
    assert (errors.std > 0).all()


@pytest.mark.filterwarnings("ignore:x is not a minimum")
def test_a_noisy_fit_may_end_on_several_kinks():
    def hinges(p):
        return (T[:, None] - p[:3]).relu() @ p[3:]

    x = torch.cat((T[[10, 20, 30]], tensor(1, -2, 3)))
    y, jacobian = hinges(x) + 0.1 * noise(40), torch.autograd.functional.jacobian(hinges, x)
    errors = no.uncertainty(lambda p: (hinges(p) - y).square().sum(), x, kind="chi2")
    close(errors.std, errors_of(jacobian.T @ jacobian))


GROUP = torch.arange(40) // 4
ONES, BY_GROUP = torch.ones(40, 1, dtype=F64), nn.functional.one_hot(GROUP).double()
BY_COLUMN = nn.functional.one_hot(torch.arange(40) % 4).double()


def less_group_means(r):
    return r - (r.new_zeros(10).index_add(0, GROUP, r) / 4)[GROUP]


def less_both_means(r):
    r = r.view(10, 4)
    return r - r.mean(0) - r.mean(1, keepdim=True) + r.mean()


def through(centre):
    return lambda model, y: centre(model() - y).square().sum()


@pytest.mark.parametrize(
    ("loss", "means"),
    [
        (through(lambda r: r - r.mean()), ONES),
        (through(lambda r: r - r.sum() / 40), ONES),
        (through(lambda r: (torch.eye(40, dtype=F64) - 1 / 40) @ r), ONES),
        (through(lambda r: r[:, None] - r), ONES),
        (through(less_group_means), BY_GROUP),
        (through(less_both_means), torch.cat((BY_GROUP, BY_COLUMN[:, 1:]), 1)),
        (through(lambda r: torch.cat([g - g.mean() for g in r.split(4)])), BY_GROUP),
        (lambda model, y: (model() - y).std(), ONES),
        (lambda model, y: (model() + (y - model()).mean() - y).square().sum(), ONES),
        (lambda model, y: (model() + (BY_GROUP.T @ (y - model()) / 4)[GROUP] - y).norm(), BY_GROUP),
        (lambda model, y: (model() - model().mean() - (y - y.mean())).square().sum(), ONES),
        (lambda model, y: (model() - y).view(10, 4).var(dim=1).sum(), BY_GROUP),
        (lambda model, y: sum(g.var() for g in (model() - y).split(4)), BY_GROUP),
        (lambda model, y: (model() - y - (model() - y).mean()).square().sum(), ONES),
        (lambda model, y: ((m := model()) - m.mean() - (y - y.mean())).square().sum(), ONES),
    ],
)
@pytest.mark.parametrize("fits", [1, 3])
def test_each_removed_mean_costs_a_degree_of_freedom(loss, means, fits):
    t, rows = noise(40, seed=1), noise(fits, 40)
    design = torch.cat((t[:, None], means), 1)
    solution = torch.linalg.lstsq(design, rows.T).solution.T
    variances = (solution @ design.T - rows).square().sum(1, True) / (40 - design.shape[1])
    errors = no.uncertainty(lambda p, y: loss(lambda: p * t, y), solution[:, :1], each=rows)
    close(errors.std, variances.sqrt() * errors_of(design.T @ design)[0])


@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_a_weighted_mean_costs_one_too(dtype):
    sigma = torch.logspace(-2, 1, 40, dtype=F64)
    y, design = sigma * noise(40), LINE / sigma[:, None]
    solution = torch.linalg.lstsq(design, y / sigma).solution
    variance = (design @ solution - y / sigma).square().sum() / 38
    t, y, sigma = T.to(dtype), y.to(dtype), sigma.to(dtype)

    def loss(p):
        r = p * t - y
        return ((r - r @ sigma**-2 / sigma.pow(-2).sum()) / sigma).square().sum()

    errors = no.uncertainty(loss, solution[1:].to(dtype))
    close(errors.std, variance.sqrt() * errors_of(design.T @ design)[1:], 1e-3)


def test_a_centred_model_with_an_offset_of_its_own_loses_nothing():
    def loss(p):
        m = p[1] * T
        return (m - m.mean() + p[0] - Y).square().sum()

    design = torch.stack((torch.ones_like(T), T - T.mean()), 1)
    x = torch.linalg.lstsq(design, Y).solution
    close(no.uncertainty(loss, x).std, errors_of(design.T @ design * 38 / loss(x)))


@pytest.mark.parametrize("loss", [misfit, lambda p: (decay(p) - Y).cosh().sum()])
def test_a_fixed_parameter_has_no_error(loss):
    bounds = tensor(0, 0, 0.4), tensor(9, 9, 0.4)
    x = no.minimize(loss, [1, 1, 0.4], bounds=bounds).x
    errors = no.uncertainty(loss, x, bounds=bounds, kind="nll")
    others = no.uncertainty(lambda p: loss([*p, 0.4]), x[:2], kind="nll")
    assert_close(errors.covariance, torch.block_diag(others.covariance, 0 * x[2]))
    assert_close(errors.correlation, torch.block_diag(others.correlation, x[2] ** 0))
    assert "fixed" in str(errors)


def test_all_parameters_may_be_fixed():
    assert not no.uncertainty(misfit, TRUTH, bounds=(TRUTH, TRUTH)).covariance.any()


def test_the_check_stays_within_the_bounds():
    x, covariance = scipys()

    def loss(p):
        assert (p.detach() >= x - 1e-9).all()
        return misfit(p)

    close(no.uncertainty(loss, x, bounds=(x - 1e-9, 9)).covariance, covariance)


def exhausts_memory(p):
    return torch.empty(1 << 60, dtype=torch.uint8).sum() + p.sum()


def reentrant(p):
    return (checkpoint(decay, p, use_reentrant=True) - Y).square().sum()


@pytest.mark.parametrize(
    ("fn", "x", "error", "text"),
    [
        (lambda p: p.cosh().sum(), torch.zeros(30000), ValueError, "at most 10000 parameters"),
        (
            lambda p: (p.sum() - 1).expand(1 << 21).square().sum(),
            torch.zeros(4000),
            ValueError,
            "lacks the memory for a 2097152 × 4000 Jacobian",
        ),
        (exhausts_memory, TRUTH, torch.OutOfMemoryError, "uncertainty ran out of memory"),
        (reentrant, TRUTH, RuntimeError, "use_reentrant"),
    ],
)
def test_refusals_advise_only_what_this_function_can_do(fn, x, error, text):
    with pytest.raises(error, match=text) as caught:
        no.uncertainty(fn, x, kind="nll")
    assert not any(word in str(caught.value) for word in ("max_size", "Levenberg", "BFGS", "Broy"))


CENTRING = torch.eye(len(T), dtype=F64) - 1 / len(T)
REPEATED = {
    "two terms": lambda f, y: (f - y).square().sum() + nn.functional.mse_loss(f, y),
    "either sign": lambda f, y: (f - y).square().sum() + 0.3 * (y - f).square().sum(),
    "broadcast": lambda f, y: (f[:, None] - y[:, None].expand(-1, 3)).square().sum(),
    "spectrum": lambda f, y: torch.fft.fft(f - y).abs().square().sum(),
    "two spectra": lambda f, y: (torch.fft.fft(f) - torch.fft.fft(y)).abs().square().sum(),
}


@pytest.mark.parametrize("count", [24, 25])
@pytest.mark.parametrize("name", REPEATED)
def test_residuals_that_repeat_others_add_no_degree_of_freedom(name, count):
    def errors(loss):
        return no.uncertainty(lambda p: loss(decay(p)[:count], Y[:count]), x).std

    x = no.minimize(lambda p: (decay(p) - Y)[:count].square().sum(), TRUTH).x
    close(errors(REPEATED[name]), errors(nn.functional.mse_loss))


def test_two_sets_of_data_for_one_model_both_count():
    both = torch.stack((Y, decay(TRUTH) + 0.05 * noise(2, len(T))[1]))

    def in_two_terms(p):
        return sum((decay(p) - y).square().sum() for y in both)

    x = no.minimize(in_two_terms, TRUTH).x
    jacobian = torch.autograd.functional.jacobian(decay, x)
    variance = in_two_terms(x) / (both.numel() - len(x))
    expected = errors_of(2 * jacobian.T @ jacobian / variance)
    close(no.uncertainty(in_two_terms, x).std, expected)
    close(no.uncertainty(lambda p: (decay(p) - both).square().sum(), x).std, expected)


def test_a_mean_that_is_removed_from_model_and_data_apart_is_counted():
    y = 3 + (2 * T).sin() + 0.1 * noise(len(T))

    def apart(p):
        return (CENTRING @ (p * T).sin() - CENTRING @ y).square().sum()

    def with_intercept(p):
        return ((p[0] * T).sin() + p[1] - y).square().sum()

    x = no.minimize(with_intercept, [2, 3]).x
    close(no.uncertainty(apart, x[:1]).std, no.uncertainty(with_intercept, x).std[:1])


@pytest.mark.parametrize(
    "normalise",
    [
        lambda v: nn.functional.layer_norm(v, v.shape),
        lambda v: nn.functional.group_norm(v[None], 2)[0],
        lambda v: nn.functional.normalize(v, dim=0),
        lambda v: (v - v.mean()) / v.std(),
        lambda v: v * v.square().mean().rsqrt(),
    ],
)
def test_a_normalised_model_is_named_in_a_warning(normalise):
    def loss(p):
        return (normalise((-p * T[::4]).exp()) - normalise(Y[::4])).square().sum()

    with pytest.warns(UserWarning, match="normalised by their own spread"):
        no.uncertainty(loss, no.minimize(loss, [1]).x)


@pytest.mark.parametrize("intercept", [0.0, 0.3, 50.0])
@pytest.mark.parametrize(
    "nll",
    [
        lambda r: r @ CENTRING @ r / 2,
        lambda r: (CENTRING @ r).square().sum() / 2,
        lambda r: (CENTRING @ r).cosh().sum(),
        lambda r: (r * (CENTRING @ r)).sum().exp(),
        lambda r: r.logsumexp(0) - r.mean(),
    ],
)
def test_a_likelihood_leaves_a_parameter_without_effect_open(nll, intercept):
    y = T + 0.1 * noise(len(T))
    slope = no.minimize(lambda p: nll(p * T - y), [1]).x
    x = torch.cat((slope, tensor(intercept).view(1)))
    with pytest.warns(UserWarning, match="determine"):
        std = no.uncertainty(lambda p: nll(p[0] * T + p[1] - y), x, kind="nll").std
    assert std[1].isinf()
    close(std[:1], no.uncertainty(lambda p: nll(p * T - y), slope, kind="nll").std)
