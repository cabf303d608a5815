"""``python -m experiments``: its flags, its errors and the files that it writes."""

import csv
import runpy
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
from PIL import Image

from experiments.__main__ import EXPERIMENTS, main
from experiments.common.report import Report, Subject, beside

ROOT = Path(__file__).parents[2]
# The benchmarks have tests of their own.
NAMES = [name for name in EXPERIMENTS if not name.startswith("benchmark")]


def read(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_quick_run_writes_its_tables_and_plots(name, tmp_path, capsys):
    assert main([name, "--quick", "--out", str(tmp_path / "new")]) == 0
    output, errors = capsys.readouterr()
    assert "Quick run" in output
    assert "\r" not in output + errors  # no progress bar
    files = list((tmp_path / "new").iterdir())
    assert {file.suffix for file in files} >= {".csv", ".png"}
    for file in files:
        assert f"wrote {file}" in output
        if file.suffix == ".csv":
            first = read(file)[0]
            assert all(first[f"about: {key}"] for key in ("paper", "task", "target", "data"))
            assert first["about: run"] == "quick"
            # A quick run shows the finding: most rows succeed, and no run is cut short.
            rates = [float(row["success %"]) for row in read(file) if "success %" in row]
            assert 2 * sum(rate >= 50 for rate in rates) >= len(rates)
            assert name != "rbf" or {row.get("status", "converged") for row in read(file)} == {
                "converged"
            }
        elif file.suffix == ".png":
            with Image.open(file) as image:
                assert image.convert("L").getextrema() == (0, 255)


@pytest.mark.parametrize("name", NAMES)
def test_help_lists_the_common_flags(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([name, "--help"])
    output = capsys.readouterr().out
    assert all(flag in output for flag in ("--seed", "--data", "--out", "--quick"))


@pytest.mark.parametrize("name", EXPERIMENTS)
@pytest.mark.parametrize("way", ["file", "module"])
@pytest.mark.filterwarnings("ignore")  # runpy's on imported modules, and the peers' on import
def test_each_script_runs_as_a_file_and_as_a_module(name, way, monkeypatch, capsys):
    module = f"experiments.{EXPERIMENTS[name][0]}"
    monkeypatch.setattr(sys, "argv", ["script", "--seed", "x"])
    monkeypatch.setattr(sys, "path", [*sys.path])
    run = partial(runpy.run_module, module)
    if way == "file":
        run = partial(runpy.run_path, f"{ROOT / module.replace('.', '/')}.py")
    with pytest.raises(SystemExit, match="2"):
        run(run_name="__main__")
    assert "--seed" in capsys.readouterr().err


@pytest.mark.slow
def test_a_script_runs_from_any_folder(tmp_path):
    script = ROOT / "experiments" / "regularized_newton" / "tables.py"
    subprocess.run([sys.executable, script, "--quick"], cwd=tmp_path, check=True, timeout=200)
    assert read(tmp_path / "results" / "regularized-newton-outcomes.csv")


@pytest.mark.slow
def test_the_command_alone_lists_the_experiments():
    command = [sys.executable, "-m", "experiments"]
    output = subprocess.check_output(command, cwd=ROOT, text=True, timeout=60)
    assert all(name in output for name in EXPERIMENTS)


@pytest.mark.parametrize(
    "argv",
    [
        ["newton"],
        ["demo", "--seed", "-1"],
        ["demo", "--seed", "x"],
        ["rbf", "--starts", "6"],
        ["xor", "--methods", "Adam"],
        ["ionosphere", "--max-iter", "0"],
    ],
)
def test_a_bad_argument_is_named(argv, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(argv)
    assert repr(argv[-1]) in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flag", "value", "named"),
    [
        ("--data", "missing", "missing"),
        ("--data", "file", "file"),
        ("--out", "file", "file"),
        ("--out", "file/below", "file/below"),
        ("--out", "taken", "taken/rbf-paper.csv"),
    ],
)
def test_a_bad_path_is_one_line_before_any_work(flag, value, named, tmp_path, capsys):
    (tmp_path / "file").write_text("1,2\n")
    (tmp_path / "taken" / "rbf-paper.csv").mkdir(parents=True)
    assert main(["rbf", "--quick", "--out", str(tmp_path), flag, str(tmp_path / value)]) == 1
    output, errors = capsys.readouterr()
    assert output == ""
    assert errors.startswith(f"error: {tmp_path / named}")
    assert errors.count("\n") == 1


@pytest.mark.slow
def test_rbf_flags_choose_the_runs_and_the_seed_fixes_them(tmp_path):
    def rows(seed):
        flags = ["--settings", "paper", "--network", "heart", "--starts", "2", "--max-iter", "1"]
        assert main(["rbf", *flags, "--seed", seed, "--out", str(tmp_path)]) == 0
        return [row | {"seconds": None} for row in read(tmp_path / "rbf-paper.csv")]

    first = rows("1")
    assert {(row["network"], row["start"]) for row in first} == {("heart", "a"), ("heart", "b")}
    assert {(row["n_grad"], row["status"]) for row in first} == {("2", "iteration limit")}
    assert not (tmp_path / "rbf-default.csv").exists()
    assert rows("1") == first != rows("2")


def test_study_flags_choose_the_rows_and_each_is_shown_as_it_ends(tmp_path, capsys):
    flags = ["--methods", "SD", "torch-LBFGS", "--starts", "3", "--max-iter", "2"]
    assert main(["xor", *flags, "--out", str(tmp_path)]) == 0
    fixed, peer = read(tmp_path / "xor-table.csv")
    assert (fixed["method"], fixed["starts"], fixed["limit"]) == ("SD", "3", "2")
    assert (fixed["success %"], fixed["at limit"], fixed["IT"]) == ("0.0", "3", "")
    assert (fixed["paper IT"], peer["paper IT"], peer["starts"]) == ("549", "", "3")
    lines = capsys.readouterr().err.splitlines()
    assert [line.split(",")[0] for line in lines] == ["SD", "torch-LBFGS"]


def test_a_table_labels_the_papers_columns_and_keeps_text_as_text(tmp_path, capsys):
    rows = [{"name": "=1+1", "n": 1, "loss": -1 / 3}, beside({"n": 2, "loss": 0.5}, {"n": 3})]
    Report(tmp_path, "x").table("t", "Title", Subject("P", "T", "0", "=data"), rows)
    first, second = read(tmp_path / "x-t.csv")
    assert list(first)[:4] == ["name", "n", "paper n", "loss"]
    assert (first["about: data"], first["about: run"]) == ("'=data", "full")
    assert (first["name"], first["paper n"], float(first["loss"])) == ("'=1+1", "", -1 / 3)
    assert (second["n"], second["paper n"]) == ("2", "3")
    assert "-0.333333" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("benchmark", "threadpoolctl", "benchmarks"),
        ("demo", "experiments.common.report", "experiments"),
    ],
)
@pytest.mark.slow
def test_a_missing_package_names_the_extra_that_has_it(name, module, extra):
    code = f"import runpy, sys; sys.modules[{module!r}] = None; "
    code += "runpy.run_module('experiments', run_name='__main__')"
    done = subprocess.run(
        [sys.executable, "-c", code, name], capture_output=True, text=True, cwd=ROOT
    )
    assert done.returncode == 1
    assert f"pip install -e '.[{extra}]'" in done.stderr
