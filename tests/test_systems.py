"""What Windows and Python 3.10 do differently, as far as any system can imitate it."""

import io
import runpy
import sys
import traceback
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

import torch_newtonopt as no
from experiments.common.command import launch
from experiments.common.report import Subject
from torch_newtonopt._python_versions import add_note

ROOT = Path(__file__).parent.parent


def redirect_as_on_windows(monkeypatch):
    """Return the bytes that standard output gets from now on."""
    output = io.BytesIO()
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(output, "cp1252", write_through=True))
    return output


def test_a_script_prints_greek_to_a_stream_that_has_none(monkeypatch, tmp_path):
    def run(args, report):
        report.table("angles", "θ × 2", Subject("none", "angles", "none"), [{"θ": 1}])

    output = redirect_as_on_windows(monkeypatch)
    assert launch("greek", run, argv=["--out", str(tmp_path)]) == 0
    assert r"\u03b8 × 2" in output.getvalue().decode("cp1252")
    assert (tmp_path / "greek-angles.csv").read_text(encoding="utf-8-sig").startswith("θ,")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # DeepXDE's, on import
@pytest.mark.parametrize("name", ["burgers", "deepxde_helmholtz"])
def test_an_example_prints_its_help_to_such_a_stream(name, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, "--help"])
    monkeypatch.setenv("DDE_BACKEND", "pytorch")
    output = redirect_as_on_windows(monkeypatch)
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert b"equation" in output.getvalue()


def test_memory_is_checked_on_windows(monkeypatch):
    monkeypatch.setattr("torch_newtonopt._memory.sys", SimpleNamespace(platform="win32"))
    monkeypatch.setitem(sys.modules, "resource", None)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=10**8))
    with pytest.raises(ValueError, match=r"the machine's memory leaves 0\.1 GB"):
        no.multistart(lambda x: x.square().sum(), 10**6, init=(0, 1), shape=19)


def test_the_scaling_benchmark_reads_its_peak_on_windows(monkeypatch):
    monkeypatch.setitem(sys.modules, "resource", None)
    monkeypatch.setattr(sys, "path", [*sys.path])
    script = runpy.run_path(str(ROOT / "experiments" / "benchmarks" / "scaling.py"))
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: SimpleNamespace(peak_wset=5e6))
    with monkeypatch.context() as windows:
        windows.setattr(sys, "platform", "win32")
        assert script["_peak_megabytes"]() == 5


@pytest.mark.parametrize("error", [ValueError("bad"), OSError(28, "bad", "file")])
def test_a_note_shows_in_the_traceback(error):
    add_note(error, "Try this.")
    text = "".join(traceback.format_exception(error))
    assert "bad" in text
    assert "Try this." in text


def test_a_note_leaves_a_missing_key_as_it_is():
    error = KeyError("key")
    add_note(error, "Try this.")
    assert (error.args, error.__notes__) == (("key",), ["Try this."])


def test_a_status_prints_as_its_text():
    status = no.Status.TARGET_REACHED
    assert (str(status), f"{status:>15}") == ("target reached", " target reached")
