"""Each fast update and factorisation against its plain dense formula."""

import math
from itertools import pairwise

import pytest
import scipy.linalg
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import rosenbrock

import torch_newtonopt as no
from torch_newtonopt._batch.rows import measure
from torch_newtonopt._linalg.algebras import adaptive_basis, hartley, reflect
from torch_newtonopt._linalg.definite import absolute_factor, inverse, shifted_factor, solve
from torch_newtonopt._linalg.gill_murray import gill_murray
from torch_newtonopt._loop.rule import Step
from torch_newtonopt._objectives.point import Point
from torch_newtonopt._optim.optimizer import configure

F64 = torch.float64
seeded = settings(max_examples=60, deadline=None, derandomize=True, database=None)
SECANT = [
    (no.LQN, {}),
    (no.LkQN, {}),
    (no.LkQN, {"scaled": False}),
    (no.LkQN, {"secant": False}),
    (no.LkQN, {"algorithm": 2}),
    (no.LkQN, {"algorithm": "modified"}),
    (no.LBFGS, {}),
    (no.BFGS, {}),
    (no.DFP, {}),
    (no.Broyden, {"theta": 0.0}),
    (no.Broyden, {"theta": None}),
]
NON_SECANT = [(no.LQN, {"secant": False}), (no.LkQN, {"algorithm": 2, "secant": False})]


class Model:
    """A direction rule that is fed pairs by hand."""

    def __init__(self, method, n, dtype=F64, **options):
        self.rule = configure(method, torch.zeros(n), options)[0].rule
        self.memory, self.zero = self.rule.Memory(), torch.zeros(1, n, dtype=dtype)
        self.units = torch.eye(n, dtype=dtype)

    def direction(self, g):
        point = Point(self.zero, 0.0, g[None], g.double().norm().item())
        return self.rule.direction(self.memory, point, None)

    def solve(self, g):
        direction = self.direction(g)
        return -direction.length / getattr(self.memory, "trial_length", 1) * direction.vector[0]

    def inverse(self):
        return torch.stack([self.solve(unit) for unit in self.units])

    def feed(self, s, y):
        """As the step from a gradient, the size of ``y``, whose direction is along ``s``."""
        vectors = torch.stack([self.direction(unit).vector[0] for unit in self.units])
        g = torch.linalg.lstsq(vectors.double().T, s.double(), rcond=0).solution
        length = (g.norm() / y.double().norm()).nan_to_num(1, 1).item()
        slope = (g @ s.double()).item() / length**2
        old, new = Point(self.zero, 0.0, self.zero, 1.0), Point(s[None], 0.0, y[None], 1.0)
        self.rule.update(self.memory, Step(old, new, s[None], slope, length, length))


def pairs(n, count, seed=0, parallel=False):
    generator = torch.Generator().manual_seed(seed)
    root = torch.randn(n, n, generator=generator, dtype=F64)
    hessian = 3 * torch.eye(n, dtype=F64) if parallel else root @ root.T / n + torch.eye(n)
    return [(s, hessian @ s) for s in torch.randn(count, n, generator=generator, dtype=F64)]


def bfgs(b, s, y):
    return b + y.outer(y) / (s @ y) - (b @ s).outer(b @ s) / (s @ b @ s)


def fit(u, b):
    return u @ (u.T @ b @ u).diagonal().diag() @ u.T


def paper_basis(s, y):
    n, b = len(s), s @ y / (s.norm() * y.norm())
    x = torch.full_like(s, b / (1 + math.sqrt(1 - b * b * (n - 1) + b * (n - 2))))
    x[0] = 1
    r, x = x.flip(0) * s.norm() / x.norm(), x * y.norm() / x.norm()

    def householder(v):
        return torch.eye(n, dtype=F64) - 2 * v.outer(v) / (v @ v)

    first = householder(s - y - (r - x))
    return (householder(first @ s - r) @ first).T


