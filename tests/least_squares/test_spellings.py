"""Every way to write a loss gives its Gauss–Newton matrix, and the fit that goes with it."""

from functools import reduce

import pytest
import torch
from support import gauss_newton, tensor
from torch import distributions
from torch.autograd.functional import hessian, jacobian
from torch.nn import functional as F

import torch_newtonopt as no

LM = no.LevenbergMarquardt
GENERATOR = torch.Generator().manual_seed(0)
A, Y, ROOT = (torch.randn(12, n, generator=GENERATOR, dtype=torch.float64) for n in (3, 1, 12))
Y, W, PRECISION, START = Y[:, 0], ROOT[0].exp(), ROOT @ ROOT.T, tensor(0.3, -0.2, 0.5)
LABELS, TRUTHS = torch.arange(4) % 3, (ROOT[1] > 0).double()
OTHER = Y.clone().requires_grad_()


def e(x):
    return A @ x - Y


def z(x):
    return torch.complex(e(x)[:6], e(x)[6:])


def twice(operation):
    return lambda x: operation(r := e(x), r)


# With linear residuals, these are quadratic, so that the matrix is their Hessian.
QUADRATIC = {
    "power": lambda x: (e(x) ** 2).sum(),
    "float power": lambda x: e(x).pow(2.0).mean(),
    "tensor power": lambda x: e(x).pow(torch.tensor(2.0)).mean(),
    "in place": lambda x: e(x).square_().sum(),
    "abs": lambda x: e(x).abs().square().sum(),
    "product": twice(lambda a, b: (a * b).sum()),
    "weighted product": twice(lambda a, b: (0.5 * W * a * b).sum()),
    "dot": twice(torch.dot),
    "matmul": twice(lambda a, b: (a[None] @ b[:, None]).sum()),
    "einsum": twice(lambda a, b: torch.einsum("i,i,i->", a, W, b)),
    "vecdot": twice(torch.linalg.vecdot),
    "inner": twice(torch.inner),
    "precision": twice(lambda a, b: a @ PRECISION @ b),
    "written twice": lambda x: (e(x) * e(x)).sum(),
    "dot written twice": lambda x: e(x) @ e(x),
    "matmul written twice": lambda x: (e(x)[None] @ e(x)[:, None]).sum(),
    "difference written twice": lambda x: (W * ((p := A @ x) - Y) * (p - Y)).sum(),
    "mse": lambda x: F.mse_loss(A @ x, Y),
    "mse swapped": lambda x: F.mse_loss(Y, A @ x, reduction="sum"),
    "mse on both": lambda x: (W * F.mse_loss(A @ x, Y + x[0], reduction="none")).sum(),
    "norm squared": lambda x: e(x).norm() ** 2,
    "norm times norm": lambda x: (size := torch.linalg.norm(e(x))) * size,
    "norms of rows": lambda x: e(x).view(4, 3).norm(dim=-1).square().mean(),
    "Frobenius": lambda x: torch.linalg.matrix_norm(e(x).view(4, 3)).square(),
    "dist": lambda x: torch.dist(A @ x, Y) ** 2,
    "root squared": lambda x: e(x).square().mean().sqrt() ** 2,
    "hypot": lambda x: torch.hypot(e(x)[:6], e(x)[6:]).square().sum(),
    "variance": lambda x: e(x).view(3, 4).var(dim=-1).sum() + e(x).std() ** 2,
    "terms": lambda x: sum(k * part.square().mean() for k, part in enumerate(e(x).chunk(3), 1)),
    "penalty": lambda x: F.mse_loss(A @ x, Y) + 0.1 * x @ x,
    "linear part": lambda x: e(x).square().sum() + x.sum(),
    "complex abs": lambda x: z(x).abs().square().sum(),
    "complex conj": lambda x: ((c := z(x)) * c.conj()).real.sum(),
    "complex vdot": lambda x: torch.vdot(c := z(x), c).real,
    "complex parts": lambda x: (z(x).real ** 2 + z(x).imag ** 2).sum(),
    "complex norm": lambda x: z(x).norm() ** 2,
    "Normal": lambda x: -distributions.Normal(A @ x, W).log_prob(Y).sum(),
    "MultivariateNormal": lambda x: -distributions.MultivariateNormal(A @ x, PRECISION).log_prob(Y),
    "gaussian_nll": lambda x: F.gaussian_nll_loss(A @ x, Y, W),
}


