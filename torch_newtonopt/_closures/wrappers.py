"""Finds the ``DistributedDataParallel`` wrappers of the parameters, and suspends their averaging.

A wrapper averages only gradients. A line search needs the mean loss too, and Newton's method the
mean products, so during a step ``ranks.py`` does all the averaging in the wrapper's place.
"""

import gc
from collections.abc import Iterable, Sequence
from typing import Any
from weakref import WeakSet

from torch import Tensor, distributed, nn
from torch.nn.parallel import DistributedDataParallel

from .._torch_internals import mark_graph_learned, running_wrapper


class NewWrapper(BaseException):
    """Unwinds a closure that has called an unknown wrapper, so that the call can start again.

    Suspending the wrapper on the spot would not last, as the closure may be inside its ``no_sync``.
    """


class DataParallelism:
    """The wrappers that an optimizer has met so far, and their process ``group``, if any."""

    def __init__(self) -> None:
        self.group: Any = None
        self._known: WeakSet[DistributedDataParallel] = WeakSet()
        self._searched = self._active = False
        self._params: Sequence[Tensor] = ()
        self._suspended: dict[nn.Module, _Suspension] = {}

    def suspend_sync(self, params: Sequence[Tensor], modules: Iterable[nn.Module]) -> None:
        """Stop every known wrapper of ``params`` from exchanging gradients, until ``release``."""
        self._active = distributed.is_available() and distributed.is_initialized()
        if not self._active:
            return
        self._params = params
        # Compiled functions hide their modules from hooks, so look through all objects once.
        candidates: Iterable[Any] = modules if self._searched else gc.get_objects()
        self._known.update(item for item in candidates if self._wraps_ours(item))
        self._searched = True
        self._suspended.update({w: _Suspension(w) for w in self._known if w not in self._suspended})

    def _wraps_ours(self, item: Any) -> bool:
        return (
            issubclass(type(item), DistributedDataParallel)
            and hasattr(item, "reducer")
            and not set(self._params).isdisjoint(item.parameters())
        )

    def notice(self, module: nn.Module) -> None:
        """Note that ``module`` is about to run. Raise ``NewWrapper`` if its wrapper is unknown."""
        if self._active:
            wrapper: Any = module if isinstance(module, DistributedDataParallel) else None
            wrapper = running_wrapper() if wrapper is None else wrapper
            if wrapper in self._suspended:
                self._suspended[wrapper].called = True
            elif self._wraps_ours(wrapper):
                self._known.add(wrapper)
                raise NewWrapper

    @property
    def static(self) -> bool:
        """Whether a wrapper learns its graph by counting the gradients that reach ``.grad``."""
        return self._active and any(wrapper.static_graph for wrapper in self._suspended)

    def adopt_group(self) -> None:
        """Take the process group of a wrapper that the closure has run, unless one is set."""
        for suspension in self._suspended.values():
            if self.group is None and suspension.ran:
                self.group = suspension.wrapper.process_group

    def release(self) -> None:
        while self._suspended:
            self._suspended.popitem()[1].release()


class _Suspension:
    """Keeps one wrapper from exchanging gradients until ``release``, and notes whether it ran."""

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
