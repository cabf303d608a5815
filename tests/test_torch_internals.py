"""What we rely on in each private name of torch. A release that changes one fails here."""

import re
from pathlib import Path

import pytest
import torch
from torch import distributed, nn
from torch.utils.checkpoint import checkpoint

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


def test_subclasses_disabled():
    class Marked(torch.Tensor):
        pass

    marked = torch.ones(2).as_subclass(Marked)
    with internals.subclasses_disabled():
        assert type(marked + 1) is torch.Tensor
    assert type(marked + 1) is Marked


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


def test_hooks_before_every_module_nest_and_leave():
    seen, layer = [], nn.Identity()
    with internals.before_every_module(lambda module, args: seen.append("outer")):
        with internals.before_every_module(lambda module, args: seen.append("inner")):
            layer(1)
        layer(1)
    layer(1)
    assert seen == ["outer", "inner", "outer"]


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


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:Skipping serialization")
@pytest.mark.slow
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


def test_no_other_module_names_a_private_attribute_or_operator():
    """It finds what the test of imports cannot, such as ``x._version`` or a name in a string."""
    files = set(Path(internals.__file__).parent.rglob("*.py")) - {Path(internals.__file__)}
    text = "\n".join(file.read_text("utf-8") for file in files)
    used = set(re.findall(r'(?:[\w)\]]\.|")(_[a-z]\w*)', text))
    own = set(re.findall(r"(?:def |self\.|^    )(_\w+)", text, re.MULTILINE))
    owners = torch.ones(1), nn.Module(), torch.ops.aten
    assert [name for name in used - own if any(hasattr(o, name) for o in owners)] == []


def test_operator_names():
    class Names(internals.DispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            seen.add(func.overloadpacket.__name__)
            return func(*args, **(kwargs or {}))

    seen = set()
    with Names():
        torch.linalg.cholesky(torch.ones(1, 1)).item()
    assert {internals.ITEM_OPERATOR, internals.LINALG_CHECK_OPERATOR} <= seen
    put = getattr(torch.ops.aten, internals.INDEX_PUT_OPERATOR + "_")
    assert put(torch.zeros(2), [torch.tensor([1])], torch.ones(1)).tolist() == [0, 1]


@pytest.mark.parametrize("namespace", internals.COLLECTIVE_NAMESPACES)
def test_collective_namespaces(namespace):
    assert getattr(torch.ops, namespace).broadcast_.default.namespace == namespace


def test_grad_getter():
    class Functions(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            return func

    x = torch.ones(1)
    with Functions():
        on_grad, on_shape = x.grad, x.shape
    assert on_grad == internals.GRAD_GETTER != on_shape


def test_is_custom_node():
    class Double(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            return 2 * x

    x = torch.ones(1, requires_grad=True)
    custom, builtin = Double.apply(x), 2 * x
    assert internals.is_custom_node(custom.grad_fn)
    assert not internals.is_custom_node(builtin.grad_fn)


def test_is_leaf_node():
    node = torch.ones(1, requires_grad=True).sin().grad_fn
    assert internals.is_leaf_node(node.next_functions[0][0])
    assert not internals.is_leaf_node(node)


def test_under_vmap():
    x, seen = torch.ones(2, 3, 4), []
    torch.vmap(torch.vmap(lambda row: seen.append(internals.under_vmap(row)) or row))(x)
    assert seen[0] is x is internals.under_vmap(x)


def test_saved_gives_the_leaf_itself_under_hooks():
    x = torch.ones(2, requires_grad=True)
    with torch.autograd.graph.saved_tensors_hooks(torch.clone, torch.clone):
        node = (x**3).grad_fn
    exponent, base = internals.all_saved(node)
    assert exponent == 3
    assert base is x is internals.saved(node, "self")


def test_wrapping_recomputations():
    calls, x = [], torch.ones(2, requires_grad=True)
    with internals.wrapping_recomputations(lambda fn: lambda *a: calls.append(1) or fn(*a)):
        inside = checkpoint(torch.sin, x, use_reentrant=False)
    (inside + checkpoint(torch.sin, x, use_reentrant=False)).sum().backward()
    assert calls == [1]


def test_wraps_tensors():
    assert internals.wraps_tensors(torch.nested.nested_tensor([torch.ones(1)], layout=torch.jagged))
    assert not internals.wraps_tensors(nn.Parameter(torch.ones(1)))


def test_initializer():
    attention, linear = nn.MultiheadAttention(2, 1), nn.Linear(1, 1)
    nn.init.zeros_(attention.in_proj_weight)
    internals.initializer(attention)()
    assert attention.in_proj_weight.any()
    assert internals.initializer(linear) == linear.reset_parameters
    assert internals.initializer(nn.Tanh()) is None


@pytest.mark.filterwarnings("ignore:FSDP is switching", "ignore:DTensor", "ignore::FutureWarning")
def test_is_sharded(one_rank):
    from torch.distributed.fsdp import FullyShardedDataParallel
    from torch.distributed.tensor import DeviceMesh, distribute_tensor

    layer = nn.Linear(1, 1)
    assert not internals.is_sharded(layer.weight)
    assert internals.is_sharded(distribute_tensor(torch.ones(1), DeviceMesh("cpu", [0])))
    FullyShardedDataParallel(layer, device_id=torch.device("cpu"), use_orig_params=True)
    assert internals.is_sharded(layer.weight)
