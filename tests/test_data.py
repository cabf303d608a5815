"""``args``, ``data`` and ``each`` take the same forms of data."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import torch_newtonopt as no

F64 = torch.float64
T = np.arange(6)


def line(p, t, y):
    return (p[0] * t / 3 + p[1] - y).square().sum()


def by_args(t, y, dtype):
    return no.minimize(line, torch.zeros(2, dtype=dtype), args=(t, y)).x


def by_each(t, y, dtype):
    def rows(data):
        if isinstance(data, pd.Series):
            return pd.DataFrame([data, data])
        return np.ma.stack([data, data]) if np.ma.isMA(data) else np.broadcast_to(data, (2, 6))

    return no.multistart(line, torch.zeros(2, 2, dtype=dtype), each=(rows(t), rows(y))).x[1]


class Line(nn.Module):
    def __init__(self, dtype):
        super().__init__()
        self.p = nn.Parameter(torch.zeros(2, dtype=dtype))

    def forward(self, t):
        return torch.stack([t / 3, torch.ones_like(t)], 1) @ self.p


def by_data(t, y, dtype):
    return no.multistart(Line(dtype), torch.zeros(2, 2), loss=nn.MSELoss(), data=(t, y)).x[1]


every_way = pytest.mark.parametrize("fit", [by_args, by_each, by_data])


@every_way
@pytest.mark.parametrize(
    "form",
    [
        lambda a: a,
        lambda a: a.astype(np.uint16),
        lambda a: a.astype(">f4"),
        lambda a: a.astype(np.longdouble),
        lambda a: a[::-1].copy()[::-1],
        np.ma.array,
        pd.Series,
        lambda a: pd.Series(a, dtype="Int64"),
    ],
)
@pytest.mark.parametrize(("dtype", "tolerance"), [(F64, 1e-11), (torch.float32, 1e-5)])
def test_arrays_of_every_kind(fit, form, dtype, tolerance):
    assert fit(form(T), form(2 * T + 1), dtype).tolist() == pytest.approx([6, 1], abs=tolerance)


@every_way
def test_a_masked_array_is_refused(fit):
    with pytest.raises(ValueError, match=r"masked array.*filled"):
        fit(T, np.ma.masked_less(T - 1.0, 0), F64)


def test_args_that_the_function_takes_as_they_are_stay_so():
    def loss(p, y, name):
        assert (type(y), name) == (np.ndarray, "text")
        return (p - torch.from_numpy(y)).square().sum()

    assert no.minimize(loss, [0.0], args=(T / 1, "text")).x.item() == pytest.approx(2.5)


def test_integers_index_where_they_must():
    def loss(p, group, y):
        return (p[group] - y / 3).square().sum()

    assert no.minimize(loss, [0, 0], args=(T % 2, T % 2 + 2)).x.tolist() == pytest.approx(
        [2 / 3, 1], abs=1e-11
    )
    study = no.multistart(
        loss, torch.zeros(2, 2, dtype=F64), each=(np.stack([T % 2] * 2), np.stack([T % 2 + 2] * 2))
    )
    assert study.x[1].tolist() == pytest.approx([2 / 3, 1], abs=1e-11)


def test_digits_are_kept_or_their_loss_is_named():
    rows = np.array([[1e9 + 1, 1e9 + 2]] * 2)
    study = no.multistart(lambda p, y: (p - (y - 1e9)).square().sum(), torch.zeros(2, 1), each=rows)
    assert study.x[0].item() == pytest.approx(1.5)
    with pytest.warns(UserWarning, match="each is rounded to float32"):
        no.multistart(lambda p, y: (y @ p).square(), torch.zeros(2, 2), no.LBFGS, each=rows)


@pytest.mark.parametrize("odd", [0.0, np.nan, np.inf])
def test_one_odd_row_does_not_choose_the_method(odd):
    weights = torch.ones(5, 3, dtype=F64)
    weights[0] = odd
    study = no.multistart(
        lambda p, w: (w * (p - 1) ** 2).sum(), torch.zeros(5, 3).double(), each=weights
    )
    assert study.method == "LevenbergMarquardt"
    assert study.success[1:].all()


def test_a_success_test_that_leaves_torch_is_no_constant():
    def near(p):
        return torch.tensor(bool(np.abs(p.detach().numpy() - 1).max() < 0.01))

    with pytest.warns(UserWarning, match="one by one"):
        study = no.multistart(
            lambda p: (p - 1).cosh().sum(), 9, no.LBFGS, init=(-3, 3), shape=2, success=near
        )
    assert study.success_rate == 1
