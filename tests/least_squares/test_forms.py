"""Correlated residuals are read as squares in any spelling, size and units, and nothing else is."""

import pytest
import torch
from support import gauss_newton, tensor
from torch.autograd.functional import hessian, jacobian

import torch_newtonopt as no
from torch_newtonopt._autograd.tape import Tape
from torch_newtonopt._least_squares.squares import whitening
from torch_newtonopt._least_squares.squares.terms import find_squares

F64 = torch.float64


def normal(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=F64)


def chain(size, rho=0.6):
    steps = torch.arange(size, dtype=F64)
    return rho ** (steps - steps[:, None]).abs()


def line(size):
    return torch.linspace(0, 1, size, dtype=F64)[:, None] ** torch.arange(2)


def read(loss, x):
    """Return the loss's terms, and whether it has other parts."""
    x = x.clone().requires_grad_()
    tape = Tape(x.detach()[None], [loss(x)], [None], [x], lambda parts: parts[0][None])
    return find_squares(tape, 1.0), tape.partial


def errors(information):
    return information.inverse().diagonal(dim1=-2, dim2=-1).sqrt()


M, START = 20, tensor(0.3, -0.2)
X, Y, C = normal(M, 2, seed=3), normal(M), chain(M)
P, L, SIGMA = C.inverse(), torch.linalg.cholesky(C), torch.logspace(-6, 6, M, dtype=F64)
BLOCKS = normal(10, 2, 2).mT @ normal(10, 2, 2)
ROOT = torch.complex(normal(10, 10), normal(10, 10, seed=1))
CENTRING, MASK = torch.eye(M, dtype=F64) - 1 / M, (Y > 0).double()
FORMS = {
    "matrix": lambda r: r @ P @ r,
    "on the right": lambda r: r @ (P @ r),
    "asymmetric": lambda r: r @ (P + P.triu(1) - P.tril(-1)) @ r,
    "solve": lambda r: r @ torch.linalg.solve(C, r),
    "cholesky_solve": lambda r: r @ torch.cholesky_solve(r[:, None], L)[:, 0],
    "cholesky_solve on a column": lambda r: (r[None] @ torch.cholesky_solve(r[:, None], L)).sum(),
    "lu_solve": lambda r: (
        r @ torch.linalg.lu_solve(*torch.linalg.lu_factor(C), r[:, None]).squeeze()
    ),
    "solve_triangular": lambda r: (
        (w := torch.linalg.solve_triangular(L, r[:, None], upper=False)).T @ w
    ).sum(),
    "einsum": lambda r: torch.einsum("i,ij,j", r, P, r),
    "multi_dot": lambda r: torch.linalg.multi_dot([r, P, r]),
    "outer": lambda r: (P * torch.outer(r, r)).sum(),
    "broadcast": lambda r: (r[:, None] * P * r).sum(),
    "rows": lambda r: ((P * r).sum(1) * r).sum(),
    "sparse": lambda r: r @ (P.to_sparse() @ r),
    "mixed scales": lambda r: (e := r * SIGMA) @ (P / SIGMA / SIGMA[:, None]) @ e,
    "blocks": lambda r: ((e := r.view(10, 2, 1)).mT @ BLOCKS @ e).sum(),
    "blocks by einsum": lambda r: torch.einsum("ip,pij,jp", e := r.view(2, 10), BLOCKS, e),
    "one block for all": lambda r: ((e := r.view(10, 2)) @ BLOCKS[0] * e).sum(),
    "Hermitian": lambda r: (
        ((z := torch.complex(r[:10], r[10:])).conj() @ (ROOT.mH @ ROOT) @ z).real
    ),
    "Hermitian by vdot": lambda r: (
        torch.vdot(z := torch.complex(r[:10], r[10:]), torch.linalg.solve(ROOT.mH @ ROOT, z)).real
    ),
    "singular": lambda r: r @ CENTRING @ r,
    "masked": lambda r: r @ (P * MASK * MASK[:, None]) @ r,
    "slices written twice": lambda r: r[:5] @ P[:5, :5] @ r[:5],
    "all written twice": lambda r: (r.clone() - 1) @ P @ (r.clone() - 1),
}


