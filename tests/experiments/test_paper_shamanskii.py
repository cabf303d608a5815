"""Shamanskii.PAPER against Tables 1 to 3 of Lampariello and Sciandrone."""

import pytest

from experiments import data
from experiments.shamanskii import rbf
from experiments.shamanskii.printed import figures, saving
from experiments.shamanskii.tables import FUNCTIONS, VARIANTS, solve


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


def test_the_texts_step_5_saves_hessians_for_few_more_steps():
    methods, heart = rbf.METHODS["paper"], data.graded_heart()
    newton, text, printed = (
        rbf.train(heart, 3, 0, methods[name], rbf.LIMIT)
        for name in (*rbf.MAIN, "adaptive 10, printed Step 5")
    )
    assert newton.status == text.status == printed.status == "converged"
    assert text.n_iter <= 1.6 * newton.n_iter < printed.n_iter
    assert text.n_hessian < newton.n_hessian


def test_the_papers_saving_on_heart():
    assert saving("heart") == {"n_grad ratio": 1.24, "n_hessian ratio": 0.6, "seconds ratio": 0.62}
