"""What works with AdamW works with KroneckerAdam."""

import copy
import math

import pytest
import torch
from batches import batch_loss, started, tensors_in, train
from support import closure_for, deep_network, mse, samples, weights
from torch import nn

import torch_newtonopt as no


@pytest.mark.slow
def test_it_beats_adamw_step_for_step_at_any_of_its_rates():
    ours = batch_loss(started(400)[0], 1000)
    for rate in (0.003, 0.01, 0.03):
        model = deep_network(dtype=torch.float32)
        train(model, torch.optim.AdamW(model.parameters(), rate), 400)
        assert ours < batch_loss(model, 1000)


def test_a_closure_is_called_once():
    (model, optimizer), (other, _) = started(), started(1)
    closure, first = closure_for(optimizer, lambda: batch_loss(model, 0)), batch_loss(model, 0)
    with torch.no_grad():
        assert optimizer.step(closure) == first
    assert closure.calls == 1
    assert torch.equal(weights(model), weights(other))


def test_maximize():
    model, optimizer = started(maximize=True)
    train(model, optimizer, 25, lambda model, step: -batch_loss(model, step))
    assert torch.equal(weights(model), weights(started(25)[0]))


def test_groups_differ_and_the_decay_is_decoupled():
    a, b = torch.ones(3, 3), torch.ones(3, 3)
    groups = [{"params": [a], "weight_decay": 0.5}, {"params": [b], "reflections": 0}]
    optimizer = no.KroneckerAdam(groups, 0.1)
    a.grad, b.grad = torch.zeros(3, 3), torch.randn(3, 3)
    optimizer.step()
    torch.testing.assert_close(a, torch.full((3, 3), 0.95))
    torch.testing.assert_close(b, 1 - 0.1 * b.grad.sign())


def test_accumulating_clipping_and_scaling():
    (model, optimizer), scaler = started(dtype=torch.float64), torch.amp.GradScaler("cpu")
    for step in range(25):
        optimizer.zero_grad(set_to_none=False)
        for half in zip(*(part.chunk(2) for part in samples(32, seed=step)), strict=True):
            scaler.scale(mse(model, half) / 2).backward()
        scaler.unscale_(optimizer)
        nn.utils.clip_grad_norm_(model.parameters(), 1e3)
        scaler.step(optimizer)
        scaler.update()
    torch.testing.assert_close(weights(model), weights(started(25, torch.float64)[0]))


def test_autocast_around_the_step_does_not_reach_it():
    model, optimizer = started()
    for step in range(12):
        optimizer.zero_grad()
        batch_loss(model, step).backward()
        with torch.autocast("cpu", torch.bfloat16):
            optimizer.step()
    assert torch.equal(weights(model), weights(started(12)[0]))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_has_float32_state_and_loses_no_small_step(dtype):
    model, optimizer = started(300, dtype)
    assert batch_loss(model, 1000) < batch_loss(started(0, dtype)[0], 1000) / 4
    assert {t.dtype for t in tensors_in(optimizer.state)} == {torch.float32, torch.uint8}

    optimizer = no.KroneckerAdam([w := torch.ones(3, dtype=dtype)], 1e-4)
    w.grad = torch.ones_like(w)
    for _ in range(625):
        optimizer.step()
    assert w.tolist() == [1 - 0.0625] * 3


class Zoo(nn.Module):
    """One of each kind of parameter."""

    def __init__(self, sparse):
        super().__init__()
        self.words, self.tied = nn.Embedding(40, 8, padding_idx=0, sparse=sparse), nn.Linear(8, 8)
        self.attention, self.norm = nn.MultiheadAttention(8, 2, batch_first=True), nn.LayerNorm(8)
        self.convolution = nn.Conv2d(2, 2, 3, padding=1).to(memory_format=torch.channels_last)
        self.head, self.unused, self.frozen = nn.LazyLinear(5), nn.Linear(2, 2), nn.Linear(8, 8)
        self.scale, self.empty = nn.Parameter(torch.tensor(1.0)), nn.Parameter(torch.ones(0, 3))
        self.spin = nn.Parameter(torch.randn(8, 8, dtype=torch.complex64) / 4)
        self.transposed, self.zero = nn.Parameter(torch.randn(8, 8).T / 4), nn.Linear(5, 5)
        self.frozen.requires_grad_(False)
        nn.init.zeros_(self.zero.weight)

    def forward(self, step):
        words = torch.randint(20, (16, 4), generator=torch.Generator().manual_seed(step))
        x = self.tied(self.frozen(self.tied(self.words(words))))
        x = self.norm(x + self.attention(x, x, x)[0]) @ self.transposed
        x = x + (x.to(self.spin) @ self.spin.conj()).imag + self.empty.sum()
        x = self.head(self.convolution(x.view(16, 2, 2, 8)).flatten(1))
        return nn.functional.cross_entropy(self.scale * self.zero(x), words[:, 0] % 5)


@pytest.mark.parametrize("sparse", [False, True])
def test_every_kind_of_parameter(sparse):
    torch.manual_seed(0)
    optimizer = no.KroneckerAdam((model := Zoo(sparse)).parameters())
    first, before = model(0), copy.deepcopy(dict(model.named_parameters()))
    train(model, optimizer, 150, Zoo.forward)
    assert model(1000) < first / 10
    still = {name for name, p in model.named_parameters() if torch.equal(p, before[name])}
    assert still == {"empty", "unused.weight", "unused.bias", "frozen.weight", "frozen.bias"}
    assert not model.words.weight[0].any()
    assert torch.equal(model.words.weight[20:], before["words.weight"][20:])
    assert model.convolution.weight.is_contiguous(memory_format=torch.channels_last)


def test_a_weight_whose_gradient_is_masked_stays():
    model, optimizer = started()
    w, kept = model[2].weight, torch.rand(12, 12) < 0.5
    w.register_hook(lambda grad: grad * kept)
    before = w.detach().clone()
    train(model, optimizer, 45)
    assert torch.equal(w != before, kept)


@pytest.mark.parametrize("bad", [math.nan, math.inf, 1e25])
@pytest.mark.parametrize("steps", [0, 12, 19])
def test_a_gradient_that_is_not_finite_changes_nothing(bad, steps):
    model, optimizer = started(steps, weight_decay=0.1)
    batch_loss(model, 0).backward()
    model[2].weight.grad[3, 4] = bad
    with pytest.warns(UserWarning, match="not finite") as caught:
        optimizer.step()
    assert caught[0].filename == __file__
    train(model, optimizer, range(steps, 25))
    assert torch.equal(weights(model), weights(started(25, weight_decay=0.1)[0]))


def test_a_step_inside_torch_compile():
    model, optimizer = started()
    optimizer.step = torch.compile(optimizer.step, backend="eager")
    train(model, optimizer, 3)
    assert torch.equal(weights(model), weights(started(3)[0]))


def test_sparse_parameters_are_refused_by_name():
    with pytest.raises(ValueError, match="sparse parameters"):
        no.KroneckerAdam([torch.eye(3).to_sparse().requires_grad_()])


def test_in_a_study():
    settings = {"loss": nn.functional.mse_loss, "data": samples(), "target_loss": 1e-3}
    methods = no.KroneckerAdam, torch.optim.Adam
    studies = [no.multistart(deep_network(), 3, m, max_iter=150, **settings) for m in methods]
    assert [study.success_rate for study in studies] == [1, 0]
    assert "KroneckerAdam" in str(no.compare(*studies))
