"""Shamanskii.PAPER against Tables 1 to 3 of Lampariello and Sciandrone."""

import pytest
from support import tensor

import torch_newtonopt as no
from experiments.shamanskii.printed import figures, saving
from experiments.shamanskii.tables import FUNCTIONS, VARIANTS, solve
from torch_newtonopt._loop.rule import Step
from torch_newtonopt._objectives.function import FunctionObjective
from torch_newtonopt._optim.optimizer import configure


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
def test_the_two_readings_of_step_5(recheck, hessians):
    """The Hessian is negative, and so much modified. The second and third steps are short."""
    x = tensor([1.0])
    rule = configure(no.Shamanskii, x[0], {**no.Shamanskii.PAPER, "recheck": recheck})[0].rule
    objective = FunctionObjective(lambda x: -x.square().sum(), x, 0.0, None)
    point, memory, renewed = objective.point(x), rule.Memory(), []
    for k, length in enumerate([1.0, 0.01, 0.01, 1.0, 1.0]):
        direction = rule.direction(memory, point, objective)
        if objective.counters.get("n_hessian") > len(renewed):
            renewed.append(k)
        rule.update(memory, Step(point, point, direction.vector, -1.0, first=1.0, length=length))
    assert renewed == hessians


def test_the_texts_reading_is_nearer_to_the_trigonometric_row():
    text, printed = (
        solve("trigonometric", 100, "adaptive 10", recheck=recheck, pivoting=False)
        for recheck in (True, False)
    )
    paper = figures("trigonometric", 100, "adaptive 10")["n_grad"]
    assert abs(text.n_grad - paper) < abs(printed.n_grad - paper)


def test_the_papers_saving_on_heart():
    assert saving("heart") == {"n_grad ratio": 1.24, "n_hessian ratio": 0.6, "seconds ratio": 0.62}