@pytest.mark.parametrize("name", FORMS)
def test_a_form_is_its_squares(name):
    def loss(x):
        return FORMS[name](X @ x - Y)

    (term,), partial = read(loss, START)
    assert not partial
    torch.testing.assert_close((term.weights * term.residuals**2).sum() / 2, loss(START))
    torch.testing.assert_close(gauss_newton(loss, START), hessian(loss, START))


@pytest.mark.parametrize("name", [name for name in FORMS if name != "sparse"])
@pytest.mark.filterwarnings("ignore:There is a performance")
def test_a_batch_of_forms_takes_the_same_steps(name):
    def loss(x):
        return FORMS[name](X @ x - Y)

    best = START - hessian(loss, START).inverse() @ jacobian(loss, START)
    study = no.multistart(loss, normal(3, 2), no.LevenbergMarquardt, max_iter=8)
    torch.testing.assert_close(study.x, best.expand(3, 2), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("matrix", [P, CENTRING])
def test_residuals_correspond_between_calls_whatever_stands_above_the_form(matrix):
    def residuals(x, above):
        return read(lambda x: above((r := X @ x - Y) @ matrix.clone() @ r), x)[0][0]

    first, second = residuals(START, torch.log), residuals(-START, torch.sqrt)
    middle = residuals(0 * START, torch.clone)
    torch.testing.assert_close((first.residuals + second.residuals) / 2, middle.residuals)
    assert middle.weights.count_nonzero() == torch.linalg.matrix_rank(matrix)


def test_a_model_that_is_written_twice_keeps_its_residuals():
    def model(x):
        return x[0] * (x[1] * X[:, 1]).exp()

    once = read(lambda x: (r := Y - model(x)) @ P @ r, START)
    twice = read(lambda x: (Y - model(x)) @ P @ (Y - model(x)), START)
    torch.testing.assert_close(twice[0][0].residuals, once[0][0].residuals)
    assert not twice[1]


def test_a_matrix_is_factored_again_only_if_it_has_changed(monkeypatch):
    calls, factor, matrix = [], whitening._factor, P.clone()
    monkeypatch.setattr(whitening, "_factor", lambda blocks: calls.append(1) or factor(blocks))

    def loss(x):
        return ((r := X @ x - Y) @ matrix @ r).sqrt()

    no.minimize(loss, START)
    assert len(calls) == 1
    matrix[3, 3] *= 1.001
    best = torch.linalg.solve(X.T @ matrix @ X, X.T @ matrix @ Y)
    torch.testing.assert_close(no.minimize(loss, START).x, best, rtol=1e-6, atol=0)
    assert len(calls) == 2


def test_an_ill_conditioned_matrix_is_factored_once(monkeypatch):
    calls, factor, t = [], whitening._factor, line(100)[:, 1]
    monkeypatch.setattr(whitening, "_factor", lambda blocks: calls.append(1) or factor(blocks))
    kernel = (-50 * (t - t[:, None]) ** 2).exp() + 1e-8 * torch.eye(100)
    for x in (START, -START):
        assert not read(lambda x: (r := line(100) @ x) @ torch.linalg.solve(kernel, r), x)[1]
    assert len(calls) == 1


@pytest.mark.parametrize("own_sigma", [False, True])
def test_a_thousand_fits_have_the_errors_of_each_alone(own_sigma):
    data = normal(1000, M)
    sigma = normal(1000, M, seed=1).exp() if own_sigma else torch.ones_like(data)
    precision = P / sigma[:, None] / sigma[:, :, None]
    information = X.T @ precision @ X + torch.eye(2) / 64
    best = torch.linalg.solve(information, (X.T @ precision @ data[..., None])[..., 0])

    def chi2(x, y, matrix):
        return (r := X @ x - y) @ matrix @ r + (x / 8).square().sum()

    study = no.multistart(chi2, torch.ones(1000, 2, dtype=F64), each=(data, precision))
    torch.testing.assert_close(study.x, best, rtol=1e-6, atol=1e-6)
    found = no.uncertainty(chi2, best, each=(data, precision), kind="chi2")
    torch.testing.assert_close(found.std, errors(information))


def test_each_of_thousands_of_points_has_its_own_block():
    design, roots = normal(5000, 2, 2), torch.eye(2) + 0.3 * normal(5000, 2, 2, seed=1)
    seen, weights = normal(5000, 2, 1, seed=2), roots.mT @ roots

    def chi2(x):
        return ((e := design @ x[:, None] - seen).mT @ weights @ e).sum()

    result = no.minimize(chi2, START)
    assert [term.size for term in result.terms] == [10000]
    right = errors((design.mT @ weights @ design).sum(0))
    torch.testing.assert_close(no.uncertainty(chi2, result.x, kind="chi2").std, right)


@pytest.mark.parametrize("by_solve", [False, True])
def test_float32_keeps_the_points_with_a_large_sigma(by_solve):
    sigma = torch.logspace(-2, 2, 200, dtype=F64)
    covariance = chain(200) * sigma * sigma[:, None]
    precision = chain(200).inverse() / sigma / sigma[:, None]
    design = torch.stack((line(200)[:, 0], (line(200)[:, 1] > 0.7).double()), 1)

    def chi2(x):
        r = design.float() @ x
        return r @ (
            torch.linalg.solve(covariance.float(), r) if by_solve else precision.float() @ r
        )

    found = no.uncertainty(chi2, torch.zeros(2, dtype=torch.float32), kind="chi2").std
    torch.testing.assert_close(
        found.double(), errors(design.T @ precision @ design), rtol=1e-3, atol=0
    )


NOT_ONLY_SQUARES = {
    "cross term": lambda x: x[0] * x[1],
    "cross term at its mode": lambda x: (x[0] - 0.3) * (x[1] + 0.2),
    "equal slopes": lambda x: (x - START).sin() @ (x - START),
    "two powers": lambda x: (x - START) ** 2 @ (x - START) ** 3,
    "two frequencies": lambda x: (1 * (1 * (x - START)).sin()) @ (2 * (0.5 * (x - START)).sin()),
    "two roots": lambda x: (x - 1) @ (x - 3),
    "linear in a part": lambda x: (x - START) @ (tensor(1.0, 0.0) * (x - START) + tensor(0.0, 1.0)),
    "indefinite": lambda x: x @ (1 + x.new_ones(2, 2) - torch.eye(2)) @ x,
    "no diagonal": lambda x: x @ x.flip(0),
    "too large": lambda x: (r := x.repeat(whitening.LARGEST_BLOCK)) @ (r.cumsum(0)),
}


@pytest.mark.parametrize("name", NOT_ONLY_SQUARES)
def test_other_products_are_not_dropped(name):
    assert read(lambda x: x.square().sum() + NOT_ONLY_SQUARES[name](x), START)[1]


@pytest.mark.parametrize("inner", ["cross term", "two roots", "indefinite"])
def test_another_product_may_be_a_residual(inner):
    (term,), partial = read(lambda x: NOT_ONLY_SQUARES[inner](x) ** 2, START)
    assert not partial
    assert term.residuals == NOT_ONLY_SQUARES[inner](START)


def test_factors_that_are_both_zero_keep_their_weights():
    weights = Y.exp()

    def chi2(x):
        return (weights * (e := X @ x - X @ START) * e).sum()

    found = no.uncertainty(chi2, START, kind="chi2").std
    torch.testing.assert_close(found, errors(X.T * weights @ X))
