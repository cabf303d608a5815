"""Studies under threads, autocast, another default device, and ``maximize``."""

import random
import time

import joblib
import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from stored_studies import STARTS, wells
from support import bowl, every_method, network, rosenbrock, samples
from torch import nn
from torch.nn.functional import mse_loss

import torch_newtonopt as no


def generator_states():
    numpy = np.random.get_state()
    return torch.get_rng_state().tolist(), random.getstate(), numpy[1].tolist(), numpy[2:]


class Noisy(torch.optim.SGD):
    def step(self, closure):
        super().step(closure)
        for p in self.param_groups[0]["params"]:
            p.data += 0.01 * torch.randn_like(p)


def yielding(outputs, targets):
    time.sleep(1e-4)  # lets another thread in
    return mse_loss(outputs + 0.1 * torch.randn_like(outputs), targets)


@pytest.mark.filterwarnings("ignore:the starts run one by one")
@pytest.mark.parametrize(
    ("method", "middle", "options"),
    [
        (no.LBFGS, nn.Dropout(0.3), {"loss": yielding}),
        (no.LBFGS, nn.Dropout(0.3), {"success": lambda a, b: mse_loss(a, b) < 0.2}),
        (no.LBFGS, nn.Identity(), {"loss": lambda a, b: mse_loss(a, b + np.random.rand())}),
        (no.LBFGS, nn.Identity(), {"loss": lambda a, b: mse_loss(a, b + random.random())}),
        (Noisy, nn.Identity(), {"lr": 0.1}),
    ],
)
def test_threads_draw_as_one_thread_does(method, middle, options):
    model = network(middle)
    options = {"loss": mse_loss, "data": samples(), "max_iter": 6, "chunk_size": 2, **options}
    before = generator_states()
    serial = no.multistart(model, 8, method, **options)
    with joblib.parallel_config(backend="threading"):
        threaded = no.multistart(model, 8, method, n_jobs=4, **options)
    assert torch.equal(threaded.x, serial.x)
    assert generator_states() == before


@pytest.mark.parametrize("method", [no.LBFGS, no.Broyden, no.Shamanskii, torch.optim.LBFGS])
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_autocast_covers_the_users_code_alone(method, n_jobs):
    def loss(x):
        assert (x.view(2, 1) @ x.view(1, 2)).dtype == torch.bfloat16
        return bowl(x)

    options = {"chunk_size": 3, "max_iter": 5}
    with torch.autocast("cpu"), joblib.parallel_config(backend="threading"):
        study = no.multistart(
            loss, STARTS.float(), method, success=lambda x: loss(x) < 0, n_jobs=n_jobs, **options
        )
    assert torch.equal(study.x, no.multistart(bowl, STARTS.float(), method, **options).x)


def test_inference_mode_is_named():
    with torch.inference_mode(), pytest.raises(RuntimeError, match=r"multistart.*inference_mode"):
        no.multistart(bowl, STARTS, no.LBFGS)


@pytest.mark.parametrize("method", [no.LBFGS, no.Shamanskii, torch.optim.Adam, torch.optim.LBFGS])
def test_starts_keep_their_device(method, tmp_path):
    if method is torch.optim.Adam and torch.__version__ < "2.7":
        pytest.skip("this torch's Adam puts its count of steps on the default device")
    model, data = network(), samples()
    for i, (subject, starts, options) in enumerate(
        [
            (wells, STARTS, {"success": lambda x: wells(x) < 0}),
            (wells, 3, {"init": (STARTS[0], 2)}),
            (model, 3, {"loss": mse_loss, "data": data}),
            (model, 3, {"loss": mse_loss, "data": data, "init": (-1, 1)}),
        ]
    ):
        plain = no.multistart(subject, starts, method, max_iter=3, **options)
        for _ in range(2):
            with torch.device("meta"):
                path = tmp_path / f"{i}.pt"
                study = no.multistart(
                    subject, starts, method, max_iter=3, checkpoint=path, **options
                )
                assert study[:2].best.loss == pytest.approx(plain[:2].best.loss)
            torch.testing.assert_close(study.x, plain.x)


def assert_mirrored(method, target, path, **options):
    low = no.multistart(wells, STARTS, method, target_loss=target, chunk_size=6, **options)
    options |= {"target_loss": target and -target, "maximize": True, "checkpoint": path}
    for _ in range(2):
        high = no.multistart(lambda x: -wells(x), STARTS, method, chunk_size=6, **options)
        assert torch.equal(high.x, low.x)
        assert (high.loss.tolist(), high.status) == ((-low.loss).tolist(), low.status)
    assert high.best.loss == -low.best.loss
    assert high.minima() == [(-loss, count) for loss, count in low.minima()]
    return low, high


@every_method
def test_maximize_mirrors_a_study(method, tmp_path):
    assert_mirrored(method, -0.5, tmp_path / "study.pt", max_iter=20, weight_decay=0.01)


@pytest.mark.parametrize("target", [None, -0.5])
@pytest.mark.parametrize("method", [torch.optim.Adam, torch.optim.SGD, torch.optim.LBFGS])
def test_maximize_mirrors_a_torch_class(method, target, tmp_path):
    assert_mirrored(method, target, tmp_path / "study.pt", max_iter=20, lr=0.05)


def test_maximize_mirrors_the_reports(tmp_path):
    low, high = assert_mirrored(no.LBFGS, None, tmp_path / "study.pt")
    assert f"highest: {high.best.loss:.6g}" in high.summary()
    assert f" {high.best.loss:.6g}" in str(no.compare(high))
    down, up = (study.plot_losses(Figure().subplots()) for study in (low, high))
    assert up.lines[0].get_xydata().tolist() == (down.lines[0].get_xydata() * [-1, 1]).tolist()
    assert "above" in up.get_ylabel()


@pytest.mark.parametrize(
    ("method", "options"),
    [(torch.optim.SGD, {"lr": 1e-3}), (torch.optim.LBFGS, {"line_search_fn": "strong_wolfe"})],
)
def test_loss_tol_stops_a_torch_class_at_its_first_small_change(method, options):
    def run(**more):
        start = torch.tensor([[-1.2, 1.0]], dtype=torch.float64)
        return no.multistart(rosenbrock, start, method, **options, **more)[0]

    end = run(loss_tol=0.01)
    losses = torch.tensor([run(max_iter=k).loss for k in range(end.n_iter + 1)])
    small = (losses.diff().abs() <= 0.01 * losses[:-1]).tolist()
    assert end.status == "stalled"
    assert end.loss == pytest.approx(losses[small.index(True) + 1].item())
