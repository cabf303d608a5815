"""A study's file gives its true content or a refusal, and survives a write that fails."""

import shutil
import signal
from pathlib import Path

import pytest
import stored_studies as stored
import torch

import torch_newtonopt as no
from torch_newtonopt._studies.storage import files

STORED = Path(__file__).parents[1] / "stored"


def content(study):
    return repr({k: v.tolist() if torch.is_tensor(v) else v for k, v in vars(study).items()})


@pytest.mark.filterwarnings("ignore:Detected pickle protocol")
@pytest.mark.parametrize("source", ["checkpoint", "saved", "released"])
def test_a_flipped_bit_is_refused_or_harmless(source, tmp_path):
    study = stored.with_success(checkpoint=(path := tmp_path / "study.pt"))
    if source == "saved":
        study.save(path)
    if source == "released":
        shutil.copy(STORED / "whole-study-v1.pt", path)
    true, data, refused = content(no.Study.load(path)), path.read_bytes(), 0
    for place in range(0, len(data), 13):
        damaged = bytearray(data)
        damaged[place] ^= 1 << place % 8
        path.write_bytes(damaged)
        try:
            assert content(no.Study.load(path)) == true, place
        except ValueError:
            refused += 1
    assert refused > 100


def test_the_checksum_covers_entries_of_any_name_and_depth(tmp_path):
    extra = {"later": [None, {"values": torch.arange(3.0)}]}
    files.write(path := tmp_path / "study.pt", files.SAVED_STUDY, {"table": {}, "extra": extra})
    saved = files.read(path, ValueError)
    saved["extra"]["later"][1]["values"][2] = 5
    torch.save(saved, path)
    with pytest.raises(ValueError, match="checksum"):
        files.read(path, ValueError)


def test_a_stored_checkpoint_with_a_whole_checksum_resumes(tmp_path):
    path = shutil.copy(STORED / "study-checksum-v1.pt", tmp_path)
    assert "checksum" in torch.load(path, weights_only=True)
    assert no.Study.load(path).starts.equal(stored.STARTS)
    assert stored.with_success(checkpoint=path).status == stored.with_success().status


def test_a_full_disk_raises_oserror_and_leaves_the_older_file(tmp_path):
    resource = pytest.importorskip("resource")
    study = no.multistart(stored.wells, stored.STARTS.repeat(60, 1), no.LBFGS, max_iter=1)
    study.save(path := tmp_path / "study.pt")
    older, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    try:
        for room in range(0, len(older), len(older) // 20):
            resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
            with pytest.raises(OSError, match="cannot be written"):
                study.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert path.read_bytes() == older
    assert list(tmp_path.iterdir()) == [path]
