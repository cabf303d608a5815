"""No operation crashes the reading of a loss, and what is not understood is never dropped."""

import pytest
import torch
from support import tensor
from torch import nn
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

import torch_newtonopt as no
from torch_newtonopt._autograd.tape import Tape
from torch_newtonopt._least_squares.squares import walk
from torch_newtonopt._least_squares.squares.terms import find_squares

X, OTHER = tensor(0.9, 0.2, 0.3, 0.7).view(2, 2), tensor(0.6, 0.4, 0.1, 0.8).view(2, 2)
UNARY = {
    torch: "abs acos asinh atan cosh digamma erf erfinv exp exp2 expm1 frac lgamma log log10 log1p "
    "logdet logit mean median nansum neg norm prod reciprocal relu rsqrt sigmoid sign sinc sqrt "
    "square std tanh trace tril var cov corrcoef diff flipud matrix_exp msort",
    torch.linalg: "cond det eigvalsh inv matrix_norm norm pinv svdvals vector_norm",
    torch.fft: "fft fft2 irfft rfft",
    F: "elu gelu glu hardtanh leaky_relu logsigmoid mish normalize pdist softplus softsign",
}
BINARY = {
    torch: "add atan2 cdist clamp clamp_max clamp_min copysign dist div float_power fmax fmin fmod "
    "hypot inner kron logaddexp matmul maximum minimum mul norm pow remainder rsub sub xlogy "
    "cholesky_solve",
    torch.linalg: "matrix_norm matrix_power solve vecdot vector_norm",
    F: "binary_cross_entropy_with_logits cosine_similarity cross_entropy "
    "huber_loss l1_loss linear mse_loss pairwise_distance poisson_nll_loss smooth_l1_loss "
    "soft_margin_loss",
}


def listed(table):
    return [
        pytest.param(getattr(module, name), id=name)
        for module, names in table.items()
        for name in names.split()
    ]


def read(loss, x=X):
    x = x.clone().requires_grad_()
    tape = Tape(x.detach().view(1, -1), [loss(x)], [None], [x], lambda parts: parts[0].view(1, -1))
    return find_squares(tape, 1.0), tape.partial


def check(operation):
    """Read the operation above, beside and under a square, and take a step on each loss."""

    def values(x):
        result = operation(x)
        return torch.view_as_real(result) if result.is_complex() else result

    def beside(x):
        return values(x).sum() + (x - OTHER).square().sum()

    terms, partial = read(beside)
    if not partial:  # then the squares must account for the whole gradient
        x = X.clone().requires_grad_()
        terms = read(lambda _: beside(x))[0]
        ours = sum((t.weights * t.residuals.square()).sum() / 2 for t in terms)
        whole = torch.autograd.grad(beside(x), x)
        if all(term.kind in walk.SQUARES for term in terms):
            torch.testing.assert_close(torch.autograd.grad(ours, x), whole)
    for loss in (beside, lambda x: values(x).square().sum(), lambda x: values(x**2).sum()):
        if loss(X).isfinite():
            assert no.minimize(loss, X, max_iter=1).loss <= loss(X)


@pytest.mark.parametrize("operation", listed(UNARY))
def test_an_operation_on_one_tensor(operation):
    if operation is torch.fft.irfft and not differentiable(operation):
        pytest.skip("this torch cannot differentiate the sum of an irfft")
    check(operation)


def differentiable(operation):
    x = X.clone().requires_grad_()
    try:
        torch.autograd.grad(operation(x).sum(), x)
    except Exception:
        return False
    return True


@pytest.mark.parametrize("operation", listed(BINARY))
def test_an_operation_with_a_number_or_a_tensor_in_either_place(operation):
    spellings = [lambda x: operation(x, x), lambda x: operation(x, x.T)]
    for other in (2, tensor(2.0)[0], OTHER):
        spellings += [lambda x, c=other: operation(x, c), lambda x, c=other: operation(c, x)]
    valid = [spelling for spelling in spellings if differentiable(spelling)]
    assert valid
    for spelling in valid:
        check(spelling)


def test_a_number_to_the_power_of_a_parameter():
    log2 = tensor(2.0).log()
    result = no.minimize(lambda p: (2**p - p).sum(), tensor(0.0))
    torch.testing.assert_close(result.x, -log2.log() / log2, rtol=1e-6, atol=0)


@pytest.mark.parametrize("name", ["Norm", "Pow", "Mul", "Abs", "MseLoss", "Convolution", "View"])
def test_a_function_with_one_of_torchs_names(name):
    def forward(ctx, x):
        ctx.variable = "as a leaf's node has"
        return 2 * x

    body = {"forward": staticmethod(forward), "backward": staticmethod(lambda ctx, g: 2 * g)}
    double = type(name, (torch.autograd.Function,), body).apply
    terms, partial = read(lambda x: double(x.square().sum()))
    assert partial
    assert terms[0].weights.unique() == 4
    result = no.minimize(lambda x: (double(x) - OTHER).square().sum(), X)
    assert result.terms
    torch.testing.assert_close(result.x, OTHER / 2)


@pytest.mark.parametrize("in_reader", [False, True])
def test_a_failure_makes_the_loss_partial_unless_memory_has_run_out(monkeypatch, in_reader):
    def fail(_):
        raise error

    def loss(x):
        return x.square().sum() + x.square().sum().cosh().log()

    monkeypatch.setitem(walk._FINDERS, "Log", ("square", (lambda _: fail) if in_reader else fail))
    error = KeyError("a missing value")
    terms, partial = read(loss)
    assert partial
    torch.testing.assert_close(terms[0].weights, 2 + 2 * X.square().sum().tanh().expand(2, 2))
    error = torch.OutOfMemoryError()
    with pytest.raises(torch.OutOfMemoryError):
        read(loss)


def trained(build, wrap):
    torch.manual_seed(0)
    model, x = build().double(), torch.randn(4, 3, 4, dtype=torch.float64)
    optimizer = no.LevenbergMarquardt(model.parameters(), max_iter=2)

    def loss():
        out = model(x)
        error = F.mse_loss(out[0] if isinstance(out, tuple) else out, x.flip(1))
        return error + 0.01 * sum(p.square().sum() for p in model.parameters())

    def closure():
        optimizer.zero_grad()
        value = wrap(loss)
        value.backward()
        return value

    optimizer.step(closure)
    return optimizer.result


def on_cpu(loss):
    with torch.autograd.graph.save_on_cpu():
        return loss()


@pytest.mark.parametrize("wrap", [on_cpu, lambda loss: checkpoint(loss, use_reentrant=False)])
@pytest.mark.parametrize(
    "build",
    [
        lambda: nn.TransformerEncoderLayer(4, 2, 4, 0.0, batch_first=True),
        lambda: nn.LSTM(4, 4, batch_first=True),
    ],
)
def test_checkpoints_and_hooks_change_no_step(build, wrap):
    plain, wrapped = trained(build, lambda loss: loss()), trained(build, wrap)
    assert [term.size for term in wrapped.terms] == [term.size for term in plain.terms]
    assert wrapped.loss == pytest.approx(plain.loss, rel=1e-6)
