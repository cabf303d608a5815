"""The stored state of KroneckerAdam."""

import copy
import io
import pickle
from pathlib import Path

import pytest
import torch
from batches import started, tensors_in, train
from support import network, weights
from torch.distributed.checkpoint import state_dict as distributed

import torch_newtonopt as no


def through_a_file(saved):
    torch.save(saved, file := io.BytesIO())
    file.seek(0)
    return torch.load(file, weights_only=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
@pytest.mark.parametrize("steps", [0, 4, 27])
@pytest.mark.parametrize("options", [{}, {"total_steps": 45}, {"lr": 0.01, "weight_decay": 0.1}])
def test_a_run_resumes_bit_for_bit(dtype, steps, options):
    model, optimizer = started(steps, dtype, **options)
    saved = through_a_file((model.state_dict(), optimizer.state_dict()))
    kept, (model, optimizer) = tensors_in(saved[1]), started(0, dtype)
    model.load_state_dict(saved[0])
    optimizer.load_state_dict(saved[1])
    train(model, optimizer, range(steps, 45))
    assert torch.equal(weights(model), weights(started(45, dtype, **options)[0]))
    assert all(map(torch.equal, kept, tensors_in(saved[1])))


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda run: pickle.loads(pickle.dumps(run))])
def test_a_copy_goes_on_as_the_original(copied):
    model, optimizer = copied(started(13))
    train(model, optimizer, range(13, 30))
    assert torch.equal(weights(model), weights(started(30)[0]))


@pytest.mark.filterwarnings("ignore:torch.distributed is", "ignore:TypedStorage is deprecated")
def test_torch_distributed_checkpoint(tmp_path):
    saved = dict(zip("mo", distributed.get_state_dict(*started(27)), strict=True))
    torch.distributed.checkpoint.save(saved, checkpoint_id=tmp_path)
    run = started()
    loaded = dict(zip("mo", distributed.get_state_dict(*run), strict=True))
    torch.distributed.checkpoint.load(loaded, checkpoint_id=tmp_path)
    distributed.set_state_dict(*run, model_state_dict=loaded["m"], optim_state_dict=loaded["o"])
    train(*run, range(27, 45))
    assert torch.equal(weights(run[0]), weights(started(45)[0]))


def test_a_state_that_does_not_fit_is_refused_and_changes_nothing():
    model, optimizer = started(3)
    newer, narrow = copy.deepcopy(optimizer.state_dict()), copy.deepcopy(optimizer.state_dict())
    newer["param_groups"][0]["kronecker_format"] += 1
    narrow["state"][2]["momentum"] = torch.zeros(12, 11)
    for saved, cause in (
        (torch.optim.AdamW(model.parameters()).state_dict(), "not KroneckerAdam's"),
        (no.KroneckerAdam(network().parameters()).state_dict(), "for 4 parameters"),
        (newer, "upgrade"),
        (narrow, "another model's"),
    ):
        with pytest.raises(ValueError, match=cause):
            optimizer.load_state_dict(saved)
    train(model, optimizer, range(3, 6))
    assert torch.equal(weights(model), weights(started(6)[0]))


@pytest.mark.parametrize("path", sorted(Path(__file__).parents[1].glob("stored/kronecker-v*.pt")))
def test_the_sample_of_each_format_opens_and_goes_on(path):
    sample, (model, optimizer) = torch.load(path, weights_only=True), started(0, torch.float64)
    model.load_state_dict(sample["model"])
    optimizer.load_state_dict(sample["optimizer"])
    train(model, optimizer, range(27, 30))
    torch.testing.assert_close(weights(model), sample["later"])
