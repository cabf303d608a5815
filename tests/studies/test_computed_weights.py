"""Studies and standard errors of modules whose weight a hook or a parametrization computes."""

import pytest
import torch
from support import samples
from torch import nn
from torch.nn import functional
from torch.nn.utils import parametrizations, parametrize, prune

import torch_newtonopt as no

pytestmark = pytest.mark.filterwarnings("ignore:.*weight_norm` is deprecated")
X, Y = samples()
MASK = torch.tensor([[1, 0]])


def layer():
    torch.manual_seed(0)
    return nn.Linear(2, 1, dtype=torch.float64)


def pruned():
    return prune.custom_from_mask(layer(), "weight", MASK)


def normalised():
    return nn.utils.weight_norm(layer())


@pytest.mark.parametrize(("make", "inputs"), [(pruned, 1), (normalised, 2)])
def test_a_study_redraws_the_weights_and_finds_the_least_loss(make, inputs):
    model = make()
    before = model.weight.detach().clone()
    study = no.multistart(model, 4, no.LBFGS, loss=functional.mse_loss, data=(X, Y), max_iter=200)
    design = torch.cat((X[:, :inputs], torch.ones_like(Y)), dim=1)
    least = functional.mse_loss(design @ torch.linalg.lstsq(design, Y).solution, Y)
    torch.testing.assert_close(study.loss, least.expand(4))
    assert (study.starts[0] != study.starts[1]).all()
    assert model.weight.equal(before)


@pytest.mark.filterwarnings("ignore:.*not determine")
@pytest.mark.parametrize(("make", "inputs"), [(pruned, 1), (normalised, 2)])
def test_the_error_of_the_bias_is_that_of_the_plain_regression(make, inputs):
    model = make()
    no.LBFGS(model.parameters(), max_iter=200).step(lambda: functional.mse_loss(model(X), Y))
    found = no.uncertainty(model, loss=functional.mse_loss, data=(X, Y))
    design = torch.cat((X[:, :inputs], torch.ones_like(Y)), dim=1)
    variance = (model(X) - Y).square().sum() / (len(X) - inputs - 1)
    expected = (variance * (design.T @ design).inverse()[-1, -1]).sqrt()
    assert found.std["bias"].item() == pytest.approx(expected.item(), rel=1e-6)


def test_a_stored_tensor_that_is_never_computed_again_is_refused():
    model = layer()
    model.flipped = model.weight.T
    with pytest.raises(ValueError, match="computed beforehand"):
        no.multistart(
            model, 2, no.LBFGS, loss=lambda m: (X @ m.flipped + m.bias - Y).square().sum()
        )


class Positive(nn.Module):
    def forward(self, x):
        return x.exp()


class PositiveWithInverse(Positive):
    def right_inverse(self, weight):
        return weight.log()


def drawn_layers(module):
    """Return the layer's weight at each of three drawn starts."""
    starts = no.multistart(
        module, 3, no.LBFGS, loss=lambda m: (m.weight.sum() + m.bias.sum()) ** 2, max_iter=1
    ).starts
    weights = []
    for start in starts:
        nn.utils.vector_to_parameters(start, module.parameters())
        weights.append(module.weight.detach().clone())
    return torch.stack(weights)


@pytest.mark.filterwarnings("ignore:.*one by one", "ignore:There is a performance drop")
@pytest.mark.parametrize("outputs", [3, 5])
@pytest.mark.parametrize(
    "wrap",
    [
        parametrizations.weight_norm,
        parametrizations.spectral_norm,
        parametrizations.orthogonal,
        lambda m: parametrize.register_parametrization(m, "weight", Positive()),
        lambda m: parametrize.register_parametrization(m, "weight", PositiveWithInverse()),
    ],
)
def test_a_study_redraws_a_parametrized_weight(wrap, outputs):
    torch.manual_seed(0)
    plain = nn.Linear(3, outputs, dtype=torch.float64)
    expected = drawn_layers(plain)
    nn.init.uniform_(plain.weight, 1, 2)
    weights = drawn_layers(wrap(plain))
    assert weights.isfinite().all()
    assert (weights[0] != weights[1]).all()
    if wrap is parametrizations.weight_norm:
        torch.testing.assert_close(weights, expected)
    if wrap is parametrizations.orthogonal:
        torch.testing.assert_close(weights.mT @ weights, torch.eye(3).double().expand(3, 3, 3))
