"""Finds the ``DistributedDataParallel`` wrappers of an optimizer's parameters, and quiets them."""

import gc
from collections.abc import Iterable, Sequence
from typing import Any
from weakref import WeakSet

from torch import Tensor, distributed, nn
from torch.nn.parallel import DistributedDataParallel

from .._torch_internals import mark_graph_learned, running_wrapper


class NewWrapper(BaseException):
    """Unwinds a closure that has called a wrapper which is not quiet yet.

    Quieting it on the spot would not last: the closure may be inside the wrapper's ``no_sync``.
    """


class DataParallelism:
    """The processes that share an optimizer's loss, as far as its steps have shown them."""

    def __init__(self) -> None:
        self.group: Any = None
        self._known: WeakSet[DistributedDataParallel] = WeakSet()
        self._searched = self._active = False
        self._params: Sequence[Tensor] = ()
        self._quiet: dict[nn.Module, _Quiet] = {}

    def quiet(self, params: Sequence[Tensor], modules: Iterable[nn.Module]) -> None:
        """Take over the averaging of every known wrapper, until ``release``."""
        self._active = distributed.is_available() and distributed.is_initialized()
        if not self._active:
            return
        self._params = params
        # Compiled functions hide their modules from hooks, so look through all objects once.
        candidates: Iterable[Any] = modules if self._searched else gc.get_objects()
        self._known.update(item for item in candidates if self._wraps_ours(item))
        self._searched = True
        self._quiet.update({w: _Quiet(w) for w in self._known if w not in self._quiet})

    def _wraps_ours(self, item: Any) -> bool:
        return (
            issubclass(type(item), DistributedDataParallel)
            and hasattr(item, "reducer")
            and not set(self._params).isdisjoint(item.parameters())
        )

    def notice(self, module: nn.Module) -> None:
        """The closure is about to call ``module``."""
        if self._active:
            wrapper: Any = module if isinstance(module, DistributedDataParallel) else None
            wrapper = running_wrapper() if wrapper is None else wrapper
            if wrapper in self._quiet:
                self._quiet[wrapper].called = True
            elif self._wraps_ours(wrapper):
                self._known.add(wrapper)
                raise NewWrapper

    @property
    def static(self) -> bool:
        """Whether a wrapper learns its graph by counting the gradients that reach ``.grad``."""
        return self._active and any(wrapper.static_graph for wrapper in self._quiet)

    def adopt_group(self) -> None:
        """A wrapper that the closure has run shows data-parallel training."""
        for quiet in self._quiet.values():
            if self.group is None and quiet.ran:
                self.group = quiet.wrapper.process_group

    def release(self) -> None:
        while self._quiet:
            self._quiet.popitem()[1].release()


class _Quiet:
    """A wrapper that exchanges no gradients."""

    def __init__(self, wrapper: Any) -> None:
        self.wrapper, self.called = wrapper, False
        self._syncs = wrapper.require_backward_grad_sync, wrapper.require_forward_param_sync
        self._learned = mark_graph_learned(wrapper, True)
        wrapper.require_backward_grad_sync = False
        # A forward pass leaves a bool here, however it was called.
        wrapper.require_forward_param_sync = int(wrapper.require_forward_param_sync)

    @property
    def ran(self) -> bool:
        return self.called or isinstance(self.wrapper.require_forward_param_sync, bool)

    def release(self) -> None:
        ran = self.ran
        self.wrapper.require_backward_grad_sync = self._syncs[0]
        self.wrapper.require_forward_param_sync = self._syncs[1] or ran
        mark_graph_learned(self.wrapper, self._learned)
