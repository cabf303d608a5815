"""The curves of a study, held against reruns with a target, and the plots that they give."""

import math
import pickle
import shutil
from pathlib import Path

import joblib
import numpy as np
import pytest
import stored_studies as stored
import torch
from matplotlib.figure import Figure

import torch_newtonopt as no
from torch_newtonopt._studies.storage.curves import LENGTHS
from torch_newtonopt._studies.storage.table import digest
from torch_newtonopt._tracing import compiled

STORED = Path(__file__).parents[1] / "stored"
STARTS = torch.rand(12, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) * 4 - 2
STARTS[5] = math.nan


def valley(x):
    return (1 - x[0]).square() + (3 * (x[1] - x[0] ** 2)).square()


def branching(x):
    return valley(x) if x[0] < 100 else x.sum()


def study_of(method=no.LBFGS, fn=valley, **options):
    return no.multistart(fn, STARTS, method, **{"max_iter": 60, **options})


def assert_as_rerun(study, rerun, target):
    found = study.at_target(target)
    assert found.success.any()
    assert torch.equal(found.success, rerun.success)
    assert (found.success_rate, found.interval) == (rerun.success_rate, rerun.interval())
    assert ((rerun.n_eval <= found.n_eval) & (found.n_eval < 1.05 * rerun.n_eval)).all()
    assert rerun.cost().per_success <= found.cost.per_success < 1.05 * rerun.cost().per_success


def assert_same_curves(a, b):
    for target in (3.0, 0.1, 1e-4):
        assert torch.equal(a.at_target(target).n_eval, b.at_target(target).n_eval)


def axes():
    return Figure().subplots()


@pytest.mark.filterwarnings("ignore:the starts run one by one")
@pytest.mark.parametrize(
    ("method", "options"),
    [
        (no.LBFGS, {}),
        (no.LBFGS, {"fn": branching}),
        (no.LBFGS, {"bounds": (-1.5, 1.5), "weight_decay": 1e-3}),
        (no.SDAS, {"chunk_size": 5}),
        (no.TruncatedNewton, {}),
        (no.LevenbergMarquardt, {}),
        (torch.optim.Adam, {"lr": 0.2}),
        (torch.optim.LBFGS, {"line_search_fn": "strong_wolfe"}),
    ],
)
def test_any_target_gives_what_a_rerun_gives(method, options):
    study = study_of(method, **options)
    for target in (1.0, 0.01):
        assert_as_rerun(study, study_of(method, target_loss=target, **options), target)


@pytest.mark.parametrize(("method", "options"), [(no.LBFGS, {}), (torch.optim.Adam, {"lr": 0.2})])
def test_maximize_reaches_targets_from_below(method, options):
    options = {"fn": lambda x: -valley(x), "maximize": True, **options}
    study = study_of(method, **options)
    assert_as_rerun(study, study_of(method, target_loss=-0.1, **options), -0.1)
    assert (np.diff(study.plot_convergence(axes()).lines[0].get_ydata()) >= 0).all()
    assert study.plot_waterfall(axes()).lines[0].get_ydata()[0] == study.best.loss
    solved = study.plot_targets(ax=axes()).lines[0].get_ydata()[-1]
    assert 0 < solved <= 11 / 12


def test_a_compiled_study_has_the_curves_of_the_plain_one(replayed):
    assert_same_curves(study_of(compile=True), study_of())
    assert replayed


@pytest.mark.parametrize("count", [1, 4])
def test_losses_of_refuted_compiled_code_are_not_kept(count, monkeypatch):
    calls = []

    def drifting(trace, arguments):
        def code(*inputs):
            calls.append(None)
            loss, grad = trace.replay(*inputs)
            return loss - 10 * (len(calls) > 5), grad

        return code

    monkeypatch.setattr(compiled, "machine_code", drifting)
    with pytest.warns(UserWarning, match="real call|compile"):
        study = no.multistart(valley, STARTS[:count], no.LBFGS, compile=True)
    assert len(calls) > 5
    assert study.at_target(1e-6).success.all()
    assert not study.at_target(-1.0).success.any()


def test_a_long_run_keeps_few_points_and_never_flatters():
    options = {"lr": 1e-3, "line_search": "armijo", "max_iter": 700}
    study = no.multistart(valley, STARTS[:1], no.SteepestDescent, **options)
    assert study.n_iter.item() == 700
    assert study._curve_columns[LENGTHS].item() < 100
    target = 1.1 * study.best.loss
    rerun = no.multistart(valley, STARTS[:1], no.SteepestDescent, target_loss=target, **options)
    assert_as_rerun(study, rerun, target)


def test_workers_subsets_and_files_keep_each_curve_with_its_start(tmp_path):
    study = study_of(chunk_size=4, checkpoint=tmp_path / "checkpoint.pt")
    study.save(tmp_path / "study.pt")
    with joblib.parallel_config(backend="threading"):
        assert_same_curves(study, study_of(chunk_size=4, n_jobs=2))
    for name in ("checkpoint.pt", "study.pt"):
        assert_same_curves(study, no.Study.load(tmp_path / name))
    assert_same_curves(study, pickle.loads(pickle.dumps(study)))
    rows = [7, 5, 0, 7]
    assert torch.equal(study[rows].at_target(0.1).n_eval, study.at_target(0.1).n_eval[rows])


