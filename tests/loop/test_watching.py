"""The limit on time, callbacks, histories and their plots. The clock is one that the tests move."""

import itertools
import math
import pickle
import time

import pytest
import torch
from matplotlib import pyplot
from support import bowl, mse, on_squares, rosenbrock, samples, tensor, training, weights

import torch_newtonopt as no


class Clock:
    def __init__(self):
        self.now = 0.0

    def timing(self, function):
        """The function, with a second for each call."""

        def slow(*arguments):
            self.now += 1
            return function(*arguments)

        return slow


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    monkeypatch.setattr(time, "perf_counter", lambda: clock.now)
    return clock


@on_squares
def test_each_step_has_its_own_time_and_the_run_goes_on_unchanged(method, clock):
    model, optimizer, closure = training(method, max_iter=999, max_time=4.5, history=True)
    for _ in range(2):
        began = clock.now
        optimizer.step(clock.timing(closure))
        result = optimizer.result
        assert (result.status, result.success, result.time) == ("time limit", False, clock.now)
        assert result.history[-2].time < began + 4.5 < clock.now
    twin, untimed, closure = training(method, max_iter=result.n_iter)
    untimed.step(closure)
    assert torch.equal(weights(model), weights(twin))


def test_minimize_has_one_time_for_the_whole_run(clock):
    result = no.minimize(clock.timing(rosenbrock), [-1.2, 1], max_time=9.5)
    assert (result.status, result.time) == ("time limit", clock.now)
    assert "max_time" in result.message


def test_a_verdict_ends_with_the_time_and_a_later_step_gives_it(monkeypatch):
    w = torch.zeros(300, dtype=torch.float64, requires_grad=True)
    optimizer = no.LBFGS([w], max_iter=999, grad_tol=1e-9)
    optimizer.step(lambda: bowl(w) - 45150)
    before, group = optimizer.result, optimizer.param_groups[0]
    monkeypatch.setattr(time, "perf_counter", itertools.count().__next__)
    group.update(grad_tol=None, max_time=3.5)
    optimizer.step(lambda: bowl(w) - 45150)
    assert optimizer.result.status == "time limit"
    assert optimizer.result.n_hvp <= 3
    assert torch.equal(optimizer.result.x, before.x)
    group.update(max_time=None)
    optimizer.step(lambda: bowl(w) - 45150)
    assert optimizer.result.status == "converged"


@pytest.mark.parametrize("method", [no.LBFGS, no.LevenbergMarquardt, torch.optim.Adam])
def test_a_study_keeps_to_the_time_and_to_what_has_converged(method, clock, tmp_path):
    starts = torch.stack([tensor(1, 1), *[tensor(-1.2, 1)] * 7])
    options = {"max_time": 8, "checkpoint": tmp_path / "study.pt"}
    for _ in range(2):
        study = no.multistart(clock.timing(rosenbrock), starts, method, **options)
        assert list(study.status) == ["converged"] + ["time limit"] * 7


@pytest.mark.parametrize(
    "option", [{"validation": bowl}, {"patience": 3}, {"callback": print}, {"history": True}]
)
def test_a_study_refuses_what_watches_a_single_run(option):
    with pytest.raises(TypeError, match=f"multistart has no option '{next(iter(option))}'"):
        no.multistart(bowl, torch.zeros(3, 2), **option)


@pytest.mark.parametrize(
    "option", [{"validation": 0.2}, {"patience": 0}, {"callback": "log"}, {"max_time": math.nan}]
)
def test_bad_options_are_named(option):
    text = f"{next(iter(option))}=.* is not allowed"
    with pytest.raises(ValueError, match=text):
        training(no.LBFGS, **option)
    with pytest.raises(ValueError, match=text):
        no.minimize(bowl, [0.0], **option)


@on_squares
def test_a_history_grows_over_steps_and_the_callback_sees_the_model(method):
    seen = []

    def callback(result):
        assert torch.equal(weights(model), result.x)
        seen.append(result)

    model, optimizer, closure = training(method, max_iter=3, history=True, callback=callback)
    points = [weights(model)]
    optimizer.step(closure)
    first = optimizer.result
    optimizer.step(closure)
    history = optimizer.result.history
    points += [result.x for result in seen]
    assert len(first.history) == 4
    assert [record.n_iter for record in history] == list(range(7))
    assert [record.loss for record in history[1:]] == [result.loss for result in seen]
    lengths = [(new - old).norm().item() for old, new in itertools.pairwise(points)]
    assert [record.step_length for record in history[1:]] == pytest.approx(lengths)
    assert all(record.x is None and math.isnan(record.validation) for record in history)
    assert len(pickle.loads(pickle.dumps(optimizer.result)).history) == 7


def test_a_callback_ends_one_step():
    def callback(result):
        if result.n_iter == 2:
            raise StopIteration

    model, optimizer, closure = training(no.LBFGS, max_iter=5, callback=callback)
    optimizer.step(closure)
    assert (optimizer.result.status, optimizer.result.n_iter) == ("stopped", 2)
    assert torch.equal(weights(model), optimizer.result.x)
    optimizer.step(closure)
    assert optimizer.result.n_iter == 7


def test_the_bar_and_the_plot_show_the_validation_value(capsys):
    options = {"validation": lambda: mse(model, samples(seed=1)), "progress": True}
    model, optimizer, closure = training(no.LBFGS, max_iter=4, history=True, **options)
    optimizer.step(closure)
    result = optimizer.result
    assert f"validation={result.validation:.3g}" in capsys.readouterr().err
    figure = result.plot("n_eval")
    assert [ax.get_ylabel() for ax in figure.axes] == ["loss", "step length"]
    drawn = figure.axes[0].lines[1].get_xydata().tolist()
    assert drawn == [[record.n_eval, record.validation] for record in result.history]
    pyplot.close(figure)
    with pytest.raises(ValueError, match="against must be one of"):
        result.plot("epoch")
    with pytest.raises(ValueError, match="history=True"):
        no.minimize(bowl, [0.0]).plot()
