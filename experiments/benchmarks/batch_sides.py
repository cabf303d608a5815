"""The optimizers of the benchmark on small batches, and the training loop that they all run in."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from time import process_time
from unittest import mock

import torch
from pytorch_optimizer import SOAP
from torch import Tensor, nn

import torch_newtonopt as no
from experiments.networks.batched import BatchTask

_WARM_UP = 0.05  # the share of a peer's schedule over which its rate rises
_LEAST_MUON_SIDE = 16  # a thinner matrix is an input or output layer, which Muon leaves to AdamW

Update = Callable[[], object]  # changes the weights, after ``backward``


@dataclass(frozen=True)
class Side:
    """An optimizer with its schedule.

    ``prepare(network, steps, rate)`` returns the update. Our sides ignore the rate.
    """

    name: str
    prepare: Callable[[nn.Module, int, float], Update]
    tuned: bool = True


def train(task: BatchTask, side: Side, steps: int, rate: float) -> Iterator[int]:
    """Run the ordinary training loop, and yield the count of steps after each one."""
    update = side.prepare(task.network, steps, rate)
    for step in range(1, steps + 1):
        task.network.zero_grad()
        task.loss().backward()
        update()
        yield step


def _scheduled(optimizers: list[torch.optim.Optimizer], steps: int, rate: float) -> Update:
    """Return an update whose rate rises linearly, and falls to zero along a cosine."""
    shares = iter((step + 0.5) / steps for step in range(steps))

    def update() -> None:
        done = next(shares)
        now = rate * min(done / _WARM_UP, 1) * (1 + math.cos(math.pi * done)) / 2
        for optimizer in optimizers:
            optimizer.param_groups[0]["lr"] = now
            optimizer.step()

    return update


def _as_matrices(params: list[nn.Parameter]) -> tuple[list[Tensor], Update]:
    """Return the parameters with kernels viewed as matrices, and a function for their gradients.

    Muon takes only matrices, and SOAP is twice as fast on them.
    """
    views = {p: p.detach().flatten(1).requires_grad_() for p in params if p.ndim > 2}

    def pass_gradients() -> None:
        for p, view in views.items():
            view.grad = None if p.grad is None else p.grad.flatten(1)

    return [views.get(p, p) for p in params], pass_gradients


def _adamw(network: nn.Module, steps: int, rate: float) -> Update:
    optimizer = torch.optim.AdamW(network.parameters(), weight_decay=0.0, fused=True)
    return _scheduled([optimizer], steps, rate)


def _soap(network: nn.Module, steps: int, rate: float) -> Update:
    params, pass_gradients = _as_matrices(list(network.parameters()))
    update = _scheduled([SOAP(params, weight_decay=0.0, precondition_1d=True)], steps, rate)
    return lambda: (pass_gradients(), update())


@cache
def _bfloat16_is_slow() -> bool:
    """Return whether this processor multiplies matrices faster in float32 than in bfloat16."""

    def seconds(matrix: Tensor) -> float:
        began = process_time()
        for _ in range(10):
            matrix @ matrix
        return process_time() - began

    return seconds(torch.ones(256, 256).bfloat16()) > seconds(torch.ones(256, 256))


def _muon(network: nn.Module, steps: int, rate: float) -> Update:
    """Muon takes the hidden matrices and AdamW the rest, at one rate, as Muon's authors advise."""
    embeddings = {m.weight for m in network.modules() if isinstance(m, nn.Embedding)}
    head = [m for m in network.modules() if isinstance(m, nn.Linear)][-1].weight
    hidden = {
        p: None
        for p in network.parameters()
        if p.ndim > 1 and min(p.flatten(1).shape) >= _LEAST_MUON_SIDE
        if p not in {head, *embeddings}
    }
    rest = [p for p in network.parameters() if p not in hidden]
    matrices, pass_gradients = _as_matrices(list(hidden))
    optimizers = [
        torch.optim.Muon(matrices, weight_decay=0.0, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW(rest, weight_decay=0.0, fused=True),
    ]
    scheduled = _scheduled(optimizers, steps, rate)

    def update() -> None:
        pass_gradients()
        # Muon stays in float32 where emulating bfloat16 would slow it up to 30 times.
        cast = Tensor.clone if _bfloat16_is_slow() else Tensor.bfloat16
        with mock.patch.object(Tensor, "bfloat16", cast):
            scheduled()

    return update


def _ours(network: nn.Module, steps: int, rate: float) -> Update:
    return no.KroneckerAdam(network.parameters()).step


def _ours_to_an_end(network: nn.Module, steps: int, rate: float) -> Update:
    return no.KroneckerAdam(network.parameters(), total_steps=steps).step


ADAMW = Side("AdamW", _adamw)
PEERS = [ADAMW, Side("Muon", _muon), Side("SOAP", _soap)]
OPEN_ENDED = Side("KroneckerAdam", _ours, tuned=False)
TO_AN_END = Side("with total_steps", _ours_to_an_end, tuned=False)
SIDES = [OPEN_ENDED, TO_AN_END, *PEERS]
