"""The ordinary training loop, for the tests of KroneckerAdam."""

import torch
from support import deep_network, mse, samples

import torch_newtonopt as no


def batch_loss(model, step):
    """The loss on a batch that depends on the step alone."""
    first = next(model.parameters())
    return mse(model, [part.to(first) for part in samples(32, seed=step)])


def train(model, optimizer, steps, loss=batch_loss, after=lambda: None):
    for step in range(steps) if isinstance(steps, int) else steps:
        optimizer.zero_grad()
        loss(model, step).backward()
        optimizer.step()
        after()


def started(steps=0, dtype=torch.float32, **options):
    """A small network and its optimizer, after some steps."""
    model = deep_network(dtype=dtype)
    optimizer = no.KroneckerAdam(model.parameters(), **options)
    train(model, optimizer, steps)
    return model, optimizer


def tensors_in(state):
    """Copies of all tensors in a nest of dicts."""
    if isinstance(state, dict):
        return [tensor for part in state.values() for tensor in tensors_in(part)]
    return [state.clone()] if isinstance(state, torch.Tensor) else []
