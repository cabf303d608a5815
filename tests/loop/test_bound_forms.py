"""Bounds with a row for each start, SciPy's, and those that could be lost."""

import numpy as np
import pytest
import torch
from scipy.optimize import Bounds
from support import on_squares, tensor
from torch import nn

import torch_newtonopt as no


def far(x):
    return (x - 50).square().sum()


@on_squares
@pytest.mark.parametrize("chunk_size", [None, 1, 7])
def test_a_row_for_each_start(method, chunk_size):
    high = torch.arange(40.0, 64).double().view(12, 2)
    study = no.multistart(
        far, 12, method, init=(0, 99), shape=2, bounds=(high - 20, high), chunk_size=chunk_size
    )
    assert study.success.all()
    torch.testing.assert_close(study.x, high.clamp_max(50))


def test_rows_by_name_from_scipy_and_in_a_checkpoint(tmp_path):
    high, starts = tensor([1], [2], [3]), torch.zeros(3, 2).double()
    study = no.multistart(
        nn.Linear(1, 1).double(),
        starts,
        loss=lambda m: far(m.bias) + far(m.weight),
        bounds={"bias": (None, high)},
    )
    assert study.x.flatten().tolist() == pytest.approx([50, 1, 50, 2, 50, 3])
    path = tmp_path / "study.pt"
    for bounds in (Bounds(0, high.numpy()), (0, high)):
        assert no.multistart(far, starts, bounds=bounds, checkpoint=path).x.equal(high.expand(3, 2))
    with pytest.raises(ValueError, match="differs in bounds"):
        no.multistart(far, starts, bounds=(0, high.flip(0)), checkpoint=path)


@pytest.mark.parametrize(
    ("high", "text"),
    [(torch.ones(4, 2), "a row for each of the 3 starts"), (tensor([1], [-1], [1]), "of start 1")],
)
def test_bad_rows_are_named(high, text):
    with pytest.raises(ValueError, match=text):
        no.multistart(far, torch.zeros(3, 2), bounds=(0, high))


@pytest.mark.parametrize(
    ("high", "shape", "expected"),
    [
        ([[1], [2]], (2, 2), [1, 1, 2, 2]),
        ([1, 2], (2, 2), [1, 2, 1, 2]),
        ([1, 2, 3, 4], (2, 2), [1, 2, 3, 4]),
        ([1, 2], (2, 1), [1, 2]),
        ([[1], [2]], (2,), [1, 2]),
        (1, (), [1]),
    ],
)
def test_scipys_bounds_of_any_shape(high, shape, expected):
    bounds, p = Bounds(0, np.array(high)), torch.zeros(shape, requires_grad=True)
    assert no.minimize(far, p, bounds=bounds).x.flatten().tolist() == expected
    no.LBFGS([p], bounds=bounds).step(lambda: far(p))
    assert p.flatten().tolist() == expected


def test_a_loaded_state_that_drops_the_bounds_warns():
    p = torch.zeros(2, requires_grad=True)
    with pytest.warns(UserWarning, match="loaded state has no bounds"):
        no.LBFGS([p], bounds=(0, 1)).load_state_dict(no.LBFGS([p]).state_dict())


@pytest.mark.parametrize("view", [lambda b: b, torch.detach, lambda b: b[1]])
def test_a_trained_bound_is_refused(view):
    a, b = torch.zeros(2, requires_grad=True), torch.ones(2, requires_grad=True)
    with pytest.raises(ValueError, match="itself trained"):
        no.LBFGS([{"params": [a], "bounds": (None, view(b))}, {"params": [b]}])
    no.LBFGS([a], bounds=(None, view(b))).step(lambda: far(a))
    assert a.tolist() == [1, 1]
