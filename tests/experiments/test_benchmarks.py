"""The benchmarks run and measure what they say. Nothing here is timed."""

import csv
import importlib
import json
import math
import shlex
import warnings
from contextlib import suppress
from types import FunctionType

import pytest
import torch
from support import needs_torch

import torch_newtonopt as no
from experiments.__main__ import EXPERIMENTS, main
from experiments.benchmarks import curves, fits
from experiments.benchmarks.meter import Finished, Meter
from experiments.benchmarks.tasks import TASKS, Task
from experiments.common.command import launch
from experiments.common.report import Subject
from experiments.networks import pointwise, wide
from experiments.networks.physics import Burgers, Poisson, tanh_network

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # the peers use deprecated parts of torch
    from experiments.benchmarks import batch_runs, batch_sides, batches
    from experiments.benchmarks import wide as race
    from experiments.benchmarks.sides import SIDES
    from experiments.benchmarks.standings import speedup


@pytest.mark.parametrize(
    ("name", "table", "rows"),
    [
        ("benchmark", "poisson", sum(not (side.residuals or side.compiled) for side in SIDES)),
        ("benchmark-wide", "errors", 1),
        pytest.param("benchmark-batches", "errors", 1, marks=needs_torch("2.9", "Muon")),
        ("benchmark-equations", "errors", 4),
        ("benchmark-kronecker", "fine-tuning", 3),
        ("benchmark-starts", "times", 12),
        ("benchmark-compile", "times", 1),
        ("benchmark-bounds", "minima", 10),
        ("benchmark-constraints", "solved", 3),
        ("benchmark-each", "times", 4),
        ("benchmark-scaling", "lkqn", 2),
        ("benchmark-fits", "solved", len(fits.SOLVERS)),
    ],
)
def test_quick_runs(name, table, rows, tmp_path, replayed):
    assert main([name, "--quick", "--out", str(tmp_path)]) == 0
    with open(tmp_path / f"{name}-{table}.csv", encoding="utf-8-sig") as file:
        assert len(list(csv.DictReader(file))) == rows
    assert list(tmp_path.glob("*.png"))


def parsed(name, flags, folder):
    """The flags as the benchmark would get them. It does not run, but writes one table."""
    module = importlib.import_module(f"experiments.{EXPERIMENTS[name][0]}")
    found = {}

    def run(args, report):
        found.update(vars(args))
        report.table("table", "", Subject("paper", "task", "target"), [{"figure": 1}])

    as_the_modules = FunctionType(run.__code__, {**vars(module)}, closure=run.__closure__)
    assert launch(name, as_the_modules, module.add_arguments, [*flags, "--out", str(folder)]) == 0
    return found, module.SHORT


@pytest.mark.parametrize("name", [name for name in EXPERIMENTS if name.startswith("benchmark")])
def test_short_stands_for_flags_of_the_benchmark_and_is_named_in_its_tables(name, tmp_path):
    found, short = parsed(name, ["--short"], tmp_path)
    with open(tmp_path / f"{name}-table.csv", encoding="utf-8-sig") as file:
        assert next(csv.DictReader(file))["about: run"] == "short"
    found["short"] = False
    assert found == parsed(name, shlex.split(short), tmp_path)[0] != parsed(name, [], tmp_path)[0]


def test_the_users_flags_win_over_short_and_quick_is_refused_beside_it(tmp_path, capsys):
    found, _ = parsed("benchmark-bounds", ["--fits", "7", "--short"], tmp_path)
    assert (found["fits"], found["pictures"]) == (7, 1)
    with pytest.raises(SystemExit, match="2"):
        parsed("benchmark-bounds", ["--short", "--quick"], tmp_path)
    assert "give one" in capsys.readouterr().err


class Plane(pointwise.Regression):
    sizes = (2, 1)

    def solution(self, points):
        return points.sum(1)


@pytest.mark.parametrize("side", SIDES, ids=lambda side: side.name)
@pytest.mark.filterwarnings("ignore")
def test_every_side_is_set_up_to_reach_a_low_loss(side, replayed):
    torch.manual_seed(0)
    x = torch.randn(20, 3, dtype=torch.float64)
    task = Task(None, lambda model: (model(x)[:, 0] - x.sum(1)).cosh().mean() - 1, 1e-3, 1e-10, 600)
    model = tanh_network(3, 1)
    if side.residuals or side.name.startswith("LevenbergMarquardt"):
        task, model = Task(None, Plane.loss, 1e-3, 1e-6, 600, Plane.error), Plane()
    meter = Meter(task, model, task.seconds)
    with suppress(Finished):
        side.train(meter)
    assert meter.trace[-1][1] <= task.target
    assert meter.seconds(task.loose) <= meter.seconds(task.target) < math.inf


@pytest.mark.parametrize(
    ("theirs", "ours", "text"),
    [
        ([2, 6, 4], [1, 2, 1], "3.0 (2.0 to 4.0)"),
        ([math.inf, math.inf], [1, 2, 1], "over 7.5 (5.0 to 10)"),
        ([2, 2, 2], [1, math.inf, 1], "2.0 (0 to 2.0)"),
        ([2, math.inf, 4], [1, math.inf, 1], "3.0 (2.0 to 4.0)"),
        ([2, 2, 2], [1, math.inf, math.inf], "fails"),
    ],
)
def test_a_ratio_pairs_the_starts_and_shows_failures(theirs, ours, text):
    assert speedup(theirs, ours, limit=10) == text


