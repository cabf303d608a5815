"""The gradient that a closure leaves is the truth, however it came about."""

import pytest
import torch
from support import closure_for, deep_network, mse, network, on_squares, samples, weights
from torch.utils.checkpoint import checkpoint

import torch_newtonopt as no

LM = no.LevenbergMarquardt


def zero_rows(grad):
    grad[:3] = 0


@pytest.mark.parametrize(
    "way", ["after accumulating", "on the tensor", "in the closure", "no grad"]
)
@pytest.mark.parametrize("build", [network, deep_network])
@pytest.mark.parametrize("zero_output", [False, True])
@pytest.mark.filterwarnings("ignore:the closure changes the gradients", "ignore:the Jacobian of")
def test_weights_that_are_kept_still_do_not_move(way, build, zero_output):
    model, data = build(), samples(80)
    weight, before = model[0].weight, model[0].weight.detach().clone()
    model[-1].weight.data *= not zero_output
    if way == "after accumulating":
        weight.register_post_accumulate_grad_hook(lambda p: zero_rows(p.grad))
    elif way == "on the tensor":
        weight.register_hook(lambda grad: grad * (torch.arange(len(grad)) >= 3)[:, None])

    def closure():
        (loss := mse(model, data)).backward()
        if way == "in the closure":
            zero_rows(weight.grad)
        elif way == "no grad":
            weight.grad = None
        return loss

    optimizer = LM(model.parameters(), max_iter=15)
    first = optimizer.step(closure)
    assert torch.equal(weight[:3], before[:3])
    assert optimizer.result.loss < 0.9 * first


def test_a_gradient_that_contradicts_the_jacobian_is_named():
    model, data = network(), samples()
    model[0].weight.register_post_accumulate_grad_hook(lambda p: p.grad.mul_(3) is None or None)
    with pytest.warns(UserWarning, match="gradient is not that of the loss") as caught:
        LM(model.parameters(), max_iter=3).step(lambda: mse(model, data))
    assert len(caught) == 1


@pytest.mark.parametrize("layers", [2, 3])
def test_a_reentrant_checkpoint_is_refused(layers):
    model, (x, y) = network(), samples()
    optimizer = LM(model.parameters())

    def loss():
        hidden = checkpoint(model[:layers], x.clone().requires_grad_(), use_reentrant=True)
        return (model[layers:](hidden) - y).square().mean()

    with pytest.raises(RuntimeError, match="use_reentrant=False"):
        optimizer.step(closure_for(optimizer, loss))


def test_a_staging_buffer_is_named():
    model, x, buffer = network(), samples(80)[0], torch.empty(20, 2, dtype=torch.float64)

    def closure(total=0.0):
        for part in x.split(20):
            (loss := (model(buffer.copy_(part)) - part[:, :1]).square().sum()).backward()
            total += loss.item()
        return total

    with pytest.raises(RuntimeError, match="overwrites in place") as raised:
        LM(model.parameters()).step(closure)
    assert "reentrant" not in str(raised.value)


@on_squares
@pytest.mark.parametrize("way", ["inputs", "set to None", "set to zero", "detached"])
@pytest.mark.filterwarnings("ignore:Using backward.. with create_graph")
def test_an_inputs_gradient_from_backward(method, way):
    ends = []
    for by_backward in (False, True):
        model, (points, y) = network(), samples()
        optimizer = method(model.parameters(), max_iter=3)

        def closure(model=model, optimizer=optimizer, by_backward=by_backward, points=points, y=y):
            x, attached = points.clone().requires_grad_(), way != "detached"
            total = model(x).sum()
            if by_backward:
                total.backward(create_graph=attached, inputs=[x] if way == "inputs" else None)
            slope = (
                x.grad if by_backward else torch.autograd.grad(total, x, None, None, attached)[0]
            )
            optimizer.zero_grad(set_to_none=way != "set to zero") if way != "inputs" else None
            found = slope[:, :1] if attached else model(points + 0.1 * slope.sign())
            (loss := (found - y).square().mean()).backward()
            return loss

        optimizer.step(closure)
        ends.append(weights(model))
    torch.testing.assert_close(*ends)
