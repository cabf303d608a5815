"""``study.save`` and ``Study.load``."""

from pathlib import Path

import pytest
import torch
from support import mse, network, samples, xor
from torch import nn

import torch_newtonopt as no

STORED = Path(__file__).parents[1] / "stored"


def run(**options):
    def loss(w):
        return -xor(w.flatten())

    options = {"max_iter": 30, "target_loss": -0.5, "maximize": True, "label": "=A", **options}
    return no.multistart(loss, 12, no.LBFGS, init=(-1, 1), shape=(3, 3), **options)


def assert_same(a, b, but=()):
    assert vars(a).keys() - {"_buffers"} == vars(b).keys() - {"_buffers"}
    for name, value in vars(a).items():
        if name not in but:
            other = getattr(b, name)
            if isinstance(value, torch.Tensor) or name == "_curve_columns":
                torch.testing.assert_close(value, other, rtol=0, atol=0, msg=name)
            else:
                assert value == other, name


@pytest.mark.parametrize("rows", [slice(None), [7, 2]])
def test_a_saved_study_is_whole(rows, tmp_path):
    study = run()[rows]
    study.save(path := tmp_path / "new" / "study.pt")
    assert torch.load(path, weights_only=True)["version"] == 1
    assert_same(loaded := no.Study.load(str(path)), study)
    assert no.compare(loaded, study).studies[0].summary() == study.summary()


def test_the_best_start_loads_with_its_buffers(tmp_path):
    model, data = network(nn.BatchNorm1d(4)), samples()
    no.multistart(model, 3, no.LBFGS, loss=nn.MSELoss(), data=data, max_iter=5).save(tmp_path / "s")
    (study := no.Study.load(tmp_path / "s")).load_best(model)
    assert mse(model.eval(), data).item() == pytest.approx(study.best.loss)


def test_a_checkpoint_opens_without_the_model(tmp_path):
    study = run(checkpoint=(path := tmp_path / "study.pt"))
    assert_same(no.Study.load(path), study, but=["seconds"])


def test_a_checkpoint_of_the_first_release_opens_with_its_results():
    table = torch.load(STORED / "study-v1.pt", weights_only=True)["table"]
    study = no.Study.load(STORED / "study-v1.pt")
    assert (study.label, study.method) == ("LBFGS", "LBFGS")
    assert study.x.equal(table["x"][table["start"].argsort()])
    assert study.starts.isnan().all()


def test_an_unfinished_checkpoint_warns(tmp_path):
    def test(w):
        if len(calls) > 14:
            raise KeyboardInterrupt
        calls.append(0)
        return w.sum() > 1

    calls = []
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=(path := tmp_path / "study.pt"), success=test)
    with pytest.warns(UserWarning, match="unfinished.*biased"):
        assert 0 < len(no.Study.load(path)) < 12


def test_a_study_that_this_format_first_stored():
    study = no.Study.load(STORED / "whole-study-v1.pt")
    assert (len(study), study.label, study.x.shape) == (12, "=A", (12, 3, 3))
    assert study.loss.tolist() == pytest.approx([-xor(w.flatten()).item() for w in study.x])


@pytest.mark.parametrize(
    ("damage", "text"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:500]), "truncated"),
        (lambda path: torch.save([1], path), "not a study"),
        (lambda path: torch.save({**torch.load(path), "version": 9}, path), "version 9"),
        (lambda path: torch.save({**torch.load(path), "digest": ""}, path), "checksum"),
        (lambda path: torch.save({**torch.load(path), "about": {}}, path), "damaged"),
    ],
)
def test_a_bad_file_is_named(damage, text, tmp_path):
    run().save(path := tmp_path / "study.pt")
    damage(path)
    with pytest.raises(ValueError, match=rf"study\.pt .*{text}"):
        no.Study.load(path)


def test_a_saved_study_is_no_checkpoint(tmp_path):
    run().save(path := tmp_path / "study.pt")
    with pytest.raises(ValueError, match="is a saved study"):
        run(checkpoint=path)
    with pytest.raises(FileNotFoundError):
        no.Study.load(tmp_path / "none.pt")
