"""neurodiffeq, installed and run. It gets its own process, as its import sets torch's defaults."""

import subprocess
import sys

import pytest

DECAY = """
import numpy as np
import torch
from neurodiffeq import diff
from neurodiffeq.conditions import IVP
from neurodiffeq.networks import FCNN
from neurodiffeq.solvers import Solver1D
import torch_newtonopt as no

for method in (no.LevenbergMarquardt, no.Broyden):
    torch.manual_seed(0)
    net = FCNN(hidden_units=(12, 12))
    solver = Solver1D(
        lambda u, t: [diff(u, t) + u],
        [IVP(0.0, 1.0)],
        t_min=0.0,
        t_max=2.0,
        nets=[net],
        optimizer=method(net.parameters()),
    )
    solver.fit(max_epochs=5, tqdm_file=None)
    t = np.linspace(0, 2, 50)
    print(abs(solver.get_solution()(t, to_numpy=True) - np.exp(-t)).max())
"""


@pytest.mark.slow
def test_a_solver_passes_its_closure(tmp_path):
    command = [sys.executable, "-c", DECAY]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    squares, broyden = map(float, done.stdout.split()[-2:])
    assert squares < 1e-5
    assert broyden < 1e-3
