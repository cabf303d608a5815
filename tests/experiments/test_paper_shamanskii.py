"""Shamanskii.PAPER against Tables 1 to 3 of Lampariello and Sciandrone."""

from dataclasses import replace
from itertools import pairwise

import pytest

import torch_newtonopt as no
from experiments.shamanskii.printed import figures, saving
from experiments.shamanskii.tables import FUNCTIONS, VARIANTS, solve
from torch_newtonopt._linalg.gill_murray import gill_murray
from torch_newtonopt._methods import shamanskii_rules
from torch_newtonopt._methods.shamanskii_rules import ShamanskiiRule


@pytest.mark.parametrize("name", FUNCTIONS)
def test_reuse_trades_hessians_for_iterations(name):
    newton, fixed, adaptive = (solve(name, 100, variant) for variant in VARIANTS)
    assert newton.status == fixed.status == adaptive.status == "converged"
    assert newton.n_hessian == newton.n_iter
    for reused in (fixed, adaptive):
        assert reused.n_hessian < newton.n_hessian
        assert reused.n_iter > newton.n_iter
    assert adaptive.n_hessian >= adaptive.n_iter / 10
    if name not in ("Rosenbrock", "trigonometric"):  # these have indefinite Hessians on the way
        assert adaptive.n_hessian < fixed.n_hessian


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("n", [100, 200])
def test_oren_gives_the_printed_counts(n, variant):
    """Its Hessians need no modification, so the paper's unknown least pivot plays no part."""
    result, paper = solve("Oren", n, variant), figures("Oren", n, variant)
    assert (result.n_grad, result.n_hessian) == (paper["n_grad"], paper["n_hessian"])
    assert float(f"{result.loss:.0e}") == paper["loss"]


@pytest.mark.parametrize(("recheck", "hessians"), [(True, [0, 2, 3]), (False, [0])])
def test_the_two_readings_of_step_5(recheck, hessians, monkeypatch):
    """Every Hessian counts as much modified. The first and the fourth step are good."""
    real, lengths = ShamanskiiRule.update, iter([1, 0, 0, 1, 1])

    def update(rule, memory, step):
        real(rule, memory, replace(step, length=next(lengths)))

    monkeypatch.setattr(ShamanskiiRule, "update", update)
    monkeypatch.setattr(shamanskii_rules, "gill_murray", lambda h, _: (gill_murray(h)[0], True))
    options = {**no.Shamanskii.PAPER, "recheck": recheck, "max_iter": 5, "history": True}
    result = no.minimize(lambda x: 1e3 + (x**4).sum(), [1.0], no.Shamanskii, **options)
    counts = pairwise(entry.n_hessian for entry in result.history)
    assert [k for k, (before, after) in enumerate(counts) if after > before] == hessians


def test_the_texts_reading_is_nearer_to_the_trigonometric_row():
    text, printed = (
        solve("trigonometric", 100, "adaptive 10", recheck=recheck, pivoting=False)
        for recheck in (True, False)
    )
    paper = figures("trigonometric", 100, "adaptive 10")["n_grad"]
    assert abs(text.n_grad - paper) < abs(printed.n_grad - paper)


def test_the_papers_saving_on_heart():
    assert saving("heart") == {"n_grad ratio": 1.24, "n_hessian ratio": 0.6, "seconds ratio": 0.62}
