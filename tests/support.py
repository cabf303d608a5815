"""What the tests of the optimizers share."""

import datetime
import os

import pytest
import torch
from torch import distributed, nn
from torch.utils._python_dispatch import TorchDispatchMode

import torch_newtonopt as no
from torch_newtonopt._closures.calls import Calls
from torch_newtonopt._closures.diagnostics import Diagnostics
from torch_newtonopt._closures.modes import CallerModes
from torch_newtonopt._closures.parameters import Parameters
from torch_newtonopt._closures.wrappers import DataParallelism
from torch_newtonopt._least_squares.linearizer import Linearizer
from torch_newtonopt._least_squares.state import LevenbergMarquardtMemory
from torch_newtonopt._objectives.closure import ClosureObjective
from torch_newtonopt._objectives.counters import Counters
from torch_newtonopt._objectives.function import FunctionObjective

EVERY = [kind for kind in map(vars(no).get, no.__all__) if hasattr(kind, "PAPER")]
ALL = [kind for kind in EVERY if kind is not no.LevenbergMarquardt]  # these take any smooth loss
NEWTON = [no.Shamanskii, no.TruncatedNewton, no.RegularizedNewton]
DENSE = [no.Shamanskii, no.RegularizedNewton, no.Broyden, no.BFGS, no.DFP]
every_method = pytest.mark.parametrize("method", ALL)
on_squares = pytest.mark.parametrize("method", EVERY)  # for a test whose loss is a sum of squares
newton_methods = pytest.mark.parametrize("method", NEWTON)


def needs_torch(release, feature):
    reason = f"{feature} needs torch {release} or later"
    return pytest.mark.skipif(torch.__version__ < release, reason=reason)


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def bowl(x):
    """Smooth, convex and not quadratic, with its minimum at all ones."""
    return (torch.arange(1, x.numel() + 1).to(x) * (x.reshape(-1) - 1).cosh()).sum()


def network(*middle, seed=0, dtype=torch.float64):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(2, 4), *middle, nn.Tanh(), nn.Linear(4, 1)).to(dtype)


def deep_network(*middle, outputs=1, dtype=torch.float64):
    """With some 200 weights: too many for the orthogonal factorisation."""
    torch.manual_seed(0)
    layers = nn.Linear(2, 12), *middle, nn.Tanh(), nn.Linear(12, 12), nn.Tanh()
    return nn.Sequential(*layers, nn.Linear(12, outputs)).to(dtype)


def samples(count=24, seed=0, dtype=torch.float64):
    x = torch.randn(count, 2, generator=torch.Generator().manual_seed(seed), dtype=dtype)
    return x, (x[:, :1] * x[:, 1:]).sin()


def mse(model, data):
    return nn.functional.mse_loss(model(data[0]), data[1])


def closure_for(optimizer, loss_fn):
    """The usual closure. Its ``calls`` counts how often it ran."""

    def closure():
        closure.calls += 1
        optimizer.zero_grad()
        loss = loss_fn()
        loss.backward()
        return loss

    closure.calls = 0
    return closure


def training(method, *middle, dtype=torch.float64, **options):
    """A small network, its optimizer and the usual closure."""
    model, data = network(*middle, dtype=dtype), samples(dtype=dtype)
    optimizer = method(model.parameters(), **options)
    return model, optimizer, closure_for(optimizer, lambda: mse(model, data))


def weights(model):
    return torch.cat([p.detach().reshape(-1) for p in model.parameters()])


def counts(result):
    names = ("n_iter", "n_loss", "n_grad", "n_hessian", "n_hvp")
    return {name: getattr(result, name) for name in names}


def xor(w):
    """The 2-2-1 logistic network's sum of squares."""
    x = w.new_tensor([[0, 0], [0, 1], [1, 0], [1, 1]])
    out = ((x @ w[:4].view(2, 2) + w[4:6]).sigmoid() @ w[6:8] + w[8]).sigmoid()
    return (out - w.new_tensor([0, 1, 1, 0])).square().sum()


def always_principal(monkeypatch):
    costs = dict.fromkeys(("_OVERHEAD", "_WORTH_OF_EXACTNESS", "_MOST_QR_WORK"), 0)
    for name, value in {**costs, "LEAST_BLOCK": 20}.items():
        monkeypatch.setattr(f"torch_newtonopt._least_squares.solvers.choice.{name}", value)


def linearized(subject, loss, linearizer=None, solver_state=None):
    """Return the model and its linearizer, for a module and a closure or a point and a function."""
    linearizer = linearizer or Linearizer.for_run({})
    if isinstance(subject, nn.Module):
        params = Parameters([{"params": subject.parameters(), "weight_decay": 0.0}])
        calls = Calls(
            loss, params, diagnostics := Diagnostics(), DataParallelism(), CallerModes("cpu", None)
        )
        objective, x = (
            ClosureObjective(calls, Counters(), diagnostics, None, reader=linearizer),
            params.read(),
        )
    else:
        objective, x = (
            FunctionObjective(loss, subject[None], 0.0, None, reader=linearizer),
            subject[None],
        )
    state = solver_state or LevenbergMarquardtMemory()
    return linearizer.linearize(objective, objective.point(x), state, 10000, False), linearizer


def gauss_newton(loss, x):
    model, _ = linearized(x, loss)
    return model.jacobian.matrix[0].T @ model.jacobian.matrix[0] + model.diagonal[0].diag()


def physics_loss(model):
    """The residual of ``∇u = (u, 1)``, through an inner ``autograd.grad``."""
    x = torch.arange(16, dtype=torch.float64).sin().view(8, 2).requires_grad_()
    (slopes,) = torch.autograd.grad((u := model(x)).sum(), x, create_graph=True)
    return (slopes[:, :1] - u).square().mean() + (slopes[:, 1] - 1).square().mean()


class Cosh(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.cosh()

    @staticmethod
    def backward(ctx, v):
        return v * ctx.saved_tensors[0].sinh()


class Largest(TorchDispatchMode):
    """Notes the most values in any tensor that an operation returns."""

    values = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        out = func(*args, **(kwargs or {}))
        self.values = max(self.values, out.numel() if isinstance(out, torch.Tensor) else 0)
        return out


def on_two_ranks(worker, folder):
    """Return what ``worker(rank)`` gives in each of two processes that form a group."""
    torch.multiprocessing.spawn(_as_a_rank, (worker, folder), nprocs=2)
    return [torch.load(folder / f"{rank}.pt") for rank in (0, 1)]


def _as_a_rank(rank, worker, folder):
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo" if os.uname().sysname == "Linux" else "lo0")
    torch.set_num_threads(1)
    distributed.init_process_group(
        "gloo", f"file://{folder}/store", datetime.timedelta(seconds=60), 2, rank
    )
    torch.save(worker(rank), folder / f"{rank}.pt")
    distributed.destroy_process_group()
