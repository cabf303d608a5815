"""The buffers that go with a start's parameters, such as the statistics of BatchNorm."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..._warn import warn
from .on_module import OnModule, Own

_SAME_LOSS = 1e-3  # of the trained loss, which the written statistics must give again
_BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)
Buffers = dict[str, Tensor]


def fitted_buffers(
    loss: OnModule, x: Tensor, start: Tensor, own: Own, surround: Callable[[], Any]
) -> Buffers | None:
    """The buffers that the loss writes, set so that evaluation mode gives the same loss at ``x``.

    None if no such values are found. Every call of the loss runs in ``surround()``.
    """
    before = {k: b for k, b in loss.module.named_buffers() if b.layout == torch.strided}
    if not before:
        return {}
    loss = loss.private()

    def measure(at: Tensor, buffers: Buffers) -> tuple[float, Buffers]:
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
    trained, values = measure(x, {})
    written = {k: values[k].detach() for k in before if not torch.equal(values[k], before[k])}
    if not written:
        return {}
    for name, batch in inputs.items():
        if f"{name}.running_mean" in written:
            # Training normalises by the biased variance, though it keeps a mean of the unbiased.
            channels = batch.detach().transpose(0, 1).flatten(1).to(x.dtype)
            written[f"{name}.running_mean"] = channels.mean(1)
            written[f"{name}.running_var"] = channels.var(1, correction=0)
    rounding = torch.finfo(x.dtype).eps * abs(measure(start, {})[0])
    for name in written:
        loss.module.get_submodule(name.rpartition(".")[0]).training = False
    if not abs(measure(x, written)[0] - trained) <= _SAME_LOSS * abs(trained) + rounding:
        return None
    return {name.partition(".")[2]: buffer.cpu() for name, buffer in written.items()}


def load_buffers(module: nn.Module, buffers: Buffers | None) -> None:
    own = dict(module.named_buffers())
    if buffers is not None and all(
        k in own and own[k].shape == b.shape for k, b in buffers.items()
    ):
        with torch.no_grad():
            for name, buffer in buffers.items():
                own[name].copy_(buffer)
    elif own:
        warn(
            "load_best has set the parameters, but it has no buffers (such as BatchNorm's running "
            "statistics) that give the study's loss after module.eval(): keep the mode that was "
            "studied, or refit them, as torch.optim.swa_utils.update_bn does"
        )
