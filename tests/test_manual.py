"""The examples, the code in the manual, and the installed package."""

import inspect
import math
import os
import re
import runpy
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import tomli

import torch_newtonopt as no

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def largest_error(output):
    return float(re.search(r"largest error: (\S+)", output)[1])


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    ("name", "bound"), [("regression", 1e-3), ("physics_informed", 1e-3), ("study", 0.2)]
)
def test_examples(name, bound, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert largest_error(capsys.readouterr().out) < bound


def test_the_example_that_learns_a_regularization_weight():
    names = runpy.run_path(str(ROOT / "examples" / "hyperparameter.py"))
    on_a_grid = min(names["validation_loss"](w) for w in names["torch"].arange(-4.0, 6).double())
    assert names["result"].success
    assert names["result"].loss <= on_a_grid


def test_the_example_on_small_batches():
    assert runpy.run_path(str(ROOT / "examples" / "small_batches.py"))["wrong"] < 0.04


@pytest.mark.slow
def test_the_burgers_example_runs_against_the_true_solution(tmp_path, monkeypatch, capsys):
    flags = ["--seconds", "0.001", "--layers", "12", "--points", "200"]
    monkeypatch.setattr(sys, "argv", ["burgers", *flags, "--picture", str(tmp_path / "u.png")])
    names = runpy.run_path(str(ROOT / "examples" / "burgers.py"))
    assert largest_error(capsys.readouterr().out) < 2
    assert (tmp_path / "u.png").exists()
    # The slope of the shock peaks at 152.005, at t = 1.6037/π (Basdevant and others, 1986).
    x, t = names["torch"].tensor([[1e-6], [1.6037 / math.pi]]).double()
    assert names["cole_hopf"](x, t) / x == pytest.approx(-152.005, rel=1e-4)


@pytest.mark.slow
def test_torchrun_example():
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    place = ["--master-addr=127.0.0.1", f"--master-port={port}", "--nproc-per-node=2"]
    loopback = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    command = [sys.executable, "-m", "torch.distributed.run", *place, "examples/distributed.py"]
    assert largest_error(run(*command, cwd=ROOT, env={**os.environ, **loopback})) < 1e-2


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_code_in_the_manual_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page):
        exec(block, names)
    assert names["no"].__name__ == "torch_newtonopt"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("page", PAGES[1:], ids=lambda page: page.name)
def test_each_page_is_in_the_sites_menu_and_in_the_readme(page):
    menu = tomli.loads((ROOT / "zensical.toml").read_text(encoding="utf-8"))["project"]["nav"]
    assert repr(page.name) in str(menu)
    assert f"](docs/{page.name})" in PAGES[0].read_text(encoding="utf-8")


@pytest.mark.parametrize("name", no.__all__)
def test_the_reference_has_every_name_and_each_argument_once(name):
    reference = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/api-*.md"))
    assert f"::: torch_newtonopt.{name}\n" in reference
    item = getattr(no, name)
    if hasattr(item, "PAPER") or name in ("KroneckerAdam", "minimize", "multistart", "uncertainty"):
        described = re.findall(r"^    \**(\w+): ", inspect.getdoc(item), re.MULTILINE)
        assert sorted(described) == sorted(inspect.signature(item).parameters)


@pytest.mark.slow
def test_the_wheel_runs_the_readmes_example_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "torch_newtonopt", source / "torch_newtonopt")
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    options = ["--no-deps", "--no-build-isolation", "--no-index", "--target", site]
    run(sys.executable, "-m", "pip", "install", *options, source)
    code = "".join(blocks(PAGES[0])) + "print(no.__file__)"
    output = run(
        sys.executable, "-c", code, cwd=tmp_path, env={**os.environ, "PYTHONPATH": str(site)}
    )
    assert "target reached" in output
    assert str(site) in output
    assert (site / "torch_newtonopt" / "py.typed").exists()
