"""Finds the buffers, such as BatchNorm's statistics, that go with a start's fitted parameters.

A study optimizes parameters alone, and discards what each call writes to the module's buffers.
``Study.load_best`` needs them, so that the module gives the study's loss after ``eval()``.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..._warn import warn
from .on_module import OnModule, OwnData

_LOSS_RTOL = 1e-3  # how closely evaluation mode must reproduce the loss of training mode
_BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)
Buffers = dict[str, Tensor]


def fitted_buffers(
    loss: OnModule, x: Tensor, start: Tensor, own: OwnData, surround: Callable[[], Any]
) -> Buffers | None:
    """Return values of the buffers with which evaluation mode gives the training loss at ``x``.

    Only the buffers that the loss writes are returned, and None if no such values are found. The
    loss at ``start`` sets the scale of rounding errors. Every call runs inside ``surround()``.
    """
    before = {k: b for k, b in loss.module.named_buffers() if b.layout == torch.strided}
    if not before:
        return {}
    loss = loss.private()

    def evaluate(at: Tensor, buffers: Buffers) -> tuple[float, Buffers]:
        values = loss.values(at.clone().requires_grad_())
        values.update({name: buffer.clone() for name, buffer in buffers.items()})
        with surround():
            return loss.call(values, own).item(), values

    def keep_input(name: str, _: nn.Module, args: Any, kwargs: Any) -> None:
        inputs[name] = (*args, *kwargs.values())[0]

    inputs: dict[str, Tensor] = {}
    for name, layer in loss.module.named_modules():
        if isinstance(layer, _BATCH_NORMS):
            layer.register_forward_pre_hook(partial(keep_input, name), with_kwargs=True)
    trained, values = evaluate(x, {})
    written = {k: values[k].detach() for k in before if not torch.equal(values[k], before[k])}
    if not written:
        return {}
    for name, batch in inputs.items():
        if f"{name}.running_mean" in written:
            # Training divides by the biased variance, though running_var tracks the unbiased one.
            channels = batch.detach().transpose(0, 1).flatten(1).to(x.dtype)
            written[f"{name}.running_mean"] = channels.mean(1)
            written[f"{name}.running_var"] = channels.var(1, correction=0)
    rounding = torch.finfo(x.dtype).eps * abs(evaluate(start, {})[0])
    for name in written:
        loss.module.get_submodule(name.rpartition(".")[0]).training = False
    if not abs(evaluate(x, written)[0] - trained) <= _LOSS_RTOL * abs(trained) + rounding:
        return None
    return {name.partition(".")[2]: buffer.cpu() for name, buffer in written.items()}


def load_buffers(module: nn.Module, buffers: Buffers | None) -> None:
    """Copy ``buffers`` into ``module``, or warn if they are unknown or do not fit it."""
    own = dict(module.named_buffers())
    shapes = {name: buffer.shape for name, buffer in own.items()}
    if buffers is not None and all(shapes.get(name) == b.shape for name, b in buffers.items()):
        with torch.no_grad():
            for name, buffer in buffers.items():
                own[name].copy_(buffer)
    elif own:
        warn(
            "load_best has set the parameters, but it has no buffers (such as BatchNorm's running "
            "statistics) that give the study's loss after module.eval(): keep the mode that was "
            "studied, or refit them, as torch.optim.swa_utils.update_bn does"
        )
