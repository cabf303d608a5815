"""A second device, "sim", in pure Python. Import it once, in a process of its own.

Its tensors hold the CPU's memory under another device type, and every operator runs its CPU kernel.
As on CUDA, mixed devices and ``.numpy()`` are refused, it has its own generator, dropout is fused,
and backward runs in a thread of the device. ``as_mps`` adds the limits of Apple's MPS. ``READS``
lists each operation for which a GPU would have had to finish its work.
"""

import ctypes
from functools import partial

import torch
from torch.utils.backend_registration import _DummyBackendModule
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend as setup

CPU, RNG, MPS, READS = torch.device("cpu"), torch.Generator(), [], []
# As in torch 2.6, the oldest release that is supported.
FACTORISATIONS = ("_linalg_eigh", "_linalg_solve_ex", "_linalg_svd", "linalg_cholesky_ex")
NOT_ON_MPS = ("frexp", "mode", "index_copy", "index_copy_", "geqrf", "linalg_qr", *FACTORISATIONS)
WAITING = ("_local_scalar_dense", "equal", "nonzero", "_unique2", "masked_select", "_linalg_eigh")


class Backend(_DummyBackendModule):
    def get_rng_state(self, device=None):
        return RNG.get_state()

    def set_rng_state(self, state, device=None):
        RNG.set_state(state)

    def manual_seed_all(self, seed):
        RNG.manual_seed(seed)

    def get_amp_supported_dtype(self):
        return [torch.bfloat16, torch.float16]


setup("sim", backend_module=Backend())
SIM = torch.device("sim:0")
_pointer = ctypes.pythonapi.PyCapsule_GetPointer
_pointer.restype, _pointer.argtypes = ctypes.c_void_p, [ctypes.py_object, ctypes.c_char_p]
_ON_CPU = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)


def host(t):
    storage = t.untyped_storage()
    alias = torch._C._construct_storage_from_data_pointer(storage.data_ptr(), CPU, storage.nbytes())
    if not t.numel():
        return torch.empty(t.shape, dtype=t.dtype, device=CPU)
    return torch.empty(0, dtype=t.dtype, device=CPU).set_(
        alias, t.storage_offset(), t.shape, t.stride()
    )


def device(t):
    if MPS and t.dtype in (torch.float64, torch.complex128):
        raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
    capsule = torch._C._to_dlpack(t)
    (ctypes.c_int32 * 2).from_address(_pointer(capsule, b"dltensor") + 8)[:] = 12, 0  # kDLExtDev
    return torch._C._from_dlpack(capsule)


def mapped(change, item):
    """``tree_map`` for the lists of a kernel, where it would take longer than the kernel."""
    if isinstance(item, list | tuple):
        return type(item)([mapped(change, part) for part in item])
    return change(item)


def kernel(op):
    name, seeded = op._schema.name[6:], torch.Tag.nondeterministic_seeded in op.tags
    if name in (
        "as_strided",
        "view",
        "_reshape_alias",
        "unfold",
        "view_as_real",
        "view_as_complex",
    ):
        return lambda *args, **kwargs: op.redispatch(_ON_CPU, *args, **kwargs)
    takes_tensor = [str(formal.type) == "Tensor" for formal in op._schema.arguments]

    def run(*args, **kwargs):
        if MPS and name in NOT_ON_MPS:
            raise NotImplementedError(f"aten::{name} is not implemented for the MPS device")
        if name in WAITING:
            READS.append(name)
        given = {}

        def down(item):
            if isinstance(item, torch.Tensor) and item.device.type == "sim":
                alias = host(item)
                given[id(alias)] = item, alias
                return alias
            if (
                isinstance(item, torch.Tensor)
                and item.ndim
                and name not in ("index", "_index_put_impl_")
            ):
                raise RuntimeError(f"Expected all tensors to be on the same device, in {name}")
            if isinstance(item, torch.Generator):
                raise RuntimeError("Expected a 'sim' device type for generator but found 'cpu'")
            return CPU if isinstance(item, torch.device) else item

        def up(item):
            if not isinstance(item, torch.Tensor):
                return item
            if id(item) not in given:
                return device(item)
            if (own := given[id(item)][0]).shape != item.shape:  # out= was resized
                own.data = device(item)
            return own

        if name == "resize_" and not args[0].numel():
            args[0].data = device(torch.empty(args[1], dtype=args[0].dtype, device=CPU))
            return args[0]
        with torch._C.DisableTorchFunction():
            args, kwargs = mapped(down, args), {k: mapped(down, v) for k, v in kwargs.items()}
            if not torch._C._should_allow_numbers_as_tensors(name):  # a number that C++ had wrapped
                like = next((a for a in args if isinstance(a, torch.Tensor)), None)
                args = [
                    torch.tensor(a, dtype=torch.result_type(like, a), device=CPU)
                    if is_tensor and not isinstance(a, torch.Tensor)
                    else a
                    for a, is_tensor in zip(args, takes_tensor, strict=False)
                ]
            if seeded:
                outer = torch.get_rng_state()
                torch.set_rng_state(RNG.get_state())
            try:
                return mapped(up, op(*args, **kwargs))
            finally:
                if seeded:
                    RNG.set_state(torch.get_rng_state())
                    torch.set_rng_state(outer)

    return run


def copy_from(source, target, non_blocking=False):
    a, b = (host(t) if t.device.type == "sim" else t for t in (source, target))
    if source.device.type == "sim" and target.is_cpu:
        READS.append("copy")
    b.copy_(a)
    return target


LIBRARY = torch.library.Library("aten", "IMPL")
LIBRARY.impl("_copy_from", copy_from, "PrivateUse1")
for full in torch._C._dispatch_get_all_op_names():
    if full.startswith("aten::") and not full.startswith("aten::_foreach"):
        has = partial(torch._C._dispatch_has_kernel_for_dispatch_key, full)
        if (has("CPU") and not has("CompositeImplicitAutograd")) or full[6:] in (
            "convolution",
            "convolution_backward",
        ):
            packet, _, overload = full[6:].partition(".")
            op = getattr(getattr(torch.ops.aten, packet), overload or "default")
            LIBRARY.impl(op, kernel(op), "PrivateUse1")

# What a backend in Python cannot supply: a generator class, and copies of storages.
_Generator, _deepcopy = torch.Generator, torch.Tensor.__deepcopy__


class _Any(type):
    def __call__(cls, device="cpu"):
        return _Generator()

    def __instancecheck__(cls, item):
        return isinstance(item, _Generator)


import torch._dynamo  # noqa: E402  (it reads torch.Generator when it is imported)

torch.Generator = _Any("Generator", (), {})
torch.Tensor.__deepcopy__ = lambda t, memo: (
    t.clone() if t.device.type == "sim" else _deepcopy(t, memo)
)


def as_mps():
    MPS.append(True)
    torch.Tensor.is_mps = property(lambda t: t.device.type == "sim")
