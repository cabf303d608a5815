"""Second derivatives from closures and functions, and what happens where there are none."""

from dataclasses import replace

import pytest
import torch
from support import (
    Cosh,
    bowl,
    closure_for,
    mse,
    network,
    newton_methods,
    rosenbrock,
    samples,
    tensor,
    weights,
)
from torch import nn
from torch.autograd.function import once_differentiable
from torch.autograd.functional import hessian
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

import torch_newtonopt as no
from torch_newtonopt._autograd.graph import CHUNK_BYTES
from torch_newtonopt._autograd.switches import twice_differentiable
from torch_newtonopt._closures.calls import Calls
from torch_newtonopt._closures.diagnostics import Diagnostics
from torch_newtonopt._closures.modes import CallerModes
from torch_newtonopt._closures.parameters import Parameters
from torch_newtonopt._closures.wrappers import DataParallelism
from torch_newtonopt._curvature.hessians import Curvature
from torch_newtonopt._objectives.closure import ClosureObjective
from torch_newtonopt._objectives.counters import Counters
from torch_newtonopt._objectives.function import FunctionObjective
from torch_newtonopt._studies.problems.problem import OnModule


@pytest.mark.parametrize("rows_per_chunk", [1, 7, 1000])
def test_the_hessian_is_the_same_in_chunks_of_any_size(rows_per_chunk):
    x = torch.linspace(-1, 2, 20, dtype=torch.float64)
    recorded = FunctionObjective(rosenbrock, x[None], 0.0, None).record(x[None])
    largest = CHUNK_BYTES // (rows_per_chunk * x.element_size())
    recorded.survey = replace(recorded.survey, largest=largest)
    torch.testing.assert_close(recorded.matrix()[0], hessian(rosenbrock, x), rtol=1e-13, atol=1e-13)


@pytest.mark.parametrize("pieces", [0, 1, 3])
def test_closure_hessian_equals_torchs(pieces):
    model, (x, y) = network(), samples()

    def closure():
        for rows in torch.arange(len(x)).chunk(pieces) if pieces else ():
            (mse(model, (x[rows], y[rows])) / pieces).backward()
        return mse(model, (x, y)).item() if pieces else mse(model, (x, y))

    params = Parameters([{"params": model.parameters(), "weight_decay": 0.5}])
    calls = Calls(
        closure, params, diagnostics := Diagnostics(), DataParallelism(), CallerModes("cpu", None)
    )
    objective = ClosureObjective(calls, Counters(), diagnostics, None)
    curvature = Curvature(objective, objective.point(objective.start))
    expected = hessian(OnModule(model, functional.mse_loss, (x, y)), weights(model))
    expected += 0.5 * torch.eye(len(expected))
    torch.testing.assert_close(curvature.hessian()[0], expected, rtol=0, atol=1e-13)
    v = weights(model)[None]
    torch.testing.assert_close(curvature.product(v, True), v @ expected, rtol=0, atol=1e-13)
    assert objective.counters.get("n_eval") == 3  # the point, the check and the graph


@pytest.mark.filterwarnings("ignore:the loss has no usable second derivative")  # in older torch
def test_a_backward_that_is_wrong_under_vmap_is_not_trusted():
    beacons, start = GRID.cos(), GRID.view(1, -1)
    objective = FunctionObjective(lambda w: bowl(torch.cdist(w, beacons)), GRID[None], 0.0, None)
    expected = hessian(lambda w: bowl((w.view(4, 1, 3) - beacons).norm(dim=2)), start[0])
    found = Curvature(objective, objective.point(start)).hessian()[0]
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-4)


