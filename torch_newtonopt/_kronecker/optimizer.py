"""``KroneckerAdam`` as a ``torch.optim.Optimizer``. Its formulas are in ``method.py``."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._torch_internals import untraced
from . import groups
from .finite import FiniteCheck, cleared_unless, squared_norm
from .gradients import WorkSpace, gradient_of, is_half_precision, move, refuse_unsupported
from .method import direction, new_state, renews_at
from .rates import base_rate
from .stored import restored_state


class KroneckerAdam(torch.optim.Optimizer):
    """Adam in a basis of a few Householder reflections on each side of a layer, for small batches.

    It stands where ``torch.optim.AdamW`` stood, and needs no closure and no tuning. It takes its
    rate from the size of the initial weights, warms up, and then lets the rate fall, so that the
    weights are good wherever training stops. To fine-tune a trained network, pass ``lr``.

    For a ``p × q`` weight, a step takes about ``17 · reflections · p · q`` operations. The state is
    Adam's, one more byte for each weight, and ``3 · reflections · (p + q)`` numbers.

    Args:
        params: The parameters or parameter groups, as in ``torch.optim``. Groups may differ in
            every option.
        lr: The rate, as for Adam. If it is given here, or written into ``param_groups`` by a
            scheduler or by your code, it is used as it is, with no schedule on top.
        betas: The most that the momentum keeps of itself in a step, which it approaches as the run
            goes on, and what the second moment keeps.
        eps: A gradient far below this is taken as zero.
        weight_decay: Multiplies the weights by ``1 − lr · weight_decay`` in each step, as in AdamW.
        total_steps: The length of the run, if it is known. The rate then falls to zero at its end.
        reflections: How many directions are tracked on each side of a weight matrix.
        maximize: Maximize the loss instead.

    Examples:
        >>> import torch, torch_newtonopt as no
        >>> model = torch.nn.Linear(3, 1)
        >>> optimizer = no.KroneckerAdam(model.parameters())
        >>> for _ in range(300):
        ...     x = torch.randn(32, 3)
        ...     loss = torch.nn.functional.mse_loss(model(x), x.sum(1, keepdim=True))
        ...     optimizer.zero_grad()
        ...     loss.backward()
        ...     optimizer.step()
        >>> loss.item() < 1e-2
        True
    """

    state: Any

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor | None = None,
        betas: tuple[float, float] = (0.999, 0.9),
        eps: float = 1e-12,
        weight_decay: float = 0.0,
        *,
        total_steps: int | None = None,
        reflections: int = 16,
        maximize: bool = False,
    ) -> None:
        super().__init__(params, {**groups.checked_options(locals()), "base_lr": None})
        self._finite, self._work_space = FiniteCheck(), WorkSpace()
        base = base_rate(self._params())
        groups.set_base_rate(self.param_groups, base)
        if lr is None:
            self.defaults.update(lr=base, base_lr=base)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._finite, self._work_space = FiniteCheck(), WorkSpace()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. Without an ``lr`` of their own, they get the rate of the constructor."""
        brings_rate = isinstance(param_group, dict) and "lr" in param_group
        super().add_param_group(param_group)
        group = self.param_groups.pop()
        group.update(groups.checked_options(group))
        for param in group["params"]:
            refuse_unsupported(param)
        if not brings_rate and self.defaults["base_lr"] is not None:
            group["lr"] = None
        groups.join(self.param_groups, group)

    def _params(self) -> Iterator[Tensor]:
        return (param for group in self.param_groups for param in group["params"])

    @untraced
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step along the gradients. Return the loss of ``closure``, which is called once.

        If any gradient is not finite, the step is skipped with a warning.
        """
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        if active := [p for p in self._params() if p.grad is not None and p.numel()]:
            device = active[0].device.type
            casts = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
            # Inference mode spares each of the many small operations autograd's bookkeeping.
            with (
                torch.inference_mode(),
                torch.autocast(device, enabled=False) if casts else nullcontext(),
            ):
                self._step({param: gradient_of(param) for param in active})
        return loss

    def _step(self, gradients: dict[Tensor, Tensor]) -> None:
        norms = {param: squared_norm(gradient) for param, gradient in gradients.items()}
        may_read = any(renews_at(self.state.get(p, {}).get("step", 0) + 1) for p in gradients)
        if (finite := self._finite.all_finite([*norms.values()], may_read)) is False:
            return
        if self.param_groups[0]["step"] == 0:  # the weights may have been loaded or drawn anew
            groups.set_base_rate(self.param_groups, base_rate(self._params()))
        for group in self.param_groups:
            rate, betas, decay = groups.next_rate(group), group["betas"], group["weight_decay"]
            for param in group["params"]:
                if (given := gradients.pop(param, None)) is None:
                    continue
                gradient, scratch = self._work_space.like(given)
                gradient.copy_(-given if group["maximize"] else given)
                active = cleared_unless(finite, gradient, norm := norms[param])
                state = self.state[param] or self._new_state(param, gradient, group["reflections"])
                step = direction(state, gradient, scratch, norm, betas, group["eps"], active)
                move(param, state, step, rate, active * rate * decay if decay else 0.0)

    def _new_state(self, param: Tensor, gradient: Tensor, reflections: int) -> Any:
        refuse_unsupported(param)  # it may have been sharded since it was added
        # Tensors that are made in inference mode could not be loaded into from a checkpoint.
        with torch.inference_mode(False):
            state = self.state[param] = dict(new_state(gradient, reflections))
            if is_half_precision(param):
                state["remainder"] = torch.zeros_like(gradient)
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load the state and the options, or refuse those of another optimizer or model."""
        restored: dict[Any, Any] = {}

        def take_state(_: Any, saved: dict[str, Any]) -> dict[str, Any]:
            restored.update(restored_state(saved, self.param_groups))
            return {**saved, "state": {}}  # torch would cast it to the dtypes of the parameters

        # The user's hooks see the whole state, before and after.
        with (
            self.register_load_state_dict_pre_hook(take_state),
            self.register_load_state_dict_post_hook(lambda _: self.state.update(restored), True),
        ):
            super().load_state_dict(state_dict)
