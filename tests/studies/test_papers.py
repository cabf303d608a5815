"""What a paper takes from studies: names, paired tests, tables, and space-filling starts."""

import csv
import os
import time

import pytest
import scipy.stats
import torch
from markdown_it import MarkdownIt
from matplotlib.figure import Figure
from stored_studies import STARTS, wells
from torch import nn

import torch_newtonopt as no
from torch_newtonopt._studies.results.statistics import sign_test

LINE = torch.linspace(-2, 2, 20, dtype=torch.float64).view(-1, 1)


def column(table, name):
    return [line.strip("| ") for line in table.to_markdown([name]).splitlines()[2:]]


def test_namesakes_are_named_by_the_options_that_differ(tmp_path):
    runs = [(torch.optim.Adam, {"lr": 0.1}), (torch.optim.Adam, {}), (no.LBFGS, {})]
    runs += [(torch.optim.LBFGS, {}), (no.SDAS, {}), (no.SDAS, {}), (no.SDAS, {"label": "mine"})]
    studies = [no.multistart(wells, STARTS[:2], m, max_iter=2, **options) for m, options in runs]
    studies[0].save(tmp_path / "adam.pt")
    table = no.compare(no.Study.load(tmp_path / "adam.pt"), *studies[1:])
    names = ["Adam (lr=0.1)", "Adam (lr=0.001)", "LBFGS (torch_newtonopt)", "LBFGS (torch)"]
    names += ["SDAS #4", "SDAS #5", "mine"]
    table.to_csv(tmp_path / "table.csv")
    with open(tmp_path / "table.csv", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [row["method"] for row in rows] == names
    assert [row["run as"] for row in rows] == ["loop", "loop", "batch", "loop", *["batch"] * 3]
    assert all(text in str(table) for text in (*names, "loop", "batch"))
    for plot in (table.plot_success, table.plot_convergence, table.plot_targets):
        assert [line.get_label() for line in plot(ax=Figure().subplots()).lines] == names


def test_two_classes_with_one_label_are_named_by_their_classes():
    studies = [no.multistart(wells, STARTS, method, label="a") for method in (no.LBFGS, no.SDAS)]
    assert column(no.compare(*studies), "method") == ["a (LBFGS)", "a (SDAS)"]


def test_without_a_target_the_share_at_the_best_loss_is_shown():
    options = {"lr": 0.02, "line_search": "armijo"}
    free = no.multistart(wells, LINE, no.SteepestDescent, **options)
    kept_out = no.multistart(wells, LINE, no.SteepestDescent, bounds=(0.5, 2), **options)
    table = no.compare(free, kept_out)
    assert column(table, "converged") == ["20", "20"]
    assert column(table, "at best loss") == ["55.0%", "0.0%"]
    assert "converged" in str(table)
    assert "55.0%" in str(table)
    assert "11 starts (55.0%) ended at the best loss" in free.summary()
    assert column(table.at_target(0.0), "successes") == ["11", "0"]


def test_the_summary_says_which_starts_it_counts():
    summary = no.multistart(
        wells, LINE, no.SteepestDescent, lr=0.02, line_search="armijo", target_loss=0
    ).summary()
    assert "at a start whose status is 'target reached'" in summary
    assert "minima among the 9 starts that converged or stalled: 1; lowest: 0.483" in summary


@pytest.mark.parametrize(("wins", "losses"), [(0, 1), (5, 5), (9, 2), (0, 60), (50_300, 49_700)])
def test_the_sign_test_is_exact(wins, losses):
    exact = scipy.stats.binomtest(wins, wins + losses).pvalue
    assert sign_test(wins, losses) == pytest.approx(exact, rel=1e-8, abs=0)


def test_the_paired_test_counts_the_starts_that_differ():
    options = {"line_search": "armijo", "target_loss": 0.0}
    fast = no.multistart(wells, LINE, no.SteepestDescent, lr=0.02, label="fast", **options)
    slow = no.multistart(wells, LINE, no.SteepestDescent, lr=0.002, max_iter=5, **options)
    table = no.compare(fast, slow)
    only_fast = int((fast.success & ~slow.success).sum())
    assert only_fast > 2
    test = table.paired_test()
    assert test[2:] == (only_fast, 0, 20 - only_fast, pytest.approx(2 / 2**only_fast))
    assert str(test).startswith(f"fast beats SteepestDescent on {only_fast} starts")
    assert table.paired_test(1, "fast")[2:4] == (0, only_fast)
    cheaper = int((fast.success & (~slow.success | (fast.n_eval < slow.n_eval))).sum())
    assert table.paired_test(by="n_eval").wins == cheaper
    assert table.paired_test(by="loss").wins == (fast.loss < slow.loss - 1e-4).sum()
    assert table.at_target(100.0).paired_test(by="n_eval")[2:] == (0, 0, 20, 1.0)
    for arguments, text in (((0, 0), "two studies"), ((0, 2), "no study 2"), ((0, 1, "x"), "by=")):
        with pytest.raises(ValueError, match=text):
            table.paired_test(*arguments)


def test_the_paired_test_is_refused_unless_the_starts_are_pairs():
    def fits(data):
        starts = LINE[:1].expand(20, 1)
        return no.multistart(lambda x, y: wells(x - y), starts, no.LBFGS, each=data)

    study, repeated = (no.multistart(wells, x, no.LBFGS) for x in (LINE, LINE[[0, 1, 0]]))
    same = fits(LINE)
    assert no.compare(same, fits(LINE)).paired_test().ties == 20
    for pair, text in [
        ((study, no.multistart(wells, -LINE, no.LBFGS)), "different starts"),
        ((same, fits(-LINE)), "different data"),
        ((same[:5], same[5:10]), "different data"),
        ((repeated, repeated), "starts are repeated"),
        ((study, no.multistart(wells, LINE, no.LBFGS, target_loss=0)), "judge success differently"),
    ]:
        with pytest.raises(ValueError, match=text):
            no.Comparison(pair).paired_test()


def test_labels_stay_text_in_markdown_and_latex():
    label = "[a]|b_c_ 5%\\|\n*d* <i> &amp; $x^2$ {~#}"
    table = no.compare(no.multistart(wells, STARTS, no.LBFGS, label=label))
    tokens = MarkdownIt().enable("table").parse(table.to_markdown(["method", "rate"]))
    cells = [[(c.type, c.content) for c in t.children] for t in tokens if t.type == "inline"]
    texts = ["method", "rate", label.replace("\n", " "), "100.0%"]
    assert cells == [[("text", text)] for text in texts]
    assert table.to_latex(["method", "rate"]).splitlines()[4].strip() == (
        r"{[}a]\textbar{}b\_c\_ 5\%\textbackslash{}\textbar{} {*}d{*} \textless{}i\textgreater{} "
        r"\&amp; \$x\textasciicircum{}2\$ \{\textasciitilde{}\#\} & 100.0\% \\"
    )
    assert r"mean n\_eval" in table.to_latex()
    with pytest.raises(ValueError, match="columns="):
        table.to_latex(["speed"])


@pytest.mark.parametrize("sampling", ["sobol", "latin"])
def test_space_filling_starts_are_seeded_and_fill_every_stratum(sampling):
    def starts(count=16, **options):
        options.update(loss=lambda m: wells(m.weight), init=(-1, 3), sampling=sampling, max_iter=0)
        return no.multistart(nn.Linear(2, 1).double(), count, no.LBFGS, **options).starts

    strata = ((starts() + 1) * 4).floor().sort(0).values
    assert torch.equal(strata, torch.arange(16.0).double().view(-1, 1).expand(16, 3))
    assert torch.equal(starts(), starts())
    assert not torch.equal(starts(), starts(seed=1))
    assert torch.equal(starts(), starts(32)[:16]) == (sampling == "sobol")
    with pytest.raises(TypeError, match="fills a range"):
        no.multistart(wells, STARTS, sampling=sampling)
    with pytest.raises(ValueError, match="sampling='grid'"):
        no.multistart(wells, 4, init=(0, 1), shape=1, sampling="grid")


def test_a_file_that_a_reader_holds_is_replaced_once_it_is_free(tmp_path, monkeypatch):
    study, path, replace = no.multistart(wells, STARTS, no.LBFGS), tmp_path / "study.pt", os.replace
    refusals = [PermissionError("in use")] * 3

    def as_on_windows(source, target):
        if refusals:
            raise refusals.pop()
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    monkeypatch.setattr(time, "sleep", lambda seconds: None)
    study.save(path)
    refusals += [PermissionError("in use")] * 100
    with pytest.raises(PermissionError, match="in use"):
        study[:2].save(path)
    assert len(no.Study.load(path)) == len(study)
    assert os.listdir(tmp_path) == ["study.pt"]


def test_a_loss_in_small_units_has_the_same_share_at_the_best():
    plain, small = (no.multistart(lambda x, u=u: u * wells(x), LINE) for u in (1, 1e-12))
    shares = [column(no.compare(study), "at best loss") for study in (plain, small)]
    assert shares[0] == shares[1] != ["100.0%"]
    assert "converged or stalled: 2;" in small.summary()


def test_latex_spells_out_greek_letters():
    study = no.multistart(wells, LINE[:2], label="β≤1")
    assert r"$\beta$$\leq$1" in no.compare(study).to_latex(["method"])


def test_a_study_without_a_finite_loss_has_an_empty_plot(tmp_path):
    figure = Figure()
    no.multistart(lambda x: wells(x) * torch.nan, LINE[:2]).plot_convergence(figure.subplots())
    figure.savefig(tmp_path / "plot.png")


def test_studies_with_constraints_are_named_paired_and_drawn():
    options = {"each": LINE, "constraints": no.Constraint(lambda x, a: x * a, high=1)}
    studies = [
        no.multistart(lambda x, a: (x - a).cosh().sum(), 0 * LINE, max_iter=most, **options)
        for most in (1, 99)
    ]
    table = no.compare(*studies)
    assert column(table, "method") == [rf"Broyden (max\_iter={most})" for most in (1, 99)]
    assert table.paired_test().losses > 0
    unfinished = table.plot_losses(Figure().subplots()).lines[0]
    assert unfinished.get_ydata().max() == studies[0].success_rate
    with pytest.raises(ValueError, match="because it has constraints"):
        table.plot_convergence()
