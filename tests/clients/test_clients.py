"""Lightning, skorch, accelerate and torchvision, installed and run."""

import accelerate
import lightning
import numpy as np
import pytest
import skorch
import torch
import torchvision
from batches import batch_loss, started, train
from support import closure_for, mse, network, on_squares, samples, training, weights
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_newtonopt as no

pytestmark = [
    pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning"),
    pytest.mark.filterwarnings("ignore::FutureWarning:lightning"),
]


class Regression(lightning.LightningModule):
    def __init__(self, method, dtype=torch.float64):
        super().__init__()
        self.method, self.model = method, network(dtype=dtype)

    def training_step(self, batch, index):
        return mse(self.model, batch)

    def configure_optimizers(self):
        return self.method(self.parameters(), max_iter=4)


def fit(module, epochs, resume=None, **options):
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=epochs,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        **options,
    )
    data = TensorDataset(*samples(dtype=weights(module).dtype))
    trainer.fit(module, DataLoader(data, batch_size=len(data)), ckpt_path=resume)
    return trainer


@on_squares
def test_lightning_fits_and_resumes_as_a_plain_loop_does(method, tmp_path):
    fit(Regression(method), 2).save_checkpoint(tmp_path / "two.ckpt")
    fit(resumed := Regression(method), 4, resume=tmp_path / "two.ckpt")
    model, optimizer, closure = training(method, max_iter=16)
    optimizer.step(closure)
    assert torch.equal(weights(resumed), weights(model))


class Counting(Regression):
    def __init__(self, method):
        super().__init__(method)
        self.register_buffer("batches", torch.zeros(()))
        self.results = []

    def training_step(self, batch, index):
        self.batches += 1
        return super().training_step(batch, index) / self.batches.item()

    def on_train_batch_end(self, *args):
        self.results.append(self.optimizers().result)


@on_squares
def test_lightning_sees_the_result_and_its_own_buffer_advances_once(method):
    fit(module := Counting(method), 3)
    assert module.batches == 3
    assert [result.n_iter for result in module.results] == [4, 8, 12]


@on_squares
def test_lightning_bf16_mixed(method):
    module, data = Regression(method, torch.float32), samples(dtype=torch.float32)
    before = mse(module.model, data)
    fit(module, 4, precision="bf16-mixed")
    assert mse(module.model, data) < 0.95 * before


@on_squares
def test_lightning_16_mixed_is_refused_by_name(method):
    scaler = torch.amp.GradScaler("cpu")  # on a CPU the precision string would turn into bf16
    plugin = lightning.pytorch.plugins.MixedPrecision("16-mixed", "cpu", scaler)
    with pytest.raises(TypeError, match="16-mixed"):
        fit(Regression(method, torch.float32), 1, plugins=[plugin])


@on_squares
def test_skorch(method):
    x, y = (part.numpy() for part in samples(60, dtype=torch.float32))
    options = {"optimizer": method, "lr": 1.0, "max_epochs": 8, "train_split": None, "verbose": 0}
    regressor = skorch.NeuralNetRegressor(network(dtype=torch.float32), **options).fit(x, y)
    assert regressor.score(x, y) > 0.4

    labels = (x[:, 0] * x[:, 1] > 0).astype(np.int64)
    model = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 2))
    classifier = skorch.NeuralNetClassifier(model, criterion=nn.CrossEntropyLoss, **options)
    assert classifier.fit(x, labels).score(x, labels) > 0.9


@pytest.mark.parametrize("method", [no.TruncatedNewton, no.LkQN])
@pytest.mark.slow
def test_resnet(method):
    torch.manual_seed(0)
    model = torchvision.models.resnet18(num_classes=4)
    x, y = torch.randn(8, 3, 32, 32), torch.arange(8) % 4
    optimizer = method(model.parameters(), max_iter=4)
    first = optimizer.step(closure_for(optimizer, lambda: nn.functional.cross_entropy(model(x), y)))
    assert optimizer.result.loss < 0.5 * first
    assert model.bn1.num_batches_tracked == 1


class OnBatches(Regression):
    def configure_optimizers(self):
        return no.KroneckerAdam(self.parameters())


def test_kronecker_adam_in_lightning_resumes_as_a_plain_loop_does(tmp_path):
    fit(OnBatches(None), 13).save_checkpoint(tmp_path / "early.ckpt")
    fit(resumed := OnBatches(None), 25, resume=tmp_path / "early.ckpt")
    model = network()
    train(model, no.KroneckerAdam(model.parameters()), 25, lambda model, _: mse(model, samples()))
    assert torch.equal(weights(resumed), weights(model))


def test_kronecker_adam_in_lightning_with_a_scaler_clipping_and_accumulation():
    scaler = torch.amp.GradScaler("cpu", init_scale=1024)
    plugin = lightning.pytorch.plugins.MixedPrecision("16-mixed", "cpu", scaler)
    module, data = OnBatches(None, torch.float32), samples(dtype=torch.float32)
    before = mse(module.model, data)
    fit(module, 100, plugins=[plugin], gradient_clip_val=1.0, accumulate_grad_batches=2)
    assert mse(module.model, data) < before / 3


@pytest.mark.parametrize("lr", [None, 0.03])
def test_kronecker_adam_in_skorch(lr):
    x, y = (part.numpy() for part in samples(256, dtype=torch.float32))
    options = {"lr": lr, "max_epochs": 40, "batch_size": 32, "train_split": None, "verbose": 0}
    regressor = skorch.NeuralNetRegressor(started()[0], optimizer=no.KroneckerAdam, **options)
    assert regressor.fit(x, y).score(x, y) > 0.9


def test_kronecker_adam_under_accelerate_resumes_as_a_plain_loop_does(tmp_path):
    for steps in (range(13), range(13, 25)):
        accelerator = accelerate.Accelerator(cpu=True)
        model, optimizer = accelerator.prepare(*started())
        if steps[0]:
            accelerator.load_state(tmp_path)
        for step in steps:
            optimizer.zero_grad()
            accelerator.backward(batch_loss(model, step))
            optimizer.step()
        accelerator.save_state(tmp_path)
    assert torch.equal(weights(model), weights(started(25)[0]))