def test_batched_hessians_equal_torchs():
    starts = torch.randn(3, 5, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    objective = FunctionObjective(rosenbrock, starts, 0.0, None)
    expected = torch.stack([hessian(rosenbrock, x) for x in starts])
    torch.testing.assert_close(Curvature(objective, objective.point(starts)).hessian(), expected)


def test_truncated_newton_forms_nothing_of_quadratic_size():
    n = 20000
    with torch.profiler.profile(profile_memory=True, acc_events=True) as profile:
        result = no.minimize(lambda x: (x - 1).cosh().sum(), torch.zeros(n), no.TruncatedNewton)
    assert (result.x - 1).abs().max() < 1e-5
    assert max(event.self_cpu_memory_usage for event in profile.events()) <= 4 * n * 4


@pytest.mark.parametrize(
    "shift", [lambda x: 2.0, lambda x: tensor(2, 2), lambda x: 2 * torch.eye(2)]
)
def test_general_shift(shift):
    options = {"shift": shift, "max_iter": 1}
    result = no.minimize(lambda x: x @ x, [4.0, 2.0], no.RegularizedNewton, **options)
    assert result.x.tolist() == pytest.approx([2.0, 1.0])


def test_wrong_shift_shape_is_named():
    with pytest.raises(ValueError, match=r"shift returned shape \(3,\)"):
        no.minimize(bowl, [4.0, 2.0], no.RegularizedNewton, shift=lambda x: torch.ones(3))


def test_plain_newton_stalls_on_a_singular_hessian():
    options = {"shift": None, "line_search": None}
    result = no.minimize(lambda x: x[0] + x[1] ** 2, [0.0, 1.0], no.RegularizedNewton, **options)
    assert (result.status, result.x.tolist()) == ("stalled", [0.0, 1.0])


@pytest.mark.parametrize("method", [no.Shamanskii, no.RegularizedNewton])
def test_the_shift_does_not_crawl_to_a_far_minimum(method):
    result = no.minimize(lambda x: (x - 1e6).square().sum(), [0.0, 0.0], method, grad_tol=1e-3)
    assert result.success
    assert result.n_iter < 40


@newton_methods
def test_an_infinite_hessian_gives_a_gradient_step(method):
    result = no.minimize(lambda x: (x.abs() ** 1.5 - 3 * x).sum(), [0.0], method)
    assert result.x.item() == pytest.approx(4)


class CoshOnce(Cosh):
    backward = staticmethod(once_differentiable(Cosh.backward))


def by_hand(w):
    (w.grad,) = torch.autograd.grad(loss := bowl(w), w)
    return loss


GRID = torch.linspace(-1, 1, 12, dtype=torch.float64).view(4, 3)
LABELS = torch.tensor([[1, 2]])
UNDERIVABLE = {
    "embedding_bag": lambda w: bowl(functional.embedding_bag(torch.tensor([[0, 1], [2, 3]]), w)),
    "ctc_loss": lambda w: functional.ctc_loss(w[:, None].log_softmax(2), LABELS, [4], [2]),
    "hardsigmoid": lambda w: (functional.hardsigmoid(w) - 0.7).square().sum(),
    "once_differentiable": lambda w: CoshOnce.apply(w - 1).sum(),
    "once_differentiable inside": lambda w: CoshOnce.apply(w - 1).square().sum(),
    "reentrant checkpoint": lambda w: checkpoint(bowl, w, use_reentrant=True),
}


def train(method, loss, steps=2):
    w = GRID.clone().requires_grad_()
    optimizer = method([w])
    closure = closure_for(optimizer, lambda: loss(w))
    first = [optimizer.step(closure) for _ in range(steps)][0]  # noqa: RUF015
    assert closure.calls == optimizer.result.n_eval
    return first, optimizer.result


@newton_methods
@pytest.mark.parametrize("name", UNDERIVABLE)
def test_differences_take_over_with_one_warning(method, name):
    with pytest.warns(UserWarning, match="differences of gradients") as caught:
        first, result = train(method, UNDERIVABLE[name])
    assert len(caught) == 1
    best = train(no.BFGS, UNDERIVABLE[name], steps=10)[1].loss
    assert result.loss - best < 1e-4 * (first - best)


@newton_methods
@pytest.mark.filterwarnings("ignore:the loss has no usable second derivative")  # in older torch
def test_cdist_on_few_rows(method):
    beacons = 3 * torch.cat((torch.eye(3), -torch.ones(1, 3))).double()
    ranges = torch.cdist(GRID.sin() / 2, beacons)
    _, result = train(method, lambda w: (torch.cdist(w, beacons) - ranges).square().sum())
    torch.testing.assert_close(result.x.view_as(GRID), GRID.sin() / 2)


@newton_methods
def test_gradients_set_by_hand(method):
    w = GRID.clone().requires_grad_()
    optimizer = method([w], max_iter=60)
    with pytest.warns(UserWarning, match="differences of gradients"):
        optimizer.step(lambda: by_hand(w))
    assert optimizer.result.success


@newton_methods
def test_differences_respect_max_eval(method):
    with pytest.warns(UserWarning, match="differences"):
        result = no.minimize(UNDERIVABLE["once_differentiable"], GRID, method, max_eval=5)
    assert (result.n_eval, result.status) == (5, "evaluation limit")


@newton_methods
@pytest.mark.parametrize(
    "loss",
    [lambda w: Cosh.apply(w * w - 1).sum(), lambda w: checkpoint(bowl, w, use_reentrant=False)],
)
def test_sound_custom_backwards_stay_exact(method, loss):
    assert train(method, loss)[1].success


@newton_methods
def test_default_attention(method):
    torch.manual_seed(0)
    layer = nn.TransformerEncoderLayer(4, 2, 4, dropout=0.0, batch_first=True)
    x, optimizer = torch.randn(3, 5, 4), method(layer.parameters(), max_iter=8)
    first = optimizer.step(closure_for(optimizer, lambda: (layer(x) - x.flip(2)).square().mean()))
    assert optimizer.result.loss < 0.5 * first


@pytest.mark.parametrize("method", [no.Shamanskii, no.TruncatedNewton, no.LBFGS])
@pytest.mark.slow
def test_compiled_module_follows_the_eager_path(method):
    torch.compiler.reset()
    models = network(nn.BatchNorm1d(4)), network(nn.BatchNorm1d(4))
    for model in (models[0], torch.compile(models[1], backend="aot_eager")):
        optimizer = method(model.parameters(), max_iter=1, weight_decay=1e-3)
        for step in range(5):
            with torch._dynamo.config.patch(error_on_recompile=step > 1):
                optimizer.step(closure_for(optimizer, lambda model=model: mse(model, samples())))
    torch.testing.assert_close(models[0].state_dict(), models[1].state_dict())


def through_a_leaf(v, share):
    """The chain rule by hand for a share of the loss, as latent-image optimisation does it."""
    image = v.exp().detach().requires_grad_()
    (loss := share * (image - 2).square().sum()).backward()
    v.exp().backward(image.grad)
    (rest := (1 - share) * (v.exp() - 2).square().sum()).backward()
    return loss + rest


@newton_methods
@pytest.mark.parametrize("share", [1.0, 0.5])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_detached_gradient_falls_back_to_differences(method, share, dtype):
    v = torch.tensor([0.1, 1.5], dtype=dtype, requires_grad=True)
    optimizer = method([v])
    with pytest.warns(UserWarning, match="partly detached"):
        optimizer.step(lambda: through_a_leaf(v, share))
    assert v.exp().tolist() == pytest.approx([2, 2], abs=1e-4)


@newton_methods
def test_a_function_with_a_detached_factor_is_checked_too(method):
    def loss(x):  # the gradient of Σ (x⁴/4 − x), with a third of its Hessian
        return (x.detach() ** 2 * (x * x / 2 - x.detach() ** 2 / 4) - x).sum()

    with pytest.warns(UserWarning, match="partly detached"):
        assert no.minimize(loss, [2.0, 3.0], method).x.tolist() == pytest.approx([1, 1])


@newton_methods
@pytest.mark.parametrize(
    ("loss", "start"),
    [
        (lambda x: (x.relu().square() + (x - 1).square()).sum(), [0.0, 0.0]),
        (lambda x: (x.abs() + (x - 3).square()).sum(), [0.0, 1.0]),
        (lambda x: bowl(x * tensor(1e7, 1e-7)), [2e-7, 3e7]),
        (lambda x: 1e9 * x[0] + 1e-3 * bowl(x), [0.0, 2.0]),
    ],
)
def test_kinks_and_scales_do_not_discredit_a_sound_hessian(method, loss, start):
    result = no.minimize(loss, start, method, max_iter=2)  # a warning would be an error
    assert result.loss < loss(tensor(*start))


def test_threads_leave_the_global_switches_as_they_were():
    first, second = twice_differentiable(), twice_differentiable()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert not torch.backends.cuda.flash_sdp_enabled()
    second.__exit__(None, None, None)
    assert torch.backends.cuda.flash_sdp_enabled()
    assert torch.compile(lambda: torch.compiler.is_compiling(), backend="eager")()
