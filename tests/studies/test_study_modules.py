"""Studies of a module: the outer model, buffers, and the forms of data."""

import copy

import numpy as np
import pytest
import torch
from support import mse, network, samples, weights
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss

import torch_newtonopt as no

pytestmark = pytest.mark.filterwarnings("ignore:the starts run one by one")
X, Y = samples()
GLOBAL = network()


def squares(params):
    return sum(p.square().sum() for p in params)


def reads_a_global(outputs, targets):
    return mse_loss(outputs, targets) + squares(GLOBAL.parameters())


def outer_losses(model):
    listed, first = list(model.parameters()), model[0].weight
    return {
        "penalty": lambda out, y: mse_loss(out, y) + 0.1 * squares(model.parameters()),
        "list": lambda out, y: mse_loss(out, y) + torch.cat([first, listed[0]]).square().sum(),
        "forward": lambda out, y: mse_loss(out, y) + model(2 * X).square().mean(),
        "branch": lambda out, y: (e := mse_loss(out, y)) + (1e-3 * squares(listed) if e < 1 else 0),
    }


@pytest.mark.parametrize("method", [no.LBFGS, no.TruncatedNewton, torch.optim.Adam])
@pytest.mark.parametrize("kind", ["penalty", "list", "forward", "branch"])
def test_the_outer_model_holds_each_starts_weights(kind, method):
    model = network()
    loss, before = outer_losses(model)[kind], weights(model)
    study = no.multistart(model, 3, method, loss=loss, data=(X, Y), init=(1, 2), max_iter=12)
    assert torch.equal(weights(model), before)
    assert all(p.grad is None for p in model.parameters())
    study.load_best(model)
    (true := loss(model(X), Y)).backward()
    grad = torch.cat([p.grad.view(-1) for p in model.parameters()])
    assert study.best.loss == pytest.approx(true.item())
    assert study.best.grad_norm == pytest.approx(grad.norm().item())


def test_a_success_test_sees_the_outer_model_and_a_copy_stays_fixed():
    model = network()
    teacher = copy.deepcopy(model)
    study = no.multistart(
        model,
        4,
        no.LBFGS,
        loss=lambda m: mse(m, (X, Y)) + 0 * teacher(X).sum(),
        success=lambda m: (mse(model, (X, Y)) < 0.1) & (mse(teacher, (X, Y)) > 0.1),
    )
    assert study.success.all()
    assert (study.loss < 0.1).all()


@pytest.mark.slow
def test_the_outer_model_in_worker_processes():
    model = network()
    task = {"data": (X, Y), "max_iter": 5, "chunk_size": 2}
    loss = outer_losses(model)["penalty"]
    serial, spread = (
        no.multistart(model, 4, no.LBFGS, loss=loss, n_jobs=n, **task) for n in (1, 2)
    )
    torch.testing.assert_close(spread.x, serial.x)
    with pytest.raises(ValueError, match=r"global variable.*loss=lambda m"):
        no.multistart(GLOBAL, 4, no.LBFGS, loss=reads_a_global, n_jobs=2, **task)


class Remembering(nn.Linear):
    activity = 0.0

    def forward(self, x):
        self.activity = (out := super().forward(x)).square().mean()
        return out


def test_what_cannot_follow_the_starts_is_refused_with_a_remedy_that_works():
    model = Remembering(2, 1).double()
    view = model.weight.T
    for extra in (lambda: model.activity, lambda: view.square().sum()):
        with pytest.raises(ValueError, match=r"outer model.*loss=lambda m"):
            no.multistart(
                model, 2, no.LBFGS, loss=lambda a, b, f=extra: mse_loss(a, b) + f(), data=(X, Y)
            )
    assert "activity" not in vars(model)
    study = no.multistart(model, 2, no.LBFGS, loss=lambda m: mse(m, (X, Y)) + m.activity)
    study.load_best(model)
    assert study.best.loss == pytest.approx((mse(model, (X, Y)) + model.activity).item())


@pytest.mark.parametrize(
    "middle",
    [
        lambda: [nn.BatchNorm1d(4)],
        lambda: [nn.BatchNorm1d(4).eval()],
        lambda: [nn.Unflatten(1, (2, 2, 1)), nn.BatchNorm2d(2, momentum=None), nn.Flatten()],
        lambda: [nn.utils.parametrizations.spectral_norm(nn.Linear(4, 4)), nn.BatchNorm1d(4)],
    ],
)
def test_load_best_gives_the_studys_loss_in_evaluation_mode(middle):
    model = network(*middle())
    study = no.multistart(model, 2, no.LBFGS, loss=mse_loss, data=(X, Y), max_iter=10)
    study.load_best(model)
    assert mse(model.eval(), (X, Y)).item() == pytest.approx(study.best.loss)


def test_load_best_warns_where_no_buffers_fit():
    def two_batches(m):
        return mse(m, (X, Y)) + mse(m, (X + 5, Y))

    model = network(nn.BatchNorm1d(4))
    study = no.multistart(model, 2, no.LBFGS, loss=two_batches, max_iter=10)
    with pytest.warns(UserWarning, match="no buffers"):
        study.load_best(model)
    assert two_batches(model).item() == pytest.approx(study.best.loss)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "form",
    [
        lambda x, y: (x.numpy(), y.numpy()),
        lambda x, y: (x.float(), y.float()),
        lambda x, y: (x, y.float()),
        lambda x, y: (x.float(), y),
        lambda x, y: (x.int().numpy(), y.long().numpy()),
        lambda x, y: (x.tolist(), y.tolist()),
    ],
)
def test_data_takes_the_form_that_the_model_needs(form, dtype):
    x, y, model = (2 * X).round(), (2 * Y).round(), network(dtype=dtype)
    given, plain = (
        no.multistart(model, 2, no.TruncatedNewton, loss=mse_loss, data=data, max_iter=2)
        for data in (form(x, y), (x.to(dtype), y.to(dtype)))
    )
    torch.testing.assert_close(given.loss, plain.loss, rtol=1e-4, atol=0)


def test_labels_stay_integers_and_a_wrong_shape_is_the_error():
    model, data = nn.Linear(2, 2), (X.numpy(), (X[:, 0] > 0).numpy().astype(np.int32))
    assert no.multistart(model, 2, no.LBFGS, loss=cross_entropy, data=data).best.loss < 0.01
    with pytest.raises(RuntimeError, match="shapes cannot be multiplied"):
        no.multistart(nn.Linear(3, 2), 2, no.LBFGS, loss=cross_entropy, data=data)
