"""``compile=True`` in ``step`` and ``minimize``: real calls stay the judge.

Most tests run the traces as they are. ``test_machine_code.py`` has those that need a compiler.
"""

import copy
import pickle

import numpy as np
import pytest
import torch
from support import (
    bowl,
    closure_for,
    counts,
    mse,
    network,
    on_squares,
    physics_loss,
    rosenbrock,
    samples,
    tensor,
    training,
    weights,
)
from torch import nn

import torch_newtonopt as no
from torch_newtonopt._tracing import compiled

pytestmark = pytest.mark.usefixtures("replayed")


class Twins:
    """The same training with the option and without it."""

    def __init__(self, loss, *middle, method=no.LBFGS, **options):
        self.models = [network(*copy.deepcopy(middle)) for _ in range(2)]
        self.optimizers = [
            method(model.parameters(), compile=flag, **{"max_iter": 8, **options})
            for model, flag in zip(self.models, (True, False), strict=True)
        ]
        self.closures = [
            closure_for(optimizer, lambda model=model: loss(model))
            for model, optimizer in zip(self.models, self.optimizers, strict=True)
        ]

    def step(self, seed=0):
        """Returns the real calls of the compiled one."""
        before, states = self.closures[0].calls, []
        for model, optimizer, closure in zip(
            self.models, self.optimizers, self.closures, strict=True
        ):
            torch.manual_seed(seed)
            first = optimizer.step(closure)
            grads = [p.grad for p in model.parameters()]
            states.append((first, optimizer.result.loss, model.state_dict(), grads, torch.rand(1)))
        torch.testing.assert_close(*states, rtol=1e-6, atol=1e-8)
        return self.closures[0].calls - before


@on_squares
@pytest.mark.parametrize("options", [{}, {"weight_decay": 0.1}])
def test_every_method_takes_the_same_steps_with_few_real_calls(method, options):
    twins = Twins(physics_loss, method=method, max_iter=4, grad_tol=0, **options)
    assert [twins.step() for _ in range(3)][-1] <= 3
    ours, theirs = (optimizer.result for optimizer in twins.optimizers)
    recordings = method is no.LevenbergMarquardt  # a real call gives its Jacobian's program
    assert (counts(ours), ours.n_eval) == (counts(theirs), theirs.n_eval + recordings)


@on_squares
def test_minimize(method):
    def loss(x):
        calls.append(x)
        return -rosenbrock(x)

    calls, options = [], {"max_iter": 15, "maximize": True, "history": True}
    options["grad_tol"] = 1e-9  # the default ends with a verdict, whose calls are real
    theirs, plain_calls = no.minimize(loss, [-1.2, 1], method, **options), len(calls)
    ours = no.minimize(loss, [-1.2, 1], method, compile=True, **options)
    assert len(calls) - plain_calls <= min(10, plain_calls / 2)
    assert [r.loss for r in ours.history] == pytest.approx([r.loss for r in theirs.history])
    assert ours.loss == loss(ours.x).item()


@pytest.mark.parametrize("method", [no.LBFGS, no.TruncatedNewton, no.LevenbergMarquardt])
def test_new_data_and_numbers_are_followed_without_compiling_again(method, replayed):
    now = {"data": samples(), "weight": 1.0}
    twins = Twins(lambda m: now["weight"] * mse(m, now["data"]), method=method)
    twins.step()
    compiled_first = set(replayed)
    most = 10 if method is no.LevenbergMarquardt else 5  # it has three functions to trace again
    now["data"][1].add_(1)
    assert twins.step() == 2
    now["data"] = samples(seed=1)
    assert twins.step() <= most
    now["data"][0].data = samples(seed=2)[0]
    assert twins.step() <= most
    now["weight"] = 3
    assert twins.step() <= most
    assert replayed == compiled_first


def test_a_new_mode_shape_branch_or_parameter_is_followed():
    now = {"data": samples(), "penalty": False}

    def loss(model):
        return mse(model, now["data"]) + (model[0].weight.cosh().sum() if now["penalty"] else 0)

    twins = Twins(loss, nn.BatchNorm1d(4), nn.Dropout(0.3))
    changes = [
        lambda model: None,
        lambda model: None,
        lambda model: model.eval(),
        lambda model: now.update(data=samples(30)),
        lambda model: now.update(penalty=True),
        lambda model: model[0].bias.requires_grad_(False),
    ]
    for seed, change in enumerate(changes):
        for model in twins.models:
            change(model)
        assert twins.step(seed) <= 5


