"""What the first release stored: checkpoints, and pickled studies, comparisons and results."""

import pickle
import re
import shutil
from pathlib import Path

import pytest
import stored_studies as stored
import torch
from matplotlib.figure import Figure
from torch import nn

import torch_newtonopt as no
from torch_newtonopt._studies.storage.table import digest

STORED = Path(__file__).parents[1] / "stored"


@pytest.mark.parametrize("kept", [3, 6])
@pytest.mark.parametrize(
    ("name", "run"), [("success", stored.with_success), ("ascent", stored.ascent)]
)
def test_checkpoints_resume(name, run, kept, tmp_path):
    saved = torch.load(STORED / f"study-{name}-v1.pt")
    table = {column: values[:kept] for column, values in saved["table"].items()}
    torch.save({**saved, "table": table, "digest": digest(table)}, path := tmp_path / "study.pt")
    for _ in range(2):
        study = run(checkpoint=path)
        assert torch.equal(study.x[table["start"]], table["x"])
        assert torch.equal(study.loss[table["start"]], table["loss"])
        assert study.status == run().status


@pytest.mark.parametrize(
    ("options", "text"),
    [({"level": -1.0}, "success"), ({"level": -0.1}, "success"), ({"maximize": True}, "maximize")],
)
def test_checkpoints_are_refused_by_another_study(options, text, tmp_path):
    path = shutil.copy(STORED / "study-success-v1.pt", tmp_path)
    with pytest.raises(ValueError, match=f"differs in {text}"):
        stored.with_success(checkpoint=path, **options)


def test_every_member_of_the_pickled_objects_works(tmp_path):
    study, table, result, summary = pickle.loads((STORED / "study-objects-v1.pickle").read_bytes())
    added = r", at a start whose status is '.*'| among the \d+ starts that converged or stalled"
    assert re.sub(added, "", study.summary()) == summary
    assert [start.success for start in study] == study.success.tolist()
    assert torch.equal(study[1:3].x, study.x[1:3])
    assert (result.success, result.history) == (True, ())
    assert "grad_tol" in result.message
    assert result.loss == pytest.approx(stored.wells(result.x).item())
    study.load_best(model := nn.Linear(1, 1).double())
    assert model.bias.item() == study.best.x[1].item()
    with pytest.warns(UserWarning, match="no buffers"):
        study.load_best(nn.BatchNorm1d(1).double())
    assert "n_hvp" in str(table)
    assert len(no.compare(study, stored.with_success()).studies) == 2
    for report, rows, lines in ((study, 7, 1), (table, 3, 2)):
        report.to_csv(tmp_path / "out.csv")
        assert len((tmp_path / "out.csv").read_text().splitlines()) == rows
        for plot in (report.plot_success, report.plot_losses):
            assert len(plot(ax=Figure().subplots()).lines) == lines


def test_the_objects_that_the_second_release_pickled_work():
    study, table, result = pickle.loads((STORED / "study-objects-v2.pickle").read_bytes())
    assert [start.success for start in study] == study.success.tolist()
    assert study.method in str(table)
    assert (result.success, result.terms[0].kind, result.solver) == (True, "square", "")
    assert result.history[-1].loss == result.loss