@pytest.mark.parametrize("secant", [True, False])
@pytest.mark.parametrize("algorithm", ["hartley", 1, 2, "modified"])
@pytest.mark.parametrize("n", [3, 8])
def test_structured_updates(algorithm, secant, n):
    method, options = (
        (no.LQN, {}) if algorithm == "hartley" else (no.LkQN, {"algorithm": algorithm})
    )
    model = Model(method, n, secant=secant, scaled=False, **options)
    a = u = torch.eye(n, dtype=F64)
    for s, y in pairs(n, 8):
        model.feed(s, y)
        b = bfgs(a, s, y)
        if algorithm == "hartley":
            angle = 2 * math.pi / n * torch.arange(n, dtype=F64).outer(torch.arange(n, dtype=F64))
            u = (angle.cos() + angle.sin()) / math.sqrt(n)
        elif algorithm != "modified" or ((u.T @ y) / (u.T @ s)).min() <= 0:
            u = paper_basis(s, y)
        a = u @ ((u.T @ y) / (u.T @ s)).diag() @ u.T if algorithm == 1 else fit(u, b)
        torch.testing.assert_close(model.inverse(), (b if secant else a).inverse())


@pytest.mark.parametrize("size", [1, 3, 20])
def test_limited_memory(size):
    model, history = Model(no.LBFGS, 6, history_size=size), pairs(6, 8)
    for k, (s, y) in enumerate(history, 1):
        model.feed(s, y)
        b = torch.eye(6, dtype=F64) * (y @ y) / (s @ y)
        for pair in history[:k][-size:]:
            b = bfgs(b, *pair)
        torch.testing.assert_close(model.inverse(), b.inverse())


@pytest.mark.parametrize("theta", [0.0, 0.3, 1.0])
@pytest.mark.parametrize("scaling", [False, True])
def test_broyden_family(theta, scaling):
    model, b = Model(no.Broyden, 5, theta=theta, self_scaling=scaling), None
    for k, (s, y) in enumerate(pairs(5, 8)):
        y = y / 5**k  # a falling curvature, so that the scaling acts and is folded into the matrix
        model.feed(s, y)
        b = torch.eye(5, dtype=F64) * (s @ y) / (s @ s) if b is None else b
        b = b * (min(1, (s @ y) / (s @ b @ s)) if scaling else 1)
        v = y / (s @ y) - b @ s / (s @ b @ s)
        b = bfgs(b, s, y) + theta * (s @ b @ s) * v.outer(v)
        torch.testing.assert_close(model.inverse(), b.inverse())


@pytest.mark.parametrize(("method", "options"), SECANT + NON_SECANT)
@seeded
@given(
    n=st.sampled_from([1, 2, 3, 7]),
    seed=st.integers(0, 999),
    parallel=st.booleans(),
    dtype=st.sampled_from([torch.float32, F64]),
    s_power=st.sampled_from([-12, 0, 12]),
    y_power=st.sampled_from([-12, 0, 12]),
)
def test_secant_equation_and_definiteness(
    method, options, n, seed, parallel, dtype, s_power, y_power
):
    if options.get("scaled") is False:  # from the identity, the pair must be on its scale
        y_power = s_power
    model = Model(method, n, dtype, **options)
    for s, y in pairs(n, 3, seed, parallel):
        s, y = (s * 10.0**s_power).to(dtype), (y * 10.0**y_power).to(dtype)
        model.feed(s, y)
        matrix = model.inverse().double()
        assert torch.linalg.eigvalsh(matrix + matrix.T).min() > 0
        if (method, options) in SECANT:
            error = (matrix @ y.double() - s).norm() / s.double().norm()
            assert error < 8 * math.sqrt(torch.finfo(dtype).eps)


@seeded
@given(st.integers(1, 6), st.integers(0, 999), st.booleans(), st.sampled_from([1e-9, 1, 1e9]))
def test_adaptive_basis_maps_s_to_y_at_any_ratio(n, seed, parallel, ratio):
    ((s, y),) = pairs(n, 1, seed, parallel)
    s, y = s[None], ratio * y[None]
    reflectors, z = adaptive_basis(s, y, *measure((s, y), s, y), balanced=False)
    assert (z > 0).all()
    assert (reflect(z * reflect(s, reflectors), reflectors[::-1]) - y).norm() < 1e-6 * y.norm()


@pytest.mark.parametrize(
    ("method", "options"),
    [*SECANT, *NON_SECANT, (no.SDAS, {}), (no.GDAM, {}), (no.GDAM, {"spread": None})],
)
def test_bad_pairs_put_no_nan_into_the_state(method, options):
    model = Model(method, 3, **options)
    (s, y), mask = pairs(3, 1)[0], torch.tensor([1.0, 0.0, 1.0])
    for pair in [(s, -y), (0 * s, 0 * y), (s, y), (s, 0 * y), (s * mask, y * mask), (s, y * mask)]:
        model.feed(*pair)
        for value in vars(model.memory).values():
            for part in value if isinstance(value, list) else [value]:
                assert part is None or torch.as_tensor(part).isfinite().all()
        assert y @ model.solve(y) > 0