def test_a_change_that_shows_only_where_the_step_ends_is_followed():
    def closure():
        return (w - goal).square().sum() + weight * (w - 2).relu().pow(3).sum()

    w, goal, weight = tensor(-9, 0).requires_grad_(), tensor(1, 0), 0.0
    optimizer = no.SDAS([w], compile=True, max_iter=100)
    optimizer.step(closure)
    goal[0], weight = 3, 1 / 3
    optimizer.step(closure)
    assert w[0].item() == pytest.approx(1 + 3**0.5)
    assert optimizer.result.success


def test_a_branch_on_a_tensor_is_followed_within_a_step():
    def loss(x):
        return bowl(x) if x[0] > 3 else bowl(x) + (x[0] - 3) ** 4

    ours, theirs = (no.minimize(loss, [9, 4], no.SDAS, compile=flag) for flag in (True, False))
    assert (ours.n_eval, ours.status) == (theirs.n_eval, "converged")
    torch.testing.assert_close(ours.x, theirs.x)


def walled(loss, x, first):
    return loss + 50 * (x[0] + 1) ** 2 if first < -1 else loss


def by_item(x):
    return bowl(x) + 50 * (x[0] + 1) ** 2 if x[0].item() < -1 else bowl(x)


def by_float_after_the_last_operation(x):
    loss = bowl(x)
    if float(x.detach()[0]) < -1:
        loss = loss + 50 * (x[0] + 1) ** 2
    return loss


def by_a_stored_list(x):
    loss = bowl(x)
    first, _ = x.tolist()
    distance = first + 1
    if distance < 0:
        return loss + 50 * (x[0] + 1) ** 2
    return loss


def by_numpy(x):
    return walled(bowl(x), x, x.detach().numpy()[0])


def by_the_loss_itself(x):
    loss = bowl(x)
    return loss if loss.item() < 1e4 else 2 * loss


def by_a_builtin(x):
    return max(1.0, -x[0].item()) * bowl(x)


SEEN, LAST = [], {}


def by_a_list(x):
    loss, values = bowl(x), []
    values.append(x[0].item())
    return loss + 50 * (x[0] + 1) ** 2 if values[-1] < -1 else loss


def by_a_later_dict(x):
    loss = bowl(x)
    first = x[0].item()
    values = {}
    values["first"] = first
    return loss + 50 * (x[0] + 1) ** 2 if values["first"] < -1 else loss


def note_tensor(x):
    LAST["first"] = x[0].item()


def by_a_dict_that_a_helper_fills(x):
    loss = bowl(x)
    note_tensor(x)
    return loss + 50 * (x[0] + 1) ** 2 if LAST["first"] < -1 else loss


def note_number(number):
    SEEN.append(number)


def has_crossed():
    return SEEN.pop() < -1


def by_a_list_that_only_helpers_name(x):
    loss = bowl(x)
    note_number(x[0].item())
    return loss + 50 * (x[0] + 1) ** 2 if has_crossed() else loss


@pytest.mark.parametrize(
    "loss",
    [
        by_a_list,
        by_a_later_dict,
        by_a_dict_that_a_helper_fills,
        by_a_list_that_only_helpers_name,
        by_item,
        by_float_after_the_last_operation,
        by_a_stored_list,
        by_numpy,
        by_the_loss_itself,
        by_a_builtin,
    ],
)
@pytest.mark.parametrize("as_closure", [False, True])
def test_a_number_that_can_steer_the_loss_is_not_compiled(loss, as_closure, replayed):
    def run(flag):
        options = {"lr": 30, "max_iter": 6, "compile": flag}
        if not as_closure:
            result = no.minimize(loss, [9, 4], no.LBFGS, **options)
            return result.x.tolist(), result.n_eval
        x = tensor(9, 4).requires_grad_()
        optimizer = no.LBFGS([x], **options)
        optimizer.step(closure_for(optimizer, lambda: loss(x)))
        return x.tolist(), optimizer.result.n_eval

    with pytest.warns(UserWarning, match=r"branch on.*\.item\(\).*test_compile.py, line") as caught:
        ours = run(True)
    assert (ours, len(caught), replayed) == (run(False), 1, set())


