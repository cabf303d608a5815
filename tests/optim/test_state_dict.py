"""Saving and loading an optimizer."""

import copy
import io
import pickle
from pathlib import Path

import pytest
import torch
from support import EVERY, closure_for, mse, network, on_squares, samples, training, weights
from torch import nn
from torch.distributed import checkpoint as dcp
from torch.distributed.checkpoint import state_dict as dcp_state

import torch_newtonopt as no
from torch_newtonopt._optim.migrations import VERSION

STORED = Path(__file__).parents[1] / "stored"
SAMPLES = [
    pytest.param(version, name, id=f"{name}-v{version}")
    for version in range(1, VERSION + 1)
    for name in torch.load(STORED / f"optimizers-v{version}.pt", weights_only=True)
]


def through_a_file(value):
    file = io.BytesIO()
    torch.save(value, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


@on_squares
@pytest.mark.parametrize("paper", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_resuming_is_bit_for_bit(method, paper, dtype):
    options = {**(method.PAPER if paper else {}), "max_iter": 7}
    model, optimizer, closure = training(method, dtype=dtype, **options)
    optimizer.step(closure)
    saved = copy.deepcopy(model.state_dict()), optimizer.state_dict()
    optimizer.step(closure)

    new_model, new, new_closure = training(method, dtype=dtype)
    saved = through_a_file(saved)
    for _ in range(2):  # loading leaves the saved state as it was
        new_model.load_state_dict(saved[0])
        new.load_state_dict(saved[1])
        new.step(new_closure)
        assert torch.equal(weights(new_model), weights(model))
        assert repr(new.result) == repr(optimizer.result)


@on_squares
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_copies_go_on_alike(method, clone):
    model, optimizer, closure = training(method, max_iter=3)
    optimizer.step(closure)
    twin, other = clone((model, optimizer))
    optimizer.step(closure)
    other.step(closure_for(other, lambda: mse(twin, samples())))
    assert torch.equal(weights(twin), weights(model))


def assert_goes_on(model, optimizer, later):
    closure = closure_for(optimizer, lambda: mse(model, samples()))
    # Another processor rounds the loss differently, which would count as new data.
    run = optimizer.state["run"]
    run["point"]["loss"] = closure().item()
    run["point"]["grad"] = torch.cat([p.grad.view(1, -1) for p in model.parameters()], dim=1)
    optimizer.param_groups[0]["max_iter"] = 3
    optimizer.step(closure)
    assert optimizer.result.n_iter == 10
    torch.testing.assert_close(weights(model), later, rtol=0, atol=1e-8)


@pytest.mark.parametrize(("version", "name"), SAMPLES)
def test_every_stored_version_still_opens(version, name):
    stored = torch.load(STORED / f"optimizers-v{version}.pt", weights_only=True)[name]
    model, optimizer, _ = training(getattr(no, name))
    model.load_state_dict(stored["model"])
    optimizer.load_state_dict(stored["optimizer"])
    assert_goes_on(model, optimizer, stored["later"])


@on_squares
def test_the_present_version_has_a_sample(method):
    stored = torch.load(STORED / f"optimizers-v{VERSION}.pt", weights_only=True)
    assert method.__name__ in stored, "run make sample"


@pytest.mark.parametrize(("version", "name"), [s for s in SAMPLES if s.values[0] <= 2])
def test_pickled_optimizers_go_on(version, name):
    pickled = torch.load(STORED / f"pickled-optimizers-v{version}.pt", weights_only=False)
    model, optimizer, later = pickled[name]
    assert optimizer.result is None
    assert_goes_on(model, optimizer, later)
    optimizer.add_param_group({"params": nn.Linear(1, 1).double().parameters()})


@on_squares
def test_hooks_may_wrap_and_unwrap_the_dict(method):
    def hooked():
        model, optimizer, closure = training(method, max_iter=3)
        optimizer.register_state_dict_post_hook(lambda _, saved: {"inner": through_a_file(saved)})
        optimizer.register_load_state_dict_pre_hook(lambda _, saved: saved["inner"])
        return model, optimizer, closure

    def carry(model, optimizer, new_model, new):
        assert list(optimizer.state_dict()) == ["inner"]
        new.load_state_dict(optimizer.state_dict())

    assert_carried(hooked, carry)


def assert_carried(make, carry):
    model, optimizer, closure = make()
    new_model, new, new_closure = make()
    optimizer.step(closure)
    new_model.load_state_dict(model.state_dict())
    carry(model, optimizer, new_model, new)
    optimizer.step(closure)
    new.step(new_closure)
    assert torch.equal(weights(new_model), weights(model))
    assert repr(new.result) == repr(optimizer.result)


@on_squares
@pytest.mark.parametrize("options", [{}, {"full_state_dict": True, "cpu_offload": True}])
@pytest.mark.filterwarnings("ignore:torch.distributed is", "ignore:TypedStorage is deprecated")
def test_distributed_checkpoints(method, options, tmp_path):
    options = dcp_state.StateDictOptions(**options)

    def make():
        model, optimizer, closure = training(method, max_iter=3)
        model[0].weight.requires_grad_(False)
        return model, optimizer, closure

    def carry(model, optimizer, new_model, new):
        saved = dcp_state.get_optimizer_state_dict(model, optimizer, options=options)
        dcp.save(saved, checkpoint_id=tmp_path)
        loaded = dcp_state.get_optimizer_state_dict(new_model, new, options=options)
        dcp.load(loaded, checkpoint_id=tmp_path)
        dcp_state.set_optimizer_state_dict(new_model, new, loaded, options=options)

    assert_carried(make, carry)


@on_squares
def test_foreign_states_are_refused_by_name(method):
    model, optimizer, closure = training(method, max_iter=2)
    optimizer.step(closure)
    before = optimizer.state_dict()
    other = EVERY[EVERY.index(method) - 1]
    future = copy.deepcopy(before)
    text, values = future["state"][0]["run"]
    future["state"][0]["run"] = text.replace(f'"version": {VERSION}', '"version": 99'), values
    for state, text in [
        (other(model.parameters()).state_dict(), f"{other.__name__}, not to {method.__name__}"),
        (
            torch.optim.Adam(model.parameters()).state_dict(),
            f"not the state_dict of a {method.__name__}",
        ),
        (model.state_dict(), "not the state_dict"),
        (method(network(nn.Linear(4, 4)).parameters()).state_dict(), "another model"),
        (future, "format version 99"),
    ]:
        with pytest.raises(ValueError, match=text):
            optimizer.load_state_dict(state)
    assert repr(optimizer.state_dict()) == repr(before)


def test_a_function_option_is_kept_from_the_constructor():
    _, optimizer, closure = training(no.RegularizedNewton, shift=torch.norm, max_iter=1)
    optimizer.step(closure)
    saved = through_a_file(optimizer.state_dict())
    optimizer.load_state_dict(saved)
    assert optimizer.param_groups[0]["shift"] is torch.norm
    with pytest.raises(ValueError, match="the same shift"):
        training(no.RegularizedNewton)[1].load_state_dict(saved)


@pytest.mark.parametrize("algorithm", [1, 2, "modified"])
def test_lkqn_keeps_at_most_12_vectors(algorithm):
    model, optimizer, closure = training(no.LkQN, algorithm=algorithm)
    optimizer.step(closure)
    leaves = torch.utils._pytree.tree_leaves(optimizer.state_dict())
    assert 0 < sum(v.numel() for v in leaves if torch.is_tensor(v)) <= 12 * len(weights(model))
