"""A square of ``abs``, ``relu`` or ``clamp`` is read as that of the smooth residual under it."""

import pytest
import torch
from support import gauss_newton, tensor
from torch.autograd.functional import hessian, jacobian
from torch.nn import functional as F

from torch_newtonopt._autograd.rectifiers import KeepingReluArguments
from torch_newtonopt._autograd.tape import BackwardRecorder, Tape
from torch_newtonopt._least_squares.squares.terms import find_squares
from torch_newtonopt._minimize.choice import is_sum_of_squares

X, ZERO, SIGMA = tensor(-1.0, 2.0, 4.0), tensor(0.0, 0.0, 0.0), tensor(0.5, 1.0, 2.0)
ABOVE = [torch.relu, F.relu, lambda z: z.clamp(min=0), lambda z: z.clamp_min(ZERO), ZERO.maximum]
BELOW = [lambda z: z.clamp(max=0), lambda z: z.clamp_max(0), lambda z: z.minimum(ZERO)]


def tape_of(loss, x, mode=lambda x: KeepingReluArguments()):
    x = x.clone().requires_grad_()
    with mode(x):
        value = loss(x)
    return Tape(x.detach()[None], [value], [None], [x], lambda parts: parts[0][None])


@pytest.mark.parametrize("side", ABOVE + BELOW)
def test_a_one_sided_square_has_the_smooth_residual(side):
    tape = tape_of(lambda x: 3 * (side(x - 1) / SIGMA).square().sum(), X)
    (term,) = find_squares(tape, 1.0)
    active = (X > 1) if side in ABOVE else (X < 1)
    assert torch.equal(term.residuals, X - 1)
    assert torch.equal(term.weights, 6 / SIGMA**2 * active)
    assert torch.equal(term.inactive_weights, 6 / SIGMA**2 * ~active)
    assert not tape.partial


def test_relu_is_read_in_a_closure_and_in_a_batch():
    def loss(x):
        return (x - 1).relu().square().sum()

    closure = tape_of(loss, X, lambda x: BackwardRecorder([x]))
    batch = tape_of(torch.vmap(loss), torch.stack([X, -X]))
    assert torch.equal(find_squares(closure, 1.0)[0].residuals, X - 1)
    assert torch.equal(find_squares(batch, 1.0)[0].residuals, torch.stack([X, -X]) - 1)


@pytest.mark.parametrize("side", ABOVE)
def test_a_penalty_with_no_active_row_is_a_sum_of_squares_unless_it_is_subtracted(side):
    assert is_sum_of_squares(tape_of(lambda x: (side(x - 9) ** 2).sum(), X), {})
    assert not is_sum_of_squares(tape_of(lambda x: x @ x - (side(x - 9) ** 2).sum(), X), {})


@pytest.mark.parametrize(
    "loss",
    [
        lambda x: x.clamp(min=1).square().sum(),
        lambda x: x.clamp(0, 3).square().sum(),
        lambda x: F.relu(x - 1, inplace=True).square().sum(),
        lambda x: (x.clamp(min=0) ** 2 + 2 * x.clamp(max=0) ** 2 + x**2).sum(),
        lambda x: (x.clamp(min=0)[[1, 1, 0]] * SIGMA[:, None]).square().sum(),
    ],
)
def test_the_matrix_of_other_clamps_is_the_hessian(loss):
    torch.testing.assert_close(gauss_newton(loss, X), hessian(loss, X))


@pytest.mark.parametrize(
    "weigh", [lambda z, x: z / SIGMA, lambda z, x: (2 * SIGMA * z)[1:], lambda z, x: z / x.exp()]
)
def test_a_weighted_modulus_has_a_row_for_each_of_its_parts(weigh):
    def z(x):
        return torch.complex(x.sin(), x.flip(0) - 1)

    rows = jacobian(lambda x: torch.view_as_real(weigh(z(x), x)).flatten(), X)
    found = gauss_newton(lambda x: weigh(z(x).abs(), x).square().sum(), X)
    torch.testing.assert_close(found, 2 * rows.T @ rows)