def test_logging_after_the_last_operation_is_compiled(replayed):
    def loss(x):
        first, second = rosenbrock(x), bowl(x)
        total = first + second
        value = total.item()
        log.append((value, float(first.detach()), x.tolist(), x.detach().numpy().copy()))
        if len(log) % 2 == 0:
            print(f"{value:.3f} {second:.3f}")
        return total

    log = []
    result = no.minimize(loss, [-1.2, 1], no.LBFGS, compile=True, max_iter=10)
    assert len(replayed) == 1
    assert len(log) == 4 < result.n_eval


def test_logging_into_an_object_is_compiled(replayed):
    class Trainer:
        def __init__(self):
            self.log, self.metrics, self.verbose = [], {"all": []}, False

        def __call__(self, x):
            loss = rosenbrock(x)
            self.loss = loss.item()
            self.log.append(self.loss)
            self.metrics["all"].append(loss.item())
            note_number(loss.item())
            if self.verbose or len(self.log) % 100 == 0:
                print(self.loss)
            return loss

    trainer = Trainer()
    result = no.minimize(trainer, [-1.2, 1], no.LBFGS, compile=True, max_iter=10)
    assert len(replayed) == 1
    assert len(trainer.log) < result.n_eval


def test_a_branch_that_no_trace_shows_takes_the_step_again_within_max_eval():
    def loss(x):
        calls.append(x)
        return rosenbrock(x) * (1 if len(calls) < 4 else 2)

    calls = []
    with pytest.warns(UserWarning, match="step is taken again"):
        result = no.minimize(loss, [-1.2, 1], no.LBFGS, compile=True, max_eval=20)
    assert len(calls) == result.n_eval == 20


@pytest.mark.parametrize("method", [no.LevenbergMarquardt, no.TruncatedNewton])
def test_a_call_that_records_curvature_in_vain_is_counted(method, monkeypatch):
    def record_only(self, trace, arguments, real):
        raise compiled.Untraceable("it is too long")

    def adopt(self, *args):
        is_gradient = self.most_operations == compiled._MOST_OPERATIONS
        return (original if is_gradient else record_only)(self, *args)

    original = compiled._CompiledFunction.adopt
    monkeypatch.setattr(compiled._CompiledFunction, "adopt", adopt)
    _, plain, plain_closure = training(method, max_iter=5)
    plain.step(plain_closure)
    _, optimizer, closure = training(method, max_iter=5, compile=True)
    optimizer.step(closure)
    assert plain_closure.calls == plain.result.n_eval
    assert optimizer.result.n_eval == plain.result.n_eval + 1


@pytest.mark.parametrize("returned", [lambda loss: loss, torch.Tensor.item, torch.Tensor.detach])
def test_a_closure_that_logs_runs_twice_in_a_warm_step(returned):
    def closure():
        (loss := mse(model, data)).backward()
        log.append(loss.item())
        return returned(loss)

    model, data, log = network(), samples(), []
    optimizer = no.Broyden(model.parameters(), compile=True)
    optimizer.step(closure)
    assert len(log) == 4
    first = float(torch.as_tensor(optimizer.step(closure), dtype=torch.float64).detach())
    assert log[4:] == [first, optimizer.result.loss]


