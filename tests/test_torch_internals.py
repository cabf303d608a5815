"""What we rely on in each private name of torch. A release that changes one fails here."""

import re
from pathlib import Path

import pytest
import torch
from torch import distributed, nn

from torch_newtonopt import _torch_internals as internals


def test_no_other_module_uses_a_private_name():
    private = re.compile(r"torch(\.\w+)*\._[a-zA-Z]|from torch[\w.]* import _")
    files = Path(internals.__file__).parent.rglob("*.py")
    assert [f.name for f in files if private.search(f.read_text("utf-8"))] == [
        "_torch_internals.py"
    ]


def test_copy_all_and_version():
    targets = [torch.zeros(2), torch.zeros(2, 3).T]
    internals.copy_all(targets, [torch.ones(2), torch.ones(3, 2)])
    assert all(target.all() for target in targets)
    before = internals.version(targets[0])
    assert internals.version(targets[0].mul_(1)) > before


def test_flatten_all():
    flat = internals.flatten_all(
        [torch.arange(4).view(2, 2).T, torch.ones(0, 2).long(), torch.tensor(9)]
    )
    assert flat.tolist() == [0, 2, 1, 3, 9]


def test_untraced():
    inner = internals.untraced(lambda: torch.compiler.is_compiling())
    assert not torch.compile(lambda: inner(), backend="eager")()


def test_output_shapes():
    node = torch.ones(5, requires_grad=True).split(3)[0].grad_fn
    assert internals.output_shapes(node) == [[3], [2]]


def test_modules():
    norm = nn.BatchNorm1d(2)
    internals.own_buffers(norm)["running_mean"] = mean = torch.ones(2)
    assert norm.running_mean is mean
    assert internals.is_compiled(torch.compile(norm, backend="eager"))
    assert not internals.is_compiled(norm)


@pytest.fixture
def one_rank(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if Path("/sys/class/net/lo").exists() else "lo0")
    distributed.init_process_group("gloo", f"file://{tmp_path}/store", world_size=1, rank=0)
    yield
    distributed.destroy_process_group()


def test_wrappers(one_rank):
    model, seen = nn.Linear(1, 1), []
    wrapper = nn.parallel.DistributedDataParallel(model, static_graph=True)
    model.register_forward_hook(lambda *args: seen.append(internals.running_wrapper()))
    assert not internals.mark_graph_learned(wrapper, True)
    assert "DDPSink" not in wrapper(torch.ones(1)).grad_fn.name()
    assert internals.mark_graph_learned(wrapper, False)
    assert "DDPSink" in wrapper(torch.ones(1)).grad_fn.name()
    assert (seen, internals.running_wrapper()) == ([wrapper] * 2, None)


def test_saved_values_and_versions():
    x = torch.ones(2, requires_grad=True)
    y, before = x**3, internals.version(x)
    assert internals.saved(y.grad_fn, "self") is x
    assert (internals.saved(y.grad_fn, "exponent"), internals.saved(y.grad_fn, "other")) == (
        3,
        None,
    )
    x.detach().clamp_(0, 2)
    internals.set_versions([x], [before])
    assert torch.autograd.grad(y.sum(), x)[0].tolist() == [3, 3]


def test_quiet_vmap():
    x = torch.ones(2, requires_grad=True)
    rows = internals.quiet_vmap(lambda v: torch.autograd.grad(2 * x, x, v)[0])(torch.eye(2))
    assert torch.equal(rows, 2 * torch.eye(2))


def test_dispatch_mode_and_schema():
    class Names(internals.DispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            seen.append(internals.schema(func).name)
            return func(*args, **(kwargs or {}))

    seen, x = [], torch.ones((), requires_grad=True)
    with Names():
        x.sin().backward()
    assert {"aten::sin", "aten::cos"} <= set(seen)
    assert internals.schema(torch.ops.higher_order.cond) is None


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_inductor_compile_takes_any_length_or_says_that_it_cannot():
    x = torch.ones(3, 2)
    code = internals.inductor_compile(lambda x: [x.sum(1)], [x], 1, {}, {})
    assert code(torch.ones(7, 2))[0].tolist() == [2] * 7
    with pytest.raises(ValueError, match="fixes the number"):
        internals.inductor_compile(lambda x: [x.view(int(x.numel()))], [x], 1, {}, {})


def test_output_dtypes():
    node = torch.ones(2, requires_grad=True).max(0).values.double().grad_fn
    assert internals.output_dtypes(node) == [torch.float64]


@pytest.mark.parametrize("kind", [nn.LSTM, nn.GRU, nn.RNN])
def test_wrapping_recurrent_kernels(kind):
    calls, layer = [], kind(1, 1)
    with internals.wrapping_recurrent_kernels(lambda fn: lambda *a: calls.append(1) or fn(*a)):
        layer(torch.ones(2, 1))
    layer(torch.ones(2, 1))
    assert calls == [1]
