"""Turns a user's function of an ``nn.Module`` into a function of the module's flat parameters.

The function runs on a copy of the module, through ``torch.func.functional_call``. The user's own
module, here called the outer model, is left as it was.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..._closures.parameters import Parameters
from .copies import copy_of

OwnData = Sequence[Tensor]  # one start's rows of each=

REMEDY = (
    "leave out data=, and use the module that the function is given, as in "
    "loss=lambda m: criterion(m(inputs), targets) + penalty(m)"
)

# The methods that read a tensor's values into Python, where code can branch on them.
_VALUE_READERS = {"item", "tolist", "numpy", "equal", "allclose", "is_nonzero", "nonzero"} | {
    f"__{kind}__" for kind in ("bool", "int", "float", "index", "array")
}


def module_parameters(module: nn.Module) -> Parameters:
    return Parameters([{"params": module.parameters(), "weight_decay": 0.0}])


class _Caller(nn.Module):
    """Wraps a model, so that ``functional_call`` swaps its parameters for all the user's code."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, fn: Callable[..., Any], data: Sequence[Any] | None) -> Any:
        return fn(self.model) if data is None else fn(self.model(data[0]), data[1])


class _Redirection(TorchFunctionMode):
    """Replaces each tensor of the outer model by its namesake in ``values``, in this thread.

    ``reads`` collects the names that were replaced. ``branches`` tells whether the code has read
    the values of any tensor into Python.
    """

    def __init__(self, outer: dict[str, Tensor], values: dict[str, Tensor]) -> None:
        super().__init__()
        self._names, self._values = {id(outer[name]): name for name in values}, values
        self.reads: set[str] = set()
        self.branches = False

    def _swap(self, item: Any) -> Any:
        if type(item) in (tuple, list):
            return type(item)(map(self._swap, item))
        if (name := self._names.get(id(item))) is None:
            return item
        self.reads.add(name)
        return self._values[name]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.branches |= getattr(func, "__name__", None) in _VALUE_READERS
        return func(*self._swap(args), **{k: self._swap(v) for k, v in (kwargs or {}).items()})


