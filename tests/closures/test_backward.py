"""Every way to call ``backward`` is read alike, and every way to clear a gradient is noticed."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.autograd import backward

from torch_newtonopt._autograd.backward import GradSnapshot
from torch_newtonopt._autograd.capture import BackwardCapture
from torch_newtonopt._autograd.tape import BackwardRecorder

SEED = torch.tensor([2.0])
FORMS = {
    "method": lambda y, x: y.backward(SEED),
    "function": lambda y, x: torch.autograd.backward(y, SEED),
    "imported by name": lambda y, x: backward(y, SEED),
    "lists": lambda y, x: torch.autograd.backward([y], grad_tensors=[SEED], inputs=[x]),
    "one input": lambda y, x: y.backward(gradient=SEED, inputs=x),
    "iterator": lambda y, x: y.backward(SEED, inputs=iter([x])),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", [BackwardCapture, BackwardRecorder])
def test_every_form_of_backward_is_intercepted(kind, form):
    x = torch.tensor([3.0], requires_grad=True)  # torch 2.6 takes no scalar as inputs=
    with kind([x]) as interceptor:
        y = x**2
        FORMS[form](y, x)
    assert (interceptor.roots, x.grad) == ([y], 12)
    assert torch.autograd.grad(y, x) == (6,)  # the graph is still there


def test_interception_keeps_to_its_thread_and_leaves_torch_as_it_was():
    def elsewhere():
        w = torch.tensor(1.0, requires_grad=True)
        with BackwardRecorder([w]):
            backward(2 * w)
        backward(3 * w)
        return w.grad

    x, before = torch.tensor(3.0, requires_grad=True), dict(vars(torch.autograd))
    with BackwardRecorder([x]) as recorder, ThreadPoolExecutor(1) as pool:
        assert pool.submit(elsewhere).result() == 5
        backward(y := x**2)
    assert recorder.roots == [y]
    assert vars(torch.autograd) == before


@pytest.mark.parametrize(
    ("value", "action", "cleared"),
    [
        (1.0, lambda p: setattr(p, "grad", None), True),
        (1.0, lambda p: setattr(p, "grad", torch.zeros(())), True),
        (1.0, lambda p: p.grad.zero_(), True),
        (1.0, lambda p: p.grad.data.zero_(), True),
        (0.0, lambda p: p.grad.zero_(), True),
        (0.0, lambda p: None, False),
        (1.0, lambda p: None, False),
        (1.0, lambda p: p.grad.mul_(0.5), False),
    ],
)
def test_was_cleared(value, action, cleared):
    p = torch.ones((), requires_grad=True)
    (value * p).backward()
    snapshot = GradSnapshot(p, p.grad.clone())
    action(p)
    assert bool(snapshot.was_cleared()) is cleared


def test_a_cleared_pass_adds_no_curvature_even_if_its_gradient_was_zero():
    x = torch.zeros((), requires_grad=True)
    with BackwardCapture([x]) as capture:
        (5 * x**2).backward()
        x.grad.zero_()
        ((x - 1) ** 2).backward()
    assert torch.autograd.grad(capture.gradients(None), x) == (2,)
