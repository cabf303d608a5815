"""A trace gives the values of the call that it was recorded from, also at other points."""

import pytest
import torch
from support import mse, network, physics_loss, samples, weights, xor
from torch import nn
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

from torch_newtonopt._closures.parameters import Parameters
from torch_newtonopt._tracing.any_batch import SIZES, for_any_batch
from torch_newtonopt._tracing.kinds import Untraceable
from torch_newtonopt._tracing.recorder import Recorder

X, Y = samples()


class Cube(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x**3

    @staticmethod
    def backward(ctx, grad):
        return 3 * ctx.saved_tensors[0] ** 2 * grad


def filled(model):
    out = torch.zeros(24, 2, dtype=torch.float64)
    out[:, 1:] = model(X)
    out[X[:, 0] > 0] *= 2
    return out.cosh().sum()


def literal(model):
    scale = torch.tensor([1.0, 2.0], dtype=torch.float64)
    scale[0] += 1
    return model(X * scale).squeeze_(1).sin().sum()


def image(model):
    kernel = model[0].weight.view(2, 1, 2, 2)
    return functional.conv2d(X.view(1, 1, 6, 8), kernel).tanh().mean() + mse(model, (X, Y))


LOSSES = {
    "plain": lambda model: mse(model, (X, Y)),
    "inner gradient": physics_loss,
    "custom function": lambda model: Cube.apply(model(X)).sum(),
    "detached weight": lambda model: (model(X).detach().exp() * model(X)).sum(),
    "data attribute": lambda model: (model(X) * model[0].weight.data.sum()).sum(),
    "mask of the data": lambda model: model(X)[X[:, 0] > 0].square().sum(),
    "in place": filled,
    "literal": literal,
    "checkpoint": lambda model: checkpoint(model, X, use_reentrant=False).square().sum(),
    "convolution": image,
    "cholesky": lambda m: torch.linalg.cholesky(m(X).T @ m(X) + 1).sum(),
}


def recorded(model, loss, log=False):
    params = Parameters([{"params": model.parameters(), "weight_decay": 0.0}])

    def call(x):
        params.write(x)
        model.zero_grad()
        (value := loss(model)).backward()
        gradient = params.gather([p.grad for p in params.tensors])
        if log:
            model(X).abs().max().item()
        return value.item(), gradient

    recorder = Recorder([x := params.read()], params.tensors)
    return recorder.trace(recorder.call(lambda: call(x))), call


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("middle", [None, nn.BatchNorm1d, nn.LayerNorm])
def test_a_trace_equals_the_call_at_another_point(name, middle):
    model = network(*[middle(4)] if middle else [])
    trace, call = recorded(model, LOSSES[name])
    x = weights(model)[None].cos()
    buffers = [buffer.clone() for buffer in model.buffers()]
    loss, grad, *guards = trace.replay(x, *trace.captured)
    assert all(map(torch.equal, buffers, model.buffers()))
    assert all(guards)
    torch.testing.assert_close((loss.item(), grad), call(x), rtol=1e-12, atol=1e-13)


def test_a_parameter_keeps_its_strides():
    model = network()
    model[0].weight = nn.Parameter(model[0].weight.detach().T.contiguous().T)
    trace, call = recorded(model, lambda m: m[0].weight.T.view(-1).cumsum(0).sin().sum())
    x = weights(model)[None].cos()
    torch.testing.assert_close(trace.replay(x, *trace.captured)[1], call(x)[1])


def test_data_numbers_and_logging_are_no_part_of_the_key():
    def trace(seed, weight, log=False):
        def loss(model):
            return weight * mse(model, samples(seed=seed)) / weight**2

        return recorded(network(), loss, log)[0]

    assert trace(0, 0.5).key == trace(0, 3, log=True).key
    assert trace(0, 0.5).same_as(trace(0, 0.5, log=True))
    assert not trace(0, 0.5).same_as(trace(0, 3))
    assert not trace(0, 0.5).same_as(trace(1, 0.5))


def test_a_guard_fails_on_the_other_branch():
    def loss(model):
        bias = model[-1].bias.sum()
        return model(X).sum() * (bias if bias < 1 else bias * bias)

    trace, _ = recorded(model := network(), loss)
    x = weights(model)[None]
    assert [bool(trace.replay(x + k, *trace.captured)[-1]) for k in (0.1, 5)] == [True, False]


@pytest.mark.parametrize(
    ("loss", "cause"),
    [
        (lambda m: m(X)[m(X) > 0].sum(), "mask that depends on the parameters"),
        (lambda m: (m(X) * m(X).sigmoid().bernoulli()).sum(), "what bernoulli draws"),
        (lambda m: m(X).sum() + len(m(X).nonzero()), "shape that nonzero gives"),
        (lambda m: torch.fft.fft(m(X)).abs().sum(), "complex"),
        (lambda m: m[0].bias.data.clamp_(-9, 9).sum() + m(X).sum(), "changes the parameters"),
    ],
)
def test_what_has_no_trace_is_named(loss, cause):
    with pytest.raises(Untraceable, match=cause):
        recorded(network(), loss)


def test_two_batches_give_the_trace_of_any():
    def call(x):
        losses = torch.vmap(xor)(leaf := x.detach().requires_grad_())
        return losses.detach(), torch.autograd.grad(losses.sum(), leaf)[0]

    def trace_of(x):
        recorder = Recorder([x])
        return recorder.trace(recorder.call(lambda: call(x)))

    x = torch.randn(40, 9, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    trace = for_any_batch(*(trace_of(x[:size].clone()) for size in SIZES))
    for size in (2, 9, 40):
        torch.testing.assert_close(trace.replay(x[:size], *trace.captured), call(x[:size]))
