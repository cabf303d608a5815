"""Validation and histories under Lightning and skorch."""

import pickle

import pytest
import skorch
import torch
from support import mse, network, samples, weights
from test_clients import Regression, fit, pytestmark  # noqa: F401

import torch_newtonopt as no


class Validated(Regression):
    def held_out(self):
        return mse(self.model, samples(seed=1)) + weights(self).square().mean()

    def configure_optimizers(self):
        options = {"validation": self.held_out, "callback": lambda result: None, "history": True}
        return self.method(self.parameters(), max_iter=2, patience=5, **options)


@pytest.mark.parametrize("method", [no.LevenbergMarquardt, no.Broyden])
def test_lightning_resumes_and_stops_as_one_step_does(method, tmp_path):
    fit(Validated(method), 2).save_checkpoint(tmp_path / "two.ckpt")
    trainer = fit(resumed := Validated(method), 15, resume=tmp_path / "two.ckpt")
    optimizer = (plain := Validated(method)).configure_optimizers()
    optimizer.param_groups[0]["max_iter"] = 99
    optimizer.step(lambda: mse(plain.model, samples()))
    assert trainer.optimizers[0].result.status == optimizer.result.status == "validation stalled"
    assert torch.equal(weights(resumed), weights(plain))


def test_skorch_keeps_a_history_and_pickles():
    x, y = (part.numpy() for part in samples(60, dtype=torch.float32))
    options = {"optimizer": no.LBFGS, "lr": 1.0, "max_epochs": 2, "train_split": None, "verbose": 0}
    model = network(dtype=torch.float32)
    regressor = skorch.NeuralNetRegressor(model, optimizer__history=True, **options).initialize()
    held_out = samples(seed=1, dtype=torch.float32)
    regressor.optimizer_.param_groups[0]["validation"] = lambda: mse(model, held_out)
    result = regressor.partial_fit(x, y).optimizer_.result
    assert len(result.history) == result.n_iter + 1
    assert result.validation == mse(model, held_out).item()
    assert pickle.loads(pickle.dumps(regressor)).score(x, y) == regressor.score(x, y)