class Outside(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.slope = np.cos(x.detach().numpy())
        return torch.from_numpy(np.sin(x.detach().numpy()))

    @staticmethod
    def backward(ctx, grad):
        return grad * torch.from_numpy(ctx.slope)


@pytest.mark.parametrize(
    ("loss", "cause"),
    [
        (lambda m, x: m(x).square().sum() + 0.1 * m(x).sum().item(), "computes with.*item"),
        (lambda m, x: Outside.apply(m(x)).sum(), "NumPy"),
        (lambda m, x: m(x)[m(x) > -9].square().sum(), "mask that depends"),
    ],
)
def test_a_closure_without_a_trace_warns_once_and_trains(loss, cause, replayed):
    twins = Twins(lambda model: loss(model, samples()[0]))
    with pytest.warns(UserWarning, match=f"closure runs uncompiled.*{cause}") as caught:
        twins.step()
    twins.step()
    assert (len(caught), replayed) == (1, set())
    assert caught[0].filename == __file__


def test_shapes_that_keep_changing_end_the_compiling(replayed):
    now = {}
    twins = Twins(lambda model: mse(model, now["data"]), max_iter=3)
    for count in range(10, 18):
        now["data"] = samples(count)
        twins.step()
    now["data"] = samples(50)
    with pytest.warns(UserWarning, match="have changed 8 times"):
        twins.step()
    assert len(replayed) == 8


def test_wrong_machine_code_is_refused(monkeypatch):
    def wrong(trace, arguments):
        return lambda *inputs: [1.01 * result for result in trace.replay(*inputs)]

    monkeypatch.setattr(compiled, "machine_code", wrong)
    with pytest.warns(UserWarning, match="gives other values"):
        Twins(physics_loss).step()


def test_a_success_by_the_rounding_of_compiled_code_is_not_reported(monkeypatch):
    def low(trace, arguments):
        def code(*inputs):
            loss, grad = trace.replay(*inputs)
            return loss * (1 - 1e-12), grad

        return code

    monkeypatch.setattr(compiled, "machine_code", low)
    start = tensor([-1.2, 1], [2, 2])
    target = no.minimize(rosenbrock, start[0], no.LBFGS, max_iter=9).loss * (1 - 1e-13)
    options = {"target_loss": target, "compile": True}
    result = no.minimize(rosenbrock, start[0], no.LBFGS, max_iter=9, **options)
    assert result.status == "iteration limit"
    assert no.minimize(rosenbrock, start[0], no.LBFGS, **options).loss <= target


@on_squares
@pytest.mark.parametrize("budget", [1, 3, 9, 16, 17, 18])
def test_max_eval_holds_for_real_calls(method, budget):
    _, optimizer, closure = training(method, compile=True, max_eval=budget)
    for step in (1, 2):
        optimizer.step(closure)
        assert max(closure.calls, optimizer.result.n_eval) <= step * budget


@pytest.mark.parametrize("saved", [False, True])
def test_a_checkpoint_does_not_depend_on_the_option(saved):
    model, optimizer, closure = training(no.Broyden, compile=saved, max_iter=5)
    optimizer.step(closure)
    state = optimizer.state_dict()
    assert "compile" not in repr(state).replace("compiled", "")
    twin, resumed, its_closure = training(no.Broyden, compile=not saved)
    twin.load_state_dict(model.state_dict())
    resumed.load_state_dict(state)
    assert resumed.param_groups[0]["compile"] is not saved
    optimizer.step(closure)
    resumed.step(its_closure)
    torch.testing.assert_close(weights(twin), weights(model))
    assert pickle.loads(pickle.dumps(resumed)).param_groups[0]["compile"] is not saved


@pytest.mark.parametrize("in_place", [True, False])
def test_a_closure_that_clamps_the_weights_goes_on_uncompiled(in_place):
    def closure():
        (loss := bowl(w)).backward()
        w.data = w.data.clamp_(max=0.5) if in_place else w.data.clamp(max=0.5)
        return loss

    w = tensor(-6, -7).requires_grad_()
    optimizer = no.LBFGS([w], compile=True, max_iter=50)
    with pytest.warns(UserWarning, match="changes the parameters"):
        optimizer.step(closure)
    assert w.tolist() == [0.5, 0.5]


def test_a_step_that_is_taken_again_gets_its_budget_back():
    p = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    optimizer = no.LBFGS([p], compile=True, max_eval=20)
    for weight in (1.0, 10.0):
        p.data.zero_()
        optimizer.step(lambda w=weight: rosenbrock(p) + w * (p - 0.2).relu().square().sum())
    assert optimizer.result.loss < 1.7


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")
def test_forward_mode_derivatives_run_uncompiled():
    x = samples()[0]
    twins = Twins(lambda m: (torch.func.jvp(m, (x,), (torch.ones_like(x),))[1] - 1).square().mean())
    with pytest.warns(UserWarning, match="forward-mode"):
        twins.step()


def test_a_factorisation_that_fails_at_a_trial_shortens_the_step():
    def loss(p):
        return torch.linalg.svdvals(torch.diag(1 - p.log()) + 0.01).sum() + 30 * p.sum()

    ours, plain = (no.minimize(loss, [2.5, 2, 1.5], no.LBFGS, compile=c) for c in (True, False))
    assert ours.loss == pytest.approx(plain.loss)
