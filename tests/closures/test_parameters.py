"""Groups, unusual parameters, schedulers, hooks and memory."""

import gc

import pytest
import torch
from support import (
    bowl,
    closure_for,
    every_method,
    mse,
    network,
    on_squares,
    samples,
    training,
    weights,
)
from torch import nn

F64 = torch.float64


def zeros(*shape, dtype=F64):
    return nn.Parameter(torch.zeros(*shape, dtype=dtype))


def solve(optimizer, loss):
    for group in optimizer.param_groups:
        group["max_iter"] = 2000
    optimizer.step(closure_for(optimizer, loss))
    assert optimizer.result.status == "converged"


@on_squares
def test_groups_share_a_search_and_differ_in_weight_decay(method):
    a, b = zeros(2), zeros(1)
    groups = [{"params": []}, {"params": [a], "weight_decay": 2.0}, {"params": [b], "name": "b"}]
    optimizer = method(groups)
    solve(optimizer, lambda: (a - 1).square().sum() + (b - 1).square().sum())
    assert [*a.tolist(), *b.tolist()] == pytest.approx([0.5, 0.5, 1])
    assert optimizer.result.loss == pytest.approx(1)


@every_method
def test_other_options_cannot_differ(method):
    with pytest.raises(ValueError, match=r"lr differs.*only weight_decay"):
        method([{"params": [zeros(1)]}, {"params": [zeros(1)], "lr": 0.5}])
    optimizer = method([{"params": [zeros(1)]}, {"params": [zeros(1)]}])
    optimizer.param_groups[1]["max_iter"] = 3
    with pytest.raises(ValueError, match="max_iter differs"):
        optimizer.step(lambda: 0.0)


@every_method
def test_frozen_unused_shared_scalar_and_empty_parameters(method):
    unused, frozen, shared = nn.Parameter(torch.ones(2, dtype=F64)), zeros(2), zeros(2)
    scalar, empty = zeros(()), zeros(0, 3)
    frozen.requires_grad_(False)
    with pytest.warns(UserWarning, match="duplicate"):
        optimizer = method([unused, frozen, shared, shared, scalar, empty])
    solve(optimizer, lambda: bowl(shared + frozen) + bowl(shared) + bowl(scalar) + empty.sum())
    assert [*shared.tolist(), scalar.item()] == pytest.approx([1, 1, 1])
    assert (unused.tolist(), unused.grad, frozen.tolist()) == ([1, 1], None, [0, 0])


@every_method
def test_complex_parameters_beside_real_ones(method):
    real, z = zeros(1), zeros(2, dtype=torch.complex128)
    target = torch.tensor([1 + 2j, -1j], dtype=torch.complex128)
    solve(method([real, z]), lambda: (z.conj() - target).abs().square().sum() + bowl(real))
    torch.testing.assert_close(z.detach(), target.conj().resolve_conj())


@every_method
def test_strides_and_storage_are_kept(method):
    image = nn.Parameter(torch.zeros(1, 3, 2, 2, dtype=F64).to(memory_format=torch.channels_last))
    base = torch.zeros(4, 2, dtype=F64)
    sliced = nn.Parameter(base.T[:, ::2])
    before = [(p.stride(), p.data_ptr()) for p in (image, sliced)]
    ramp = torch.arange(12.0).view(1, 3, 2, 2) / 8
    solve(method([image, sliced]), lambda: (image - ramp).square().sum() + bowl(sliced))
    assert [(p.stride(), p.data_ptr()) for p in (image, sliced)] == before
    assert image.grad.stride() == image.stride()
    torch.testing.assert_close(image.detach(), ramp.double())
    assert base[:, 0].tolist() == pytest.approx([1, 0, 1, 0])


@every_method
@pytest.mark.filterwarnings("ignore:the loss has no usable second derivative")
def test_sparse_gradients(method):
    table = nn.Embedding.from_pretrained(torch.zeros(4, 2, dtype=F64), freeze=False, sparse=True)
    solve(method(table.parameters()), lambda: bowl(table(torch.tensor([0, 2, 2]))))
    assert table.weight[:, 0].tolist() == pytest.approx([1, 0, 1, 0])
    assert table.weight.grad.is_sparse


@on_squares
@pytest.mark.parametrize("change", ["unfreeze", "add", "double"])
def test_a_change_of_parameters_resets_the_curvature(method, change):
    model = network(dtype=torch.float32 if change == "double" else F64)
    model[-1].requires_grad_(change != "unfreeze")
    optimizer = method((model[0] if change == "add" else model).parameters(), max_iter=4)
    optimizer.step(closure_for(optimizer, lambda: mse(model, samples(dtype=model[0].bias.dtype))))
    model.requires_grad_().double()
    if change == "add":
        optimizer.add_param_group({"params": model[-1].parameters()})
    twin, fresh, closure = training(method, max_iter=4)
    twin.load_state_dict(model.state_dict())
    fresh.step(closure)
    optimizer.step(closure_for(optimizer, lambda: mse(model, samples())))
    assert torch.equal(weights(model), weights(twin))
    assert optimizer.result.n_iter == 8


@every_method
def test_what_cannot_share_a_vector_is_refused(method):
    with pytest.raises(ValueError, match=r"float32 and torch\.float64.*\.double\(\)"):
        method([zeros(1), zeros(1, dtype=torch.float32)])
    with pytest.raises(ValueError, match=r"bfloat16.*autocast"):
        method([zeros(1, dtype=torch.bfloat16)])
    with pytest.raises(ValueError, match="one device"):
        method([zeros(1), nn.Parameter(torch.zeros(1, dtype=F64, device="meta"))])
    with pytest.raises(ValueError, match="unfreeze"):
        method([zeros(1).requires_grad_(False)]).step(lambda: 0.0)


@on_squares
def test_new_tensors_follow_the_parameters_not_the_default_device(method):
    model, optimizer, closure = training(method, max_iter=3)
    data = samples()
    closure = closure_for(optimizer, lambda: mse(model, data))
    with torch.device("meta"):
        first = optimizer.step(closure)
    assert optimizer.result.loss < first


@every_method
def test_schedulers_scale_the_first_trial_and_hooks_run(method):
    moves, events = [], []
    for factor in (0.0, 0.01, 0.02):
        model, optimizer, closure = training(method, max_iter=1, line_search=None)
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step, f=factor: f)
        optimizer.register_step_pre_hook(lambda *args: events.append("pre"))
        optimizer.register_step_post_hook(lambda *args: events.append("post"))
        optimizer.step(closure)
        scheduler.step()
        moves.append(weights(model) - weights(network()))
    assert not moves[0].any()
    assert moves[1].any()
    torch.testing.assert_close(moves[2], 2 * moves[1])
    assert events == ["pre", "post"] * 3


@every_method
def test_options_may_change_between_steps(method):
    _, optimizer, closure = training(method, max_iter=3)
    for search in ("nonmonotone", "two_sided", "wolfe"):
        optimizer.param_groups[0]["line_search"] = search
        before = optimizer.step(closure)
        assert optimizer.result.loss < before


@every_method
@pytest.mark.slow
def test_no_tensors_pile_up_over_1000_steps(method):
    w = zeros(3)
    optimizer = method([w], max_iter=1)
    alive = []
    for step in range(1, 1001):
        optimizer.step(closure_for(optimizer, lambda step=step: bowl(w - step % 2)))
        if step in (100, 1000):
            gc.collect()
            alive.append(sum(type(item) is torch.Tensor for item in gc.get_objects()))
    assert alive[1] <= alive[0]
