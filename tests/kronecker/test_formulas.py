"""The step of KroneckerAdam against its formulas, written with dense matrices and torch.kron."""

import math

import pytest
import torch
from batches import tensors_in
from support import Largest

import torch_newtonopt as no
from torch_newtonopt._kronecker.basis import random_basis

F64 = torch.float64


class DenseSide:
    """The whole orthogonal matrix, and the sketch in the original coordinates."""

    def __init__(self, length, k):
        first = random_basis(length, k, torch.zeros((), dtype=F64))
        self.u = torch.eye(length, dtype=F64) - first["y"].T @ first["z"]
        self.sketch = self.u @ first["sketch"].T

    def observe(self, g, v, weight):
        statistic = self.u @ g @ torch.diag(1 / v.sum(0)) @ g.T @ self.u.T
        self.sketch = self.sketch.lerp(statistic @ self.u[:, : self.sketch.shape[1]], weight)

    def renew(self):
        self.u, r = torch.linalg.qr(self.sketch, mode="complete")
        self.sketch = self.sketch * r.diagonal().sign()


def dense_steps(gradients, k, betas, eps):
    p, q = gradients[0].shape
    left, right, m, v = DenseSide(p, k), DenseSide(q, k), 0, 0
    for t, gradient in enumerate(gradients, 1):
        basis = torch.kron(left.u.contiguous(), right.u.contiguous())
        g = basis.T @ gradient.flatten()
        v = betas[1] * v * (t > 2) + (1 - betas[1]) * (g * g + eps**2)
        corrected = v / (1 - betas[1] ** max(t - 1, 1))
        normalised = basis @ (g / corrected.sqrt())
        if t <= 10 or t % 5 == 0:
            weight = 1 - 0.97 ** (1 if t <= 10 else 5)
            left.observe(g.view(p, q), corrected.view(p, q), weight)
            right.observe(g.view(p, q).T, corrected.view(p, q).T, weight)
        if t <= 10 or t % 20 == 0:
            left.renew()
            right.renew()
        beta = min(betas[0], 1 - 5 / (t + 4))
        m = beta * m + (1 - beta) * normalised
        nu = 0.8 * math.sqrt(1 - beta)
        yield (nu * normalised + (1 - nu) * m).view(p, q)


@pytest.mark.parametrize(("p", "q", "k"), [(7, 9, 3), (9, 7, 1), (6, 6, 16)])
@pytest.mark.parametrize("betas", [(0.999, 0.9), (0.8, 0.99)])
def test_the_step_is_adam_in_a_kronecker_basis(p, q, k, betas):
    torch.manual_seed(0)
    mixing = torch.randn(p, p, dtype=F64), torch.randn(q, q, dtype=F64)
    gradients = [mixing[0] @ torch.randn(p, q, dtype=F64) @ mixing[1] for _ in range(65)]
    w = torch.randn(p, q, dtype=F64)
    expected = w.clone()
    optimizer = no.KroneckerAdam([w], 0.01, betas, 1e-3, weight_decay=0.1, reflections=k)
    for w.grad, step in zip(gradients, dense_steps(gradients, k, betas, 1e-3), strict=True):
        optimizer.step()
        expected = (1 - 0.01 * 0.1) * expected - 0.01 * step
        torch.testing.assert_close(w, expected, rtol=0, atol=1e-9)


def test_the_leading_columns_find_the_leading_eigenvectors():
    torch.manual_seed(0)
    w, leading = torch.zeros(40, 30), torch.linalg.qr(torch.randn(40, 2))[0]
    optimizer = no.KroneckerAdam([w], 0.0, reflections=2)
    for _ in range(100):
        w.grad = 50 * leading @ torch.randn(2, 30) + torch.randn(40, 30)
        optimizer.step()
    basis = optimizer.state[w]["bases"]["left"]
    u = torch.eye(40) - basis["y"].T @ basis["z"]
    torch.testing.assert_close(u.T @ u, torch.eye(40))
    assert torch.linalg.svdvals(leading.T @ u[:, :2]).min() > 0.99


@pytest.mark.parametrize("scale", [2.0**-20, 2.0**40])
def test_the_scale_of_the_loss_changes_nothing(scale):
    def trained(scale):
        torch.manual_seed(0)
        optimizer = no.KroneckerAdam([w := torch.randn(20, 30)], eps=0.0)
        for _ in range(25):
            w.grad = scale * torch.randn(20, 30)
            optimizer.step()
        return w

    torch.testing.assert_close(trained(scale), trained(1.0))


def test_weights_come_to_rest_when_their_gradient_stops():
    torch.manual_seed(0)
    optimizer = no.KroneckerAdam([w := torch.zeros(5, 4)], 1.0)
    for step in range(1200):
        w.grad, before = torch.randn(5, 4) * (step < 200), w.clone()
        optimizer.step()
    assert (w - before).abs().max() < 1e-3


@pytest.mark.parametrize("shape", [(50_000, 8), (8, 50_000)])
def test_no_tensor_grows_faster_than_the_weights(shape):
    optimizer = no.KroneckerAdam([w := torch.randn(shape)])
    w.grad = torch.randn(shape)
    with Largest() as largest:
        optimizer.step()
    assert largest.values == 16 * 50_000
    stored = sum(tensor.numel() for tensor in tensors_in(optimizer.state))
    assert stored <= 3 * w.numel() + 3 * 16 * sum(shape)


def test_the_users_random_numbers_and_gradients_stay():
    optimizer = no.KroneckerAdam([w := torch.randn(5, 4)])
    w.grad, draws = torch.ones(5, 4), torch.get_rng_state()
    optimizer.step()
    assert torch.equal(torch.get_rng_state(), draws)
    assert torch.equal(w.grad, torch.ones(5, 4))