def test_hartley_is_its_own_inverse():
    v = torch.randn(2, 7, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(hartley(hartley(v)), v)


def symmetric(n, seed):
    a = torch.randn(n, n, generator=torch.Generator().manual_seed(seed), dtype=F64)
    return a + a.T + seed % 2 * 3 * n * torch.eye(n)


@pytest.mark.parametrize("pivoting", [False, True])
@pytest.mark.parametrize("n", [1, 2, 6])
def test_gill_murray_follows_the_formula(n, pivoting):
    batch = torch.stack([symmetric(n, seed) for seed in range(6)])
    for h, factor, changed in zip(batch, *gill_murray(batch, pivoting), strict=True):
        beta2 = max(h.diag().abs().max(), h.tril(-1).abs().max() / math.sqrt(max(n * n - 1, 1)))
        schur, added, left, flag = h.clone(), torch.zeros(n, dtype=F64), [*range(n)], False
        while left:
            left.remove(j := max(left, key=lambda i: abs(schur[i, i])) if pivoting else left[0])
            bound = max(schur[left, j].abs(), default=0) ** 2 / beta2
            omega, flag = max(schur[j, j].abs(), bound), flag or bound >= 1.5 * schur[j, j]
            added[j] = omega - schur[j, j]
            schur -= schur[:, j].outer(schur[j]) / omega
        torch.testing.assert_close(factor @ factor.T, h + added.diag())
        assert factor.equal(factor.tril())
        assert changed == flag


@pytest.mark.parametrize("seed", range(4))
def test_spectral_modifications(seed):
    h = symmetric(5, seed)
    least = torch.linalg.eigvalsh(h)[0] + 0.1
    factor, raised = shifted_factor(h[None].clone(), 0.1)
    torch.testing.assert_close(
        factor[0] @ factor[0].T, h + (0.1 - 2 * min(least, 0)) * torch.eye(5, dtype=F64)
    )
    assert raised == (least < 0)
    (factor,), _ = absolute_factor(h[None])
    assert (factor @ factor.T).numpy() == pytest.approx(scipy.linalg.sqrtm(h @ h).real)


def test_a_singular_factor_harms_no_other_start():
    h, v = symmetric(4, 1), torch.ones(2, 4, dtype=F64)
    factors = torch.stack([torch.linalg.cholesky(h), 0 * h])
    torch.testing.assert_close(inverse(factors)[0], h.inverse())
    torch.testing.assert_close(solve(factors, v)[0], h.inverse() @ v[0])


@pytest.mark.parametrize(
    ("n", "expected"),
    [
        (20, [0, 10, 20, 30, 40, 50, 60, 70]),
        (36, [0, 10, 20, 30, 45, 63]),
        (99, [0, 10, 20, 30, 45, 68]),
    ],
)
def test_shamanskiis_period_grows_up_to_half_the_size(n, expected):
    start = torch.full((n,), -1.2, dtype=F64)
    result = no.minimize(
        rosenbrock, start, no.Shamanskii, adaptive=False, max_iter=75, history=True
    )
    steps = pairwise(entry.n_hessian for entry in result.history)
    assert [k for k, (before, after) in enumerate(steps) if after > before] == expected


@pytest.mark.parametrize("method", [no.LQN, no.LkQN, no.Broyden])
def test_overshoots_shorten_the_first_trial_until_a_reset(method):
    model, ((s, y),) = Model(method, 3), pairs(3, 1)
    model.feed(s, y)
    assert model.memory.trial_length == pytest.approx(1, abs=0.1)
    for _ in range(3):
        old, new = Point(model.zero, 0.0, model.zero, 1.0), Point(s[None], 0.0, y[None], 1.0)
        slope = -0.1 * (s @ y).item() * getattr(model.memory, "size", 1)  # best at a tenth
        before = model.memory.trial_length
        model.rule.update(model.memory, Step(old, new, s[None], slope, 1.0, 1.0))
        assert 0.1 < model.memory.trial_length < before
    model.rule.reset(model.memory, True)
    assert model.memory.trial_length == 1