class OnModule:
    """``fn(model(inputs), targets)``, or ``fn(model)`` without data, at flat parameters ``x``.

    Code that uses the outer model, as a penalty on the weights often does, is redirected to the
    same parameters. A start's ``own`` data take the place of ``data``.
    """

    def __init__(
        self, model: nn.Module, fn: Callable[..., Any], data: Sequence[Any] | None
    ) -> None:
        self.module = _Caller(copy_of(model))
        self._fn, self.data = fn, data
        self._outer: _Caller | None = _Caller(model)
        self._outer_tensors = _tensors(self._outer)
        self._buffers = dict(self.module.named_buffers())
        self._params = {k: p for k, p in self.module.named_parameters() if p.requires_grad}
        self._sizes = [p.numel() * (1 + p.is_complex()) for p in self._params.values()]
        # The point and the data of one call, and the tensors of the outer model that it read.
        self._trial: tuple[Tensor, OwnData, set[str]] | None = None

    def private(self) -> "OnModule":
        """Return a copy that shares no module with other threads."""
        duplicate = copy.copy(self)
        duplicate.module = copy_of(self.module)
        return duplicate

    def values(self, x: Tensor) -> dict[str, Tensor]:
        """Return the module's tensors by name: its parameters from ``x``, and fresh buffers."""
        # Fresh buffers make every call the same function, whatever the module writes to them.
        values = {name: buffer.clone() for name, buffer in self._buffers.items()}
        for (name, p), part in zip(self._params.items(), x.split(self._sizes), strict=True):
            flat = torch.complex(part[::2], part[1::2]) if p.is_complex() else part
            values[name] = flat.view(p.shape)
        return values

    def __call__(self, x: Tensor, *own: Tensor) -> Any:
        return self.call(self.values(x), own)

    def call(self, values: dict[str, Tensor], own: OwnData) -> Any:
        """Return the function's result while the module holds the tensors in ``values``."""
        if self._outer is None:
            return self._functional_call(values, own)
        return self._redirected(values, own)[0]

    def _functional_call(self, values: dict[str, Tensor], own: OwnData) -> Any:
        return torch.func.functional_call(self.module, values, (self._fn, own or self.data))

    def _redirected(self, values: dict[str, Tensor], own: OwnData) -> tuple[Any, _Redirection]:
        with _Redirection(self._outer_tensors, values) as redirection:
            return self._functional_call(values, own), redirection

    def check_outer_model(self, x: Tensor, own: OwnData, surround: Callable[[], Any]) -> None:
        """Call the function at ``x``, and refuse a use of the outer model that redirection misses.

        If the function does not use the outer model, redirection is switched off. It stays on for a
        function that branches on values, which may use that model at other points than ``x``.
        """
        duplicate = self.private()
        before = _attributes(duplicate.module)
        with surround():
            result, seen = duplicate._redirected(duplicate.values(x.clone().requires_grad_()), own)
        outer = [self._outer_tensors[name] for name in self._params]
        tracked = isinstance(result, Tensor) and result.requires_grad
        missed = tracked and any(
            grad is not None for grad in torch.autograd.grad(result, outer, allow_unused=True)
        )
        if not missed and any(stored := _assigned_since(before)):
            with surround():
                missed = not _close(result, self._call_with_outer_attributes(stored, x, own))
        if missed:
            raise ValueError(
                "loss or success uses the outer model in a way that cannot follow each start, such "
                f"as a value that forward stores on it or a tensor computed beforehand: {REMEDY}"
            )
        if seen.reads:
            self._trial = x.clone(), [data.clone() for data in own], seen.reads
        elif not seen.branches:
            self._outer, self._outer_tensors = None, {}

    def _call_with_outer_attributes(
        self, stored: list[dict[str, Any]], x: Tensor, own: OwnData
    ) -> Any:
        """Return the result at ``x`` while the outer model's submodules have these attributes.

        ``stored`` is what ``forward`` has assigned on a copy. If it changes the result, the
        function reads those attributes from the outer model.
        """
        assert self._outer is not None
        before = _attributes(self._outer)
        try:
            for module, attributes in zip(before, stored, strict=True):
                vars(module).update(attributes)
            return self.private()(x.clone().requires_grad_(), *own)
        finally:
            for module, attributes in before.items():
                for name in vars(module).keys() - attributes.keys():
                    del vars(module)[name]
                vars(module).update(attributes)

    def confirm(self) -> None:
        """Raise if the function no longer reads the tensors of the outer model that it once read.

        That happens in a worker process, where a global model is imported anew as another object.
        """
        if self._trial is None:
            return
        x, own, reads = self._trial
        _, seen = self._redirected(self.values(x.clone().requires_grad_()), own)
        if not reads <= seen.reads:
            raise ValueError(
                "loss or success reads the model from a global variable, which is another "
                f"model in a worker process: use n_jobs=1, or {REMEDY}"
            )


def _tensors(module: nn.Module) -> dict[str, Tensor]:
    return {**dict(module.named_parameters()), **dict(module.named_buffers())}


def _attributes(root: nn.Module) -> dict[nn.Module, dict[str, Any]]:
    """Return a snapshot of the attributes of every submodule."""
    return {module: dict(vars(module)) for module in root.modules()}


def _assigned_since(before: dict[nn.Module, dict[str, Any]]) -> list[dict[str, Any]]:
    """Return each submodule's attributes that were assigned after the snapshot ``before``."""
    return [
        {name: value for name, value in vars(module).items() if value is not old.get(name)}
        for module, old in before.items()
    ]


def _close(a: Any, b: Any) -> bool:
    a, b = (torch.as_tensor(value, device="cpu").double() for value in (a, b))
    return torch.allclose(a, b, atol=0, equal_nan=True)