def logits(x):
    return (A @ x).view(4, 3)


# With linear logits, the generalised Gauss–Newton matrix is the Hessian too.
LIKELIHOODS = {
    "cross-entropy": lambda x: F.cross_entropy(logits(x), LABELS),
    "weighted": lambda x: F.cross_entropy(logits(x), LABELS, W[:3], ignore_index=1),
    "smoothed": lambda x: F.cross_entropy(logits(x), LABELS, label_smoothing=0.1),
    "soft labels": lambda x: F.cross_entropy(logits(x), Y.view(4, 3).softmax(1)),
    "nll": lambda x: F.nll_loss(logits(x).log_softmax(-1), LABELS),
    "Categorical": lambda x: -distributions.Categorical(logits=logits(x)).log_prob(LABELS).sum(),
    "log of softmax": lambda x: -logits(x).softmax(1)[torch.arange(4), LABELS].log().mean(),
    "bce": lambda x: F.binary_cross_entropy((A @ x).sigmoid(), TRUTHS, W),
    "bce logits": lambda x: F.binary_cross_entropy_with_logits(A @ x, TRUTHS, W, pos_weight=W),
    "logsigmoid": lambda x: -F.logsigmoid(ROOT[1] * (A @ x)).sum(),
    "bce by hand": lambda x: (
        -(TRUTHS * (p := (A @ x).sigmoid()).log() + (1 - TRUTHS) * (1 - p).log()).mean()
    ),
}
# Functions of each residual's size, whose matrix has the weights ρ'(r)/r.
REWEIGHTED = {
    "root": lambda r: r.square().mean().sqrt(),
    "norm": torch.norm,
    "logarithm": lambda r: r.square().sum().log(),
    "Cauchy": lambda r: r.square().log1p().sum(),
    "Geman-McClure": lambda r: (r**2 / (1 + r**2)).sum(),
    "pseudo-Huber": lambda r: (1 + r * r).sqrt().sum(),
    "Huber": lambda r: F.huber_loss(r, 0 * Y, delta=0.7),
    "smooth L1": lambda r: F.smooth_l1_loss(r, 0 * Y, beta=0.7, reduction="sum"),
    "log cosh": lambda r: r.cosh().log().sum(),
    "fourth power": lambda r: (r**4).sum(),
}
LOSSES = {
    **QUADRATIC,
    **LIKELIHOODS,
    **{name: lambda x, rho=rho: rho(e(x)) for name, rho in REWEIGHTED.items()},
}


@pytest.mark.parametrize("name", [*QUADRATIC, *LIKELIHOODS])
def test_the_matrix_is_the_hessian(name):
    torch.testing.assert_close(gauss_newton(LOSSES[name], START), hessian(LOSSES[name], START))


@pytest.mark.parametrize(
    "loss",
    [
        lambda r: r.norm() ** 2,
        lambda r: r.view(4, 3).norm(dim=1).square().sum(),
        lambda r: 11 * r.std() ** 2 + 12 * r.mean() ** 2,
    ],
)
def test_a_squared_norm_keeps_its_weights_where_the_residuals_are_zero(loss):
    torch.testing.assert_close(gauss_newton(lambda x: loss(A @ (x - START)), START), 2 * A.T @ A)


@pytest.mark.parametrize("name", REWEIGHTED)
def test_the_matrix_is_that_of_reweighted_least_squares(name):
    weights = jacobian(REWEIGHTED[name], e(START)) / e(START)
    torch.testing.assert_close(gauss_newton(LOSSES[name], START), A.T * weights @ A)