@pytest.mark.parametrize("name", TASKS)
def test_tasks_start_above_their_target_from_a_seed(name):
    task = TASKS[name](None, True)
    with torch.no_grad():  # as in a peer's line search
        quiet = task.loss(task.build(1))
    assert task.loss(task.build(1)) == quiet > task.loose > task.target > task.floor


@pytest.mark.parametrize("equation", [Poisson(), Burgers()])
def test_the_true_solutions_solve_the_equations(equation):
    def truth(points):
        return equation.solution(points)[:, None]

    if isinstance(equation, Burgers):  # the derivative of √t is infinite at zero
        equation._inside[:, 1].clamp_(min=1e-6)
    assert equation.loss(truth) < 1e-12
    assert equation.error(truth) == 0


@pytest.mark.parametrize("family", list(curves.FAMILIES)[:3])
@pytest.mark.parametrize("method", [no.Shamanskii, no.Broyden])
def test_defaults_solve_most_badly_scaled_fits(family, method):
    cases = [fits.fit(family, seed) for seed in range(1000, 1008)]
    assert sum(case.solved(no.minimize(*case.problem, method).x) for case in cases) >= 6


@pytest.mark.parametrize("name", ["Regression", "Helmholtz", "InverseHeat", "ViscousBurgers"])
def test_a_pointwise_problem_has_one_loss_in_both_forms_and_its_solution_solves_it(name):
    problem = getattr(pointwise, name)()
    torch.testing.assert_close(problem(problem.points).square().mean(), problem.loss())
    problem.field = problem.solution
    if name == "InverseHeat":
        problem.diffusivity.data.fill_(problem.true_diffusivity)
    assert problem.loss() < 1e-16
    assert problem.error() == 0


@pytest.mark.parametrize("kind", [wide.Reaction, wide.WideBurgers, wide.HugeHelmholtz])
def test_a_wide_problem_is_solved_by_its_solution(kind):
    problem = kind()
    problem.field, problem.points = problem.solution, problem.points[:500]
    assert problem.loss() < 1e-16
    assert problem.error() == 0


def test_the_operators_targets_are_integrals():
    problem = wide.Antiderivative()
    integrals = torch.cumulative_trapezoid(problem.inputs, problem.places[:, 0])
    torch.testing.assert_close(integrals, problem.targets[:, 1:], rtol=0, atol=2e-3)


@pytest.mark.slow
def test_every_run_of_a_task_gets_the_same_time_also_after_resuming(tmp_path):
    for sides in (["LBFGS", "torch LBFGS"], ["Broyden"]):
        main(["benchmark-wide", "--quick", "--resume", "--out", str(tmp_path), "--sides", *sides])
    lines = (tmp_path / "benchmark-wide-runs.jsonl").read_text().splitlines()
    first, *others = (json.loads(line)["unit"] for line in lines)
    assert others == [first, first]


def test_a_standing_compares_the_times_to_the_best_peers_error():
    ours, _, _, lbfgs, adam, *_ = race.SIDES
    traces = {
        ours: [(10, 0.3), (20, 0.09), (100, 1e-3)],
        lbfgs: [(100, 0.2)],
        adam: [(80, 0.1), (100, 0.1)],
    }
    row = race.standing(race.Task("", 100), {side: [{"trace": t}] for side, t in traces.items()})
    assert (row["best peer"], row["× as fast"], row[ours.name]) == ("Adam", 4, 1e-3)


@pytest.mark.parametrize("name", batches.TASKS)
def test_every_task_on_batches_learns(name):
    problem = batches.TASKS[name].build(0)
    with torch.random.fork_rng():
        first = problem.loss().item()
    assert math.isfinite(problem.error())
    assert len(list(batch_runs.train(problem, batch_sides.OPEN_ENDED, 12, 0.0))) == 12
    assert min(problem.loss().item() for _ in range(3)) < first


def test_a_torch_without_muon_is_refused_by_name(monkeypatch, tmp_path):
    monkeypatch.delattr(torch.optim, "Muon", raising=False)
    with pytest.raises(SystemExit, match=r"Muon needs torch 2\.9"):
        main(["benchmark-batches", "--quick", "--out", str(tmp_path)])


@pytest.mark.parametrize(
    "side",
    [
        pytest.param(side, marks=needs_torch("2.9", "Muon")) if side.name == "Muon" else side
        for side in batch_sides.PEERS
    ],
    ids=lambda side: side.name,
)
@pytest.mark.slow
def test_every_peer_on_batches_moves_every_parameter(side):
    problem = batches.TASKS["convolutions"].build(0)
    before = [p.detach().clone() for p in problem.parameters()]
    list(batch_runs.train(problem, side, 3, 1e-3))
    assert not any(map(torch.equal, before, problem.parameters()))


def test_a_lucky_reading_does_not_count_as_reaching_an_error():
    assert batches.time_to(1.0, [(0.25, 0.9), (0.5, 1.1), (0.75, 1.0), (1, 0.5)]) == 0.75
    assert batches.time_to(0.4, [(0.5, 0.3), (1, 0.5)]) == math.inf
