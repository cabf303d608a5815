"""On generated closures, each shortcut agrees with the plain way, or falls back with a warning."""

import warnings
from contextlib import contextmanager

import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st
from parts import options, recipes
from support import closure_for, linearized, weights
from torch.nn.utils import vector_to_parameters

import torch_newtonopt as no

methods = st.sampled_from(
    [no.LBFGS, no.Broyden, no.LevenbergMarquardt, no.Shamanskii, no.TruncatedNewton]
)
pytestmark = pytest.mark.filterwarnings(
    "ignore:the Jacobian of", "ignore:Using backward.. with create_graph"
)


@contextmanager
def heard():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught


def assert_near(ours, true, share):
    assert (ours - true).abs().max() <= share * true.abs().max()


@given(recipes, st.sampled_from([torch.float64, torch.float32]), st.booleans())
def test_the_gauss_newton_matrix_is_that_of_one_pass_for_each_residual(recipe, dtype, backward):
    model = recipe.model(dtype)
    torch.manual_seed(0)
    params = list(model.parameters())
    passes = (
        torch.autograd.grad(r, params, retain_graph=True, materialize_grads=True)
        for r in recipe.residuals(model).flatten()
    )
    true = torch.stack([torch.cat([g.flatten() for g in row]) for row in passes]).double()

    def closure():
        return recipe.loss(model)

    torch.manual_seed(0)
    optimizer = torch.optim.SGD(params)
    found = linearized(model, closure_for(optimizer, closure) if backward else closure)[0]
    ours = found.jacobian.matrix[0].T @ found.jacobian.matrix[0] + found.diagonal[0].diag()
    assert_near(ours, true.T @ true, 1e-9 if dtype is torch.float64 else 1e-3)


@pytest.mark.usefixtures("replayed")
@given(recipes, methods, options)
def test_compiled_steps_are_the_plain_ones(recipe, method, options):
    ends = []
    for flag in (False, True):
        model = recipe.model()
        optimizer = method(model.parameters(), max_iter=3, compile=flag, **options)
        closure = closure_for(optimizer, lambda model=model: recipe.loss(model))
        with heard() as caught:
            for _ in range(2):
                torch.manual_seed(0)
                optimizer.step(closure)
        torch.manual_seed(0)
        decay = options.get("weight_decay", 0) * weights(model).square().sum() / 2
        assert optimizer.result.loss == pytest.approx(
            (recipe.loss(model) + decay).item(), rel=1e-6, abs=1e-12
        )
        ends.append(weights(model))
    # Where no trace sees a branch, a trial may differ. The end of the step is real all the same.
    hidden = not {"item", "numpy", "tolist"}.isdisjoint(recipe.layers)
    if not (hidden or any("uncompiled" in str(entry.message) for entry in caught)):
        assert_near(ends[1], ends[0], 1e-4)


@given(recipes, methods, options, st.sampled_from([2, 4, 5]))
def test_a_batch_is_its_starts_one_by_one(recipe, method, options, count):
    model = recipe.model()
    settings = {"loss": recipe.loss, "max_iter": 2, **options}
    with heard():
        batch = no.multistart(model, count, method, **settings)
        alone = no.multistart(model, batch.starts, method, chunk_size=1, **settings)
    assert_near(batch.x, alone.x, 1e-4)
    vector_to_parameters(batch.x[-1], model.parameters())
    torch.manual_seed(0)
    decay = options.get("weight_decay", 0) * batch.x[-1].square().sum() / 2
    assert batch.loss[-1].item() == pytest.approx(
        (recipe.loss(model) + decay).item(), rel=1e-6, abs=1e-12
    )


@given(recipes.filter(lambda recipe: "dropout" not in recipe.layers), st.integers(0, 2))
def test_a_success_test_is_that_of_real_calls(recipe, way):
    def success(model):
        bias = model[-1].bias.detach()
        return (
            (bias[0] > 0.1, torch.tensor(bias.numpy()[0] > 0.1), bias.tolist()[0] > 0.1)[way]
            if way
            else bias[0] > 0.1
        )

    with heard():
        study = no.multistart(
            recipe.model(), 4, no.LBFGS, loss=recipe.loss, success=success, max_iter=3
        )
    assert study.success.tolist() == (study.x[:, -2] > 0.1).tolist()


@pytest.mark.filterwarnings("ignore:the loss has no usable second derivative")
@given(
    st.sampled_from([0.0, 1550.0, 1.7e9]),
    st.sampled_from([1e-8, 1.0, 1e8]),
    st.sampled_from([1e-3, 1.0, 1e3]),
    st.sampled_from([0.0, 1e-10, 0.7]),
    st.sampled_from([0.0, 0.02]),
    st.sampled_from([None, no.Broyden, no.LBFGS, no.Shamanskii]),
    st.integers(0, 99),
)
@example(1.7e9, 1e-8, 1e-3, 1e-10, 0.0, None, 0)  # the centre must wait for the amplitude
def test_a_success_is_at_the_minimum_whatever_the_units(
    origin, height, width, low, noise, method, seed
):
    t = origin + width * torch.linspace(-5, 5, 40, dtype=torch.float64)
    errors = noise * torch.randn(40, generator=torch.Generator().manual_seed(seed)).double()

    def curve(p, t):
        return p[0] * (-(((t - p[1]) / p[2]) ** 2) / 2).exp() + p[3]

    plain = (t - origin) / width
    y = curve(torch.tensor([1, 0.2, 1, 0.3]).double(), plain) + errors
    best = no.minimize(lambda p: (curve(p, plain) - y).square().sum(), [1, 0.2, 1, 0.3]).x
    units = torch.tensor([height, width, width, height], dtype=torch.float64)
    offsets = torch.tensor([0, origin, 0, 0], dtype=torch.float64)
    start = offsets + units * torch.tensor([low, -0.1, 1.3, 0.2], dtype=torch.float64)
    result = no.minimize(
        lambda p: (curve(p, t) - height * y).square().sum(), start, method, max_iter=200
    )
    error = (((result.x - offsets) / units).abs() - best.abs()).abs().max()
    if method is None:
        assert result.success
        assert error < 1e-3
    elif result.success and error < 0.5:  # farther off, the peak has left the data for a plateau
        assert error < 1e-3
