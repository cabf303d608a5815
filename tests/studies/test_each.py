"""``each=``: every start has its own data."""

import pytest
import torch
from support import network, on_squares, physics_loss, samples, weights
from torch import nn
from torch.nn.functional import mse_loss

import torch_newtonopt as no
from experiments.benchmarks.many_fits import START, curve_fit_loop, fit_all, misfit, spectra


def test_the_fits_are_those_of_curve_fit_and_a_row_with_nan_is_one_failure():
    readings = spectra(40, seed=3)
    expected = curve_fit_loop(readings)
    readings[[0, 1, 17], 5] = torch.nan
    study = no.multistart(misfit, START.expand(40, -1), each=readings.numpy(), chunk_size=15)
    assert study.method == "LevenbergMarquardt"
    assert [row for row in range(40) if not study.success[row]] == [0, 1, 17]
    assert study.status[17] == "non-finite"
    torch.testing.assert_close(study.x[study.success], expected[study.success], atol=2e-5, rtol=0)


@on_squares
@pytest.mark.parametrize("flag", [False, True])
def test_each_start_follows_the_solo_path_on_its_data(method, flag, replayed):
    def loss(p, readings, weight):
        return weight * misfit(p, readings)

    each = spectra(13, seed=0), torch.arange(1.0, 14).double()
    options = {"max_iter": 8, "target_loss": 1.5, "bounds": (-0.2, None)}
    study = no.multistart(loss, START.expand(13, -1), method, each=each, compile=flag, **options)
    for row, args in enumerate(zip(*each, strict=True)):
        solo = no.minimize(loss, START, method, args=args, **options)
        torch.testing.assert_close(study.x[row], solo.x, atol=1e-6, rtol=0)
        assert study.status[row] == solo.status
        # A start that goes on alone pays one real call to record its Jacobian's program.
        recording = (0, 1) if flag and method is no.LevenbergMarquardt else (0,)
        assert study.n_eval[row] - solo.n_eval in recording


@pytest.mark.parametrize("method", [no.LBFGS, torch.optim.LBFGS])
@pytest.mark.parametrize("middle", [nn.Identity(), nn.BatchNorm1d(4)])
def test_a_module_gets_its_own_inputs_and_targets(method, middle):
    model, folds = network(middle), [samples(seed=seed) for seed in range(4)]
    inputs, targets = (torch.stack(part) for part in zip(*folds, strict=True))
    starts, options = weights(model).expand(4, -1), {"loss": mse_loss, "max_iter": 4}
    study = no.multistart(model, starts, method, each=(inputs, targets.numpy()), **options)
    for row, data in enumerate(folds):
        solo = no.multistart(model, starts[:1], method, data=data, **options)
        torch.testing.assert_close(study.x[row], solo.x[0])
    study.load_best(model)
    x, y = folds[study.loss.argmin()]
    assert mse_loss(model.eval()(x), y).item() == pytest.approx(study.best.loss)


@pytest.mark.slow
def test_with_an_inner_gradient_and_workers():
    def loss(w, scale):
        return physics_loss(lambda x: (x @ w.view(2, 2)).tanh().sum(1, keepdim=True) * scale)

    scales, starts = torch.linspace(1, 2, 6).double(), torch.eye(2).double().view(1, 4).expand(6, 4)
    study = no.multistart(loss, starts, no.LBFGS, each=scales, max_iter=5, n_jobs=2)
    for row, scale in enumerate(scales):
        solo = no.minimize(loss, starts[0], no.LBFGS, args=scale, max_iter=5)
        torch.testing.assert_close(study.x[row], solo.x)


def test_a_checkpoint_knows_the_data_and_the_test_gets_them(tmp_path):
    readings = spectra(12, seed=1)
    options = {"success": lambda p, row: misfit(p, row) < 0.15, "checkpoint": tmp_path / "s.pt"}
    first = fit_all(readings, chunk_size=5, **options)
    assert first.success.equal(first.loss < 0.15)
    assert first.success.any()
    assert fit_all(readings, **options).x.equal(first.x)
    readings[9, 0] += 1e-9
    with pytest.raises(ValueError, match="differs in each"):
        fit_all(readings, **options)


@pytest.mark.parametrize(
    ("subject", "options", "text"),
    [
        (misfit, {"each": torch.ones(4, 40)}, r"shape \(4, 40\), but there are 3 starts"),
        (misfit, {"each": torch.tensor(1.0)}, r"shape \(\), but"),
        (misfit, {"each": [torch.ones(40)] * 3}, "holds a list.*torch.stack"),
        (misfit, {"each": ()}, "a tensor or a tuple"),
        (nn.Linear(3, 1), {"each": torch.ones(3, 3), "loss": mse_loss}, "pair .inputs, targets"),
        (nn.Linear(3, 1), {"each": (), "data": (), "loss": mse_loss}, "takes the place of data"),
    ],
)
def test_bad_data_are_named(subject, options, text):
    with pytest.raises((TypeError, ValueError), match=text):
        no.multistart(subject, START.expand(3, -1), **options)


def test_a_large_batch_gets_the_verdicts_of_small_ones():
    def saddle_or_bowl(x, sign):
        return x[0] ** 2 + x[0] * x[1] / 2 + sign * x[1] ** 2 + x[1] ** 4

    starts, signs = torch.zeros(2000, 2).double(), torch.tensor([1.0, -1.0]).double().repeat(1000)
    large = no.multistart(saddle_or_bowl, starts, no.LBFGS, each=signs)
    small = no.multistart(saddle_or_bowl, starts[:20], no.LBFGS, each=signs[:20])
    assert large.success.all()
    assert (large.loss[1::2] < -0.25).all()
    torch.testing.assert_close(large.loss[:20], small.loss)
