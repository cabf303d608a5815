"""Resuming a study, and refusing a checkpoint that does not belong to it."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from support import xor

import torch_newtonopt as no

TESTS = Path(__file__).parents[1]


def run(fn=xor, method=no.LBFGS, **options):
    options = {"init": (-1, 1), "shape": 9, "max_iter": 10, "chunk_size": 4, **options}
    return no.multistart(fn, 24, method, **options)


class Counting:
    def __init__(self, last=None, then=None):
        self.calls, self.last, self.then = 0, last, then

    def __call__(self, w):
        self.calls += 1
        if self.calls == self.last:
            self.then()
        return xor(w)


def assert_same(a, b):
    assert torch.equal(a.x, b.x)
    assert (a.status, a.n_eval.tolist()) == (b.status, b.n_eval.tolist())


@pytest.mark.slow
def test_a_killed_study_resumes_to_the_same_result(tmp_path):
    whole = run(counted := Counting())
    path = tmp_path / "study.pt"
    code = (
        "import os, signal, sys; from test_study_checkpoints import Counting, run;"
        "kill = lambda: os.kill(os.getpid(), signal.SIGKILL);"
        "run(Counting(int(sys.argv[1]), kill), checkpoint=sys.argv[2])"
    )
    command = [sys.executable, "-c", code, str(counted.calls // 2), path]
    paths = os.pathsep.join(map(str, (TESTS / "studies", TESTS, TESTS.parent)))
    killed = subprocess.run(command, env={**os.environ, "PYTHONPATH": paths}, timeout=120)
    assert killed.returncode == -signal.SIGKILL
    assert 0 < len(torch.load(path, weights_only=True)["table"]["start"]) < 24
    assert_same(run(resumed := Counting(), checkpoint=path), whole)
    assert resumed.calls < counted.calls


def test_ctrl_c_keeps_the_finished_chunks_and_a_finished_study_runs_nothing(tmp_path):
    def interrupt():
        raise KeyboardInterrupt

    path = tmp_path / "new folder" / "study.pt"
    with pytest.raises(KeyboardInterrupt):
        run(Counting(50, interrupt), checkpoint=path)
    assert len(torch.load(path)["table"]["start"]) >= 8
    assert_same(run(checkpoint=path), run())
    assert_same(run(counted := Counting(), checkpoint=path, chunk_size=7, lr=1), run())
    assert counted.calls < 10
    assert list(path.parent.iterdir()) == [path]


def test_version_1_still_opens(tmp_path):
    path = shutil.copy(TESTS / "stored" / "study-v1.pt", tmp_path)
    stored = torch.load(path, weights_only=True)
    assert stored["version"] == 1
    assert torch.equal(run(checkpoint=path).x[stored["table"]["start"]], stored["table"]["x"])


@pytest.mark.slow
def test_a_checkpoint_keeps_the_paper_settings_of_its_release(tmp_path):
    """Release 0.2 had no ``recheck`` or ``pivoting``. Its study is finished without them."""
    path = shutil.copy(TESTS / "stored" / "study-shamanskii-paper-v1.pt", tmp_path)
    paper = {**no.Shamanskii.PAPER, "max_iter": 30}
    assert 0 < len(torch.load(path, weights_only=True)["table"]["start"]) < 24
    printed = run(method=no.Shamanskii, **{**paper, "recheck": False, "pivoting": False})
    for _ in range(2):  # unfinished, and finished
        with pytest.warns(UserWarning, match="older than the option (recheck|pivoting)"):
            resumed = run(method=no.Shamanskii, checkpoint=path, **paper)
        assert resumed.n_hessian.equal(printed.n_hessian)
    new = [run(method=no.Shamanskii, checkpoint=tmp_path / "new.pt", **paper) for _ in range(2)]
    assert_same(*new)
    assert not new[0].n_hessian.equal(printed.n_hessian)


def flip_a_result(path):
    content, x = bytearray(path.read_bytes()), torch.load(path)["table"]["x"]
    content[content.index(x[0].numpy().tobytes())] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("damage", "options", "text"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:999]), {}, "truncated"),
        (lambda path: path.write_bytes(b""), {}, "truncated"),
        (flip_a_result, {}, "damaged"),
        (lambda path: torch.save({"weight": torch.ones(1)}, path), {}, "not a study"),
        (lambda path: torch.save(Counting(), path), {}, "unreadable"),
        (lambda path: torch.save({**torch.load(path), "version": 2}, path), {}, "version 2"),
        (None, {"seed": 1}, "differs in starts"),
        (None, {"max_iter": 11}, "differs in max_iter"),
        (None, {"history_size": 3}, "differs in history_size"),
        (None, {"method": torch.optim.LBFGS}, "differs in method"),
        (None, {"success": lambda w: w[0] > 2}, "differs in success"),
        (None, {"maximize": True}, "differs in maximize"),
        (None, {"fn": lambda w: xor(w).clamp_min(1.0001)}, "another loss"),
        (None, {"fn": lambda w: 1.001 * xor(w)}, "another loss"),
    ],
)
def test_refusals_name_the_file_and_leave_it(tmp_path, damage, options, text):
    run(checkpoint=(path := tmp_path / "study.pt"))
    if damage:
        damage(path)
    content = path.read_bytes()
    with pytest.raises(ValueError, match=rf"study\.pt .*{text}"):
        run(checkpoint=path, **options)
    assert path.read_bytes() == content


@pytest.mark.parametrize("method", [no.LBFGS, no.TruncatedNewton, torch.optim.Adam])
def test_a_threshold_inside_success_is_refused_or_right(method, tmp_path):
    def below(level, **options):
        return run(method=method, success=lambda w: xor(w) < level, chunk_size=12, **options)

    first = below(1.02, checkpoint=(path := tmp_path / "study.pt"))
    assert first.success.any()
    assert_same(below(1.02, checkpoint=path), first)
    for level in (0.5, 1.01, 1.03, 2):
        if below(level).n_iter.equal(first.n_iter):
            assert_same(below(level, checkpoint=path), below(level))
        else:
            with pytest.raises(ValueError, match="differs in success"):
                below(level, checkpoint=path)


def test_a_constant_inside_shift_is_noticed(tmp_path):
    def shifted(size):
        options = {"shift": lambda x: size, "max_iter": 1, "checkpoint": tmp_path / "study.pt"}
        return run(method=no.RegularizedNewton, **options)

    assert_same(shifted(1.0), shifted(1.0))
    with pytest.raises(ValueError, match="size of shift"):
        shifted(2.0)
