"""Who sets the rate of KroneckerAdam, and what a rate means."""

import math

import pytest
import torch
from batches import started, train
from support import weights
from torch import nn
from torch.optim import lr_scheduler as schedulers

import torch_newtonopt as no


def rates_taken(optimizer, steps, after=lambda: None):
    """Under a constant gradient, a vector's step is the rate, as for Adam."""
    w, taken = optimizer.param_groups[-1]["params"][0], []
    for _ in range(steps):
        w.grad, before = torch.full_like(w, 3.0), w.clone()
        optimizer.step()
        taken.append(float((before - w).mean()))
        after()
    return taken


def ones():
    return [torch.ones(3, dtype=torch.float64)]


def test_the_own_rate_warms_up_falls_and_is_shown():
    optimizer, shown = no.KroneckerAdam(ones()), []
    assert optimizer.param_groups[0]["lr"] == pytest.approx(0.6)
    taken = rates_taken(optimizer, 100, lambda: shown.append(optimizer.param_groups[0]["lr"]))
    assert taken == pytest.approx([0.6 * min(1, t / 40) / (1 + t / 80) for t in range(1, 101)])
    assert shown == pytest.approx(taken)


def test_total_steps_brings_the_rate_to_zero():
    optimizer = no.KroneckerAdam(ones(), total_steps=200)
    taken = rates_taken(optimizer, 200)
    assert 0 < taken[-1] < max(taken) / 100
    with pytest.warns(UserWarning, match="total_steps=200"):
        assert rates_taken(optimizer, 2) == [0, 0]


@pytest.mark.parametrize("lr", [0.01, torch.tensor(0.01, dtype=torch.float64)])
def test_a_given_rate_has_no_schedule_on_top(lr):
    assert rates_taken(no.KroneckerAdam(ones(), lr), 60) == pytest.approx([0.01] * 60)
    in_a_group = no.KroneckerAdam([{"params": ones()}, {"params": ones(), "lr": lr}])
    assert rates_taken(in_a_group, 60) == pytest.approx([0.01] * 60)


def test_a_written_rate_stays_the_users_even_where_it_equals_ours():
    optimizer = no.KroneckerAdam(ones())
    group = optimizer.param_groups[0]
    base = group["lr"]
    for rate in (0.0, base / 2, base):
        group["lr"] = rate
        assert rates_taken(optimizer, 3) == pytest.approx([rate] * 3)


def test_total_steps_beside_a_users_rate_is_not_silently_dropped():
    with pytest.warns(UserWarning, match="ignores total_steps"):
        no.KroneckerAdam(ones(), 0.1, total_steps=10)
    schedulers.StepLR(optimizer := no.KroneckerAdam(ones(), total_steps=10), 3)
    with pytest.warns(UserWarning, match="ignores total_steps"):
        rates_taken(optimizer, 1)


SCHEDULERS = {
    "ChainedScheduler": lambda o: schedulers.ChainedScheduler([schedulers.StepLR(o, 3)]),
    "ConstantLR": lambda o: schedulers.ConstantLR(o, 1.0),
    "CosineAnnealingLR": lambda o: schedulers.CosineAnnealingLR(o, 12),
    "CosineAnnealingWarmRestarts": lambda o: schedulers.CosineAnnealingWarmRestarts(o, 5),
    "CyclicLR": lambda o: schedulers.CyclicLR(o, 0.01, 0.1, 4),
    "ExponentialLR": lambda o: schedulers.ExponentialLR(o, 0.9),
    "LambdaLR": lambda o: schedulers.LambdaLR(o, lambda t: t / 5),
    "LinearLR": schedulers.LinearLR,
    "MultiStepLR": lambda o: schedulers.MultiStepLR(o, [4, 8]),
    "MultiplicativeLR": lambda o: schedulers.MultiplicativeLR(o, lambda t: 0.9),
    "OneCycleLR": lambda o: schedulers.OneCycleLR(o, 0.1, 13),
    "PolynomialLR": schedulers.PolynomialLR,
    "SequentialLR": lambda o: schedulers.SequentialLR(
        o, [schedulers.LinearLR(o), schedulers.StepLR(o, 2)], [4]
    ),
    "StepLR": lambda o: schedulers.StepLR(o, 5),
    "SWALR": lambda o: torch.optim.swa_utils.SWALR(o, 0.05),
}


@pytest.mark.parametrize("make", SCHEDULERS.values(), ids=SCHEDULERS)
@pytest.mark.filterwarnings("ignore:The epoch parameter")  # from SequentialLR in torch 2.6
def test_a_scheduler_gives_the_rates_that_it_gives_to_adam(make):
    ours = no.KroneckerAdam(ones())
    plain = torch.optim.Adam(ones(), ours.param_groups[0]["lr"])
    written, scheduler = [], make(plain)

    def note():
        written.append(plain.param_groups[0]["lr"])
        scheduler.step()

    rates_taken(plain, 12, note)
    assert rates_taken(ours, 12, make(ours).step) == pytest.approx(written)


def test_a_plateau_lowers_the_rate_from_where_it_stood():
    optimizer = no.KroneckerAdam(ones())
    scheduler = schedulers.ReduceLROnPlateau(optimizer, patience=0)
    last = rates_taken(optimizer, 300)[-1]
    scheduler.step(1.0)
    scheduler.step(1.0)
    assert rates_taken(optimizer, 3) == pytest.approx([last / 10] * 3)


def test_an_added_group_joins_the_schedule_or_the_given_rate():
    for lr, expected in ((None, 0.6 / (1 + 51 / 80)), (0.01, 0.01)):
        optimizer = no.KroneckerAdam(ones(), lr)
        rates_taken(optimizer, 50)
        optimizer.add_param_group({"params": [5 * ones()[0]]})
        assert optimizer.param_groups[1]["lr"] > 0
        assert rates_taken(optimizer, 1) == pytest.approx([expected])


def base_rate(*params):
    return no.KroneckerAdam(params).param_groups[0]["lr"]


def test_the_base_rate_follows_the_bulk_of_the_matrices():
    small, bulk, bias = torch.full((8, 2), 0.5), torch.full((8, 8), 0.01), torch.ones(1000)
    assert base_rate(small, bulk, bias, torch.zeros(99, 99)) == pytest.approx(0.006)
    assert base_rate(bulk, torch.randn(5000, 64)) == pytest.approx(0.6 / math.sqrt(64))
    assert base_rate(torch.zeros(3, 25)) == pytest.approx(0.6 / math.sqrt(25))
    assert base_rate(*nn.LazyLinear(3).parameters(), torch.ones(2, 2, device="meta")) > 0


def test_weights_that_are_drawn_after_construction_set_the_rate():
    runs = [started(), started()]
    for model, _ in runs:
        torch.manual_seed(1)
        for p in model.parameters():
            nn.init.normal_(p, std=0.02)
    runs[1] = runs[1][0], no.KroneckerAdam(runs[1][0].parameters())
    for run in runs:
        train(*run, 5)
    assert torch.equal(weights(runs[0][0]), weights(runs[1][0]))


@pytest.mark.parametrize(
    "bad",
    [{"lr": -1}, {"betas": (1, 0.9)}, {"betas": 0.9}, {"total_steps": 0}, {"reflections": 1.5}],
)
def test_a_bad_option_is_named_and_adds_no_group(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        no.KroneckerAdam(ones(), **bad)
    optimizer = no.KroneckerAdam(ones())
    with pytest.raises(ValueError, match=next(iter(bad))):
        optimizer.add_param_group({"params": ones(), **bad})
    assert len(optimizer.param_groups) == 1