def test_an_interrupted_batch_resumes_with_its_curves(tmp_path):
    calls, path = [], tmp_path / "study.pt"

    def interrupted(x):
        calls.append(None)
        if len(calls) == 30:
            raise KeyboardInterrupt
        return valley(x)

    with pytest.raises(KeyboardInterrupt):
        study_of(fn=interrupted, checkpoint=path)
    with pytest.warns(UserWarning, match="unfinished"):
        assert 1 < len(no.Study.load(path)) < len(STARTS)
    assert_same_curves(study_of(fn=interrupted, checkpoint=path), study_of())


def test_a_target_beyond_the_studys_own_is_refused():
    study = study_of(target_loss=0.01, label="early")
    assert torch.equal(study.at_target(0.01).n_eval, study.n_eval)
    assert_as_rerun(study, study_of(target_loss=0.5), 0.5)
    for ask in (study.at_target, no.compare(study).at_target, lambda t: study.plot_targets([t])):
        with pytest.raises(ValueError, match="beyond what 'early' can tell"):
            ask(1e-9)
    assert study.plot_targets(ax=axes()).lines[0].get_ydata()[-1] == 11 / 12


@pytest.mark.parametrize("target", [math.nan, "0.1", None, [1, 2]])
def test_a_target_is_one_finite_number(target):
    with pytest.raises(ValueError, match="must be a finite loss"):
        stored.with_curves().at_target(target)


def test_the_plots_show_the_statistics_of_the_runs():
    study = study_of()
    first = torch.vmap(valley)(STARTS).nan_to_num(math.inf).sort().values
    ax = study.plot_convergence(axes())
    budgets, median = ax.lines[0].get_data()
    assert (budgets[0], budgets[-1]) == (1, study.n_eval.max())
    assert median[0] == pytest.approx(first[6].item())
    assert median[-1] == study.loss.sort().values[6]
    band = ax.collections[0].get_paths()[0].vertices
    assert np.unique(band[band[:, 0] == 1, 1]) == pytest.approx(first[[3, 9]].numpy())

    ranked = study.plot_waterfall(axes()).lines[0].get_ydata()
    np.testing.assert_array_equal(ranked, study.loss.sort().values)

    budgets, shares = study.plot_targets([1.0, 0.01, -1.0], axes()).lines[0].get_data()
    reruns = [study_of(target_loss=target) for target in (1.0, 0.01)]
    solved = sum((rerun.success & (rerun.n_eval <= 10)).sum().item() for rerun in reruns)
    assert (shares[budgets <= 10][-1], shares[-1]) == (solved / 36, 22 / 36)


def test_a_study_without_a_finite_loss_still_plots():
    study = no.multistart(valley, STARTS[5].expand(2, 2), no.LBFGS)
    assert study.at_target(1.0).success_rate == 0
    for plot in (study.plot_convergence, study.plot_waterfall):
        assert np.isnan(plot(axes()).lines[0].get_ydata()).all()
    with pytest.raises(ValueError, match="no start has a finite loss"):
        study.plot_targets()


def test_old_studies_say_that_they_have_no_curves(tmp_path):
    saved = torch.load(STORED / "study-success-v1.pt")
    table = {column: values[:3] for column, values in saved["table"].items()}
    torch.save({**saved, "table": table, "digest": digest(table)}, path := tmp_path / "half.pt")
    resumed = stored.with_success(checkpoint=path)
    pickled, comparison, _ = pickle.loads((STORED / "study-objects-v2.pickle").read_bytes())
    pickled.save(tmp_path / "again.pt")
    files = (path, tmp_path / "again.pt", STORED / "whole-study-v1.pt")
    for old in (resumed, resumed[:2], pickled, comparison, *map(no.Study.load, files)):
        for ask in (old.plot_convergence, old.plot_targets, lambda old=old: old.at_target(0.0)):
            with pytest.raises(ValueError, match=r"has no curves.*earlier release"):
                ask()
        assert old.plot_waterfall(axes()).lines


def test_the_stored_curves_open(tmp_path):
    fresh = stored.with_curves()
    resumed = stored.with_curves(checkpoint=shutil.copy(STORED / "study-curves-v1.pt", tmp_path))
    for study in (resumed, no.Study.load(STORED / "whole-study-curves-v1.pt")):
        assert study.at_target(0.0).success.tolist() == (fresh.loss <= 0).tolist()
        first_losses = torch.vmap(stored.wells)(stored.STARTS)
        assert torch.equal(study.at_target(2.0).n_eval == 1, first_losses <= 2)
    table, text = pickle.loads((STORED / "study-objects-v3.pickle").read_bytes())
    assert str(table) == text
