"""A study's loss and success test, as functions of one start."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from ..._batch.rows import flags
from ..._loop.stopping import Goal
from ..._objectives.function import over_starts
from .on_module import OnModule, module_parameters

Function = Callable[..., Any]  # takes one start, and then that start's rows of each=


@dataclass(frozen=True)
class Problem:
    """The loss to minimize, and the user's test of success if there is one."""

    loss: Function
    success: Function | None
    parts: tuple[torch.Size, ...] = ()  # a module's parameter shapes, in the flat order

    def on_module(self) -> list[OnModule]:
        """Return those of the loss and the test that run on a module, the loss first."""
        return [fn for fn in (self.loss, self.success) if isinstance(fn, OnModule)]

    def private(self) -> "Problem":
        """Return a copy that shares no module with other threads."""
        loss = self.loss.private() if isinstance(self.loss, OnModule) else self.loss
        success = self.success.private() if isinstance(self.success, OnModule) else self.success
        return replace(self, loss=loss, success=success)


def goal_of(test: Function, shape: torch.Size) -> Goal:
    """Return the loop's ``Goal`` for a ``test`` of one start: it gives a flag for each start."""

    def checked_test(x: Tensor, *own: Tensor) -> Tensor:
        passed = torch.as_tensor(test(x, *own), device=x.device)
        if passed.dtype != torch.bool or passed.numel() != 1:
            raise TypeError(
                f"success returned {passed.dtype} of shape {tuple(passed.shape)}, but it must "
                "return one truth value: compare, as in accuracy >= 0.95"
            )
        return passed

    return lambda objective, x: flags(over_starts(checked_test, x, shape, objective.each))


def make_problem(
    subject: Any, loss: Callable[..., Any] | None, data: Any, success: Callable[..., Any] | None
) -> Problem:
    """Check the user's arguments, and return the problem of ``subject``, a function or a module."""
    if success is not None and not callable(success):
        raise TypeError(f"success={success!r} is not allowed: pass a function, or use target_loss")
    if not isinstance(subject, nn.Module):
        if not callable(subject):
            raise TypeError(f"the subject must be a function or an nn.Module, not {subject!r}")
        if loss is not None or data is not None:
            raise TypeError("loss and data go with an nn.Module: a function is its own loss")
        return Problem(subject, success)
    if not callable(loss):
        raise TypeError(
            "a study of an nn.Module needs loss=: a function of (outputs, targets) together with "
            "data=(inputs, targets), or a function of the module"
        )
    if data is not None and not (isinstance(data, tuple | list) and len(data) == 2):
        raise TypeError(f"data must be a pair (inputs, targets), not {type(data).__name__}")
    tensors = module_parameters(subject).tensors
    return Problem(
        OnModule(subject, loss, data),
        None if success is None else OnModule(subject, success, data),
        tuple(torch.Size((*p.shape, 2)) if p.is_complex() else p.shape for p in tensors),
    )
