"""A function of a module, as a function of its flat parameters."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..._closures.parameters import Parameters

Own = Sequence[Tensor]

REMEDY = (
    "leave out data=, and use the module that the function is given, as in "
    "loss=lambda m: criterion(m(inputs), targets) + penalty(m)"
)

# What lets Python branch on a tensor's values.
_READERS = {"item", "tolist", "numpy", "equal", "allclose", "is_nonzero", "nonzero"} | {
    f"__{kind}__" for kind in ("bool", "int", "float", "index", "array")
}


def module_parameters(module: nn.Module) -> Parameters:
    return Parameters([{"params": module.parameters(), "weight_decay": 0.0}])


class _Measure(nn.Module):
    """Calls the user's function while ``functional_call`` has the parameters swapped."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, measure: Callable[..., Any], data: Sequence[Any] | None) -> Any:
        return measure(self.model) if data is None else measure(self.model(data[0]), data[1])


class _Redirection(TorchFunctionMode):
    """In this thread, an operation on one of ``outer`` gets the value of that name instead."""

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
        self.branches |= getattr(func, "__name__", None) in _READERS
        return func(*self._swap(args), **{k: self._swap(v) for k, v in (kwargs or {}).items()})


class OnModule:
    """``measure(model(inputs), targets)``, or ``measure(model)``, of flat parameters.

    It runs on a copy of the model. Code that reaches for the outer model, the user's own, as a
    penalty often does, is redirected to the same parameters. A start's ``own`` data take the place
    of ``data``.
    """

    def __init__(
        self, model: nn.Module, measure: Callable[..., Any], data: Sequence[Any] | None
    ) -> None:
        self.module, self._measure, self.data = _Measure(copy.deepcopy(model)), measure, data
        self._outer: _Measure | None = _Measure(model)
        self._outer_tensors = _tensors(self._outer)
        self._buffers = dict(self.module.named_buffers())
        self._params = {k: p for k, p in self.module.named_parameters() if p.requires_grad}
        self._sizes = [p.numel() * (1 + p.is_complex()) for p in self._params.values()]
        self._trial: tuple[Tensor, Own, set[str]] | None = None  # a call, and its outer reads

    def private(self) -> "OnModule":
        """A copy that shares no module with other threads."""
        twin = copy.copy(self)
        twin.module = copy.deepcopy(self.module)
        return twin

    def values(self, x: Tensor) -> dict[str, Tensor]:
        # Fresh buffers make every call the same function, whatever the module writes to them.
        values = {name: buffer.clone() for name, buffer in self._buffers.items()}
        for (name, p), part in zip(self._params.items(), x.split(self._sizes), strict=True):
            real = torch.complex(part[::2], part[1::2]) if p.is_complex() else part
            values[name] = real.view(p.shape)
        return values

    def __call__(self, x: Tensor, *own: Tensor) -> Any:
        return self.call(self.values(x), own)

    def call(self, values: dict[str, Tensor], own: Own) -> Any:
        return self._plain(values, own) if self._outer is None else self._redirected(values, own)[0]

    def _plain(self, values: dict[str, Tensor], own: Own) -> Any:
        return torch.func.functional_call(self.module, values, (self._measure, own or self.data))

    def _redirected(self, values: dict[str, Tensor], own: Own) -> tuple[Any, _Redirection]:
        with _Redirection(self._outer_tensors, values) as redirection:
            return self._plain(values, own), redirection

    def examine(self, x: Tensor, own: Own, surround: Callable[[], Any]) -> None:
        """Refuse a use of the outer model that redirection misses, and drop it if there is none.

        A function that branches on values may use the outer model at other points than ``x``.
        """
        twin = self.private()
        before = _attributes(twin.module)
        with surround():
            result, seen = twin._redirected(twin.values(x.clone().requires_grad_()), own)
        outer = [self._outer_tensors[name] for name in self._params]
        tracked = isinstance(result, Tensor) and result.requires_grad
        missed = tracked and any(
            grad is not None for grad in torch.autograd.grad(result, outer, allow_unused=True)
        )
        if not missed and any(stored := _assigned_since(before)):
            with surround():
                missed = not _same(result, self._with_outer_holding(stored, x, own))
        if missed:
            raise ValueError(
                "loss or success uses the outer model in a way that cannot follow each start, such "
                f"as a value that forward stores on it or a tensor computed beforehand: {REMEDY}"
            )
        if seen.reads:
            self._trial = x.clone(), [data.clone() for data in own], seen.reads
        elif not seen.branches:
            self._outer, self._outer_tensors = None, {}

    def _with_outer_holding(self, stored: list[dict[str, Any]], x: Tensor, own: Own) -> Any:
        """The result while the outer model holds what ``forward`` has stored on a copy."""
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
        """In a worker process, a global that was imported anew is no longer the outer model."""
        if self._trial is not None:
            x, own, reads = self._trial
            if not reads <= self._redirected(self.values(x.clone().requires_grad_()), own)[1].reads:
                raise ValueError(
                    "loss or success reads the model from a global variable, which is another "
                    f"model in a worker process: use n_jobs=1, or {REMEDY}"
                )


def _tensors(module: nn.Module) -> dict[str, Tensor]:
    return {**dict(module.named_parameters()), **dict(module.named_buffers())}


def _attributes(root: nn.Module) -> dict[nn.Module, dict[str, Any]]:
    return {module: dict(vars(module)) for module in root.modules()}


def _assigned_since(before: dict[nn.Module, dict[str, Any]]) -> list[dict[str, Any]]:
    return [
        {name: value for name, value in vars(module).items() if value is not old.get(name)}
        for module, old in before.items()
    ]


def _same(a: Any, b: Any) -> bool:
    a, b = (torch.as_tensor(value, device="cpu").double() for value in (a, b))
    return torch.allclose(a, b, atol=0, equal_nan=True)