@pytest.mark.parametrize("name", LOSSES)
def test_it_converges_to_the_minimum(name):
    result, best = (no.minimize(LOSSES[name], START, method) for method in (LM, no.BFGS))
    assert result.status == "converged"
    assert result.x.tolist() == pytest.approx(best.x.tolist(), abs=1e-5)
    assert result.n_iter <= 6 or name not in QUADRATIC


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.filterwarnings("ignore:the starts run one by one", "ignore:There is a performance")
def test_a_batch_follows_its_solo_runs(name):
    starts = torch.stack([START, -START, 2 * START])
    study = no.multistart(LOSSES[name], starts, LM, max_iter=3)
    solo = [no.minimize(LOSSES[name], start, LM, max_iter=3).x for start in starts]
    torch.testing.assert_close(study.x, torch.stack(solo))


SCALES = {
    "Normal": lambda r, s: -distributions.Normal(r, s.exp()).log_prob(0 * Y).sum(),
    "gaussian_nll": lambda r, s: F.gaussian_nll_loss(r, 0 * Y, (2 * s).exp().expand(12)),
    "precision": lambda r, s: 0.5 * (-2 * s).exp() * r.square().mean() + s,
    "standardised": lambda r, s: (0.5 * (r / s.exp()) ** 2 + s).sum(),
}


@pytest.mark.parametrize("name", SCALES)
def test_a_learned_noise_level(name):
    result = no.minimize(lambda x: SCALES[name](e(x[:3]), x[3]), [0.0, 0, 0, 1], LM, max_iter=60)
    best = torch.linalg.lstsq(A, Y).solution
    assert result.status == "converged"
    expected = torch.cat((best, e(best).square().mean().log().view(1) / 2))
    torch.testing.assert_close(result.x, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "loss",
    [
        lambda x: e(x).abs().sum(),
        lambda x: x.cosh().sum(),
        lambda x: e(x).norm(p=1),
        lambda x: x.exp().sum() + OTHER.square().sum(),
    ],
)
def test_a_loss_without_squares_names_broyden(loss):
    x = START.clone().requires_grad_()
    with pytest.raises(ValueError, match="Broyden"):
        LM([x]).step(lambda: loss(x))
    assert torch.equal(x, START)
    with pytest.raises(ValueError, match="Broyden"):
        no.multistart(loss, torch.stack([START, -START]), LM)


# Losses for which one rule of the walk decides the terms, each with their kinds and sizes.
SQUARE, SCALE = ("square", 12), ("scale", 1)
TERMS = {
    "one residual in two squares": (lambda r, s: r.square().sum() + r.pow(4).sum(), [SQUARE]),
    "a smoothed norm": (lambda r, s: (r.square().sum() + 1e-9).sqrt() ** 2, [SQUARE]),
    "stacked norms": (lambda r, s: torch.stack([r.norm()] * 2).square().sum(), [("norm", 12)]),
    "a target for a norm": (lambda r, s: (-1 + r.square().sum()) ** 2, [("square", 1)]),
    "an inverse norm": (lambda r, s: (r.square().sum() ** -1) ** 2, [("square", 1)]),
    "a ratio that is no likelihood": (lambda r, s: (r / s.exp()).square().sum(), [SQUARE]),
    "a quotient": (lambda r, s: (r / s.exp()).square().sum() + s, [SQUARE, SCALE]),
    "a product": (lambda r, s: (r * (-s).exp()).square().sum() + s, [SQUARE, SCALE]),
    "a negated square": (lambda r, s: s - (-r.square() / s.exp()).sum(), [SCALE, SQUARE]),
    "a scale from a long recurrence": (
        lambda r, s: (r.square() / reduce(lambda v, _: v.cos(), range(1200), s)).sum() + s,
        [SCALE, SQUARE],
    ),
}


@pytest.mark.parametrize("name", TERMS)
def test_the_terms_that_are_found(name):
    loss, expected = TERMS[name]
    result = no.minimize(lambda x: loss(e(x), x[0]), START, LM, max_iter=1)
    assert [(term.kind, term.size) for term in result.terms] == expected


def test_the_terms_are_shown():
    result = no.minimize(lambda x: F.huber_loss(A @ x, Y) + x.norm() ** 2, START, LM)
    assert [(term.kind, term.size) for term in result.terms] == [("Huber", 12), ("norm", 3)]
