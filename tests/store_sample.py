"""``make sample``: store the state of each method that the present format has no sample of.

A sample is the model and the state after some iterations, and the weights 3 iterations later.
"""

import copy
from pathlib import Path

import torch
from batches import started, train
from support import EVERY, training, weights

from torch_newtonopt._kronecker.stored import FORMAT
from torch_newtonopt._optim.migrations import VERSION


def sample(method):
    model, optimizer, closure = training(method, max_iter=7)
    optimizer.step(closure)
    stored = {"model": copy.deepcopy(model.state_dict()), "optimizer": optimizer.state_dict()}
    optimizer.param_groups[0]["max_iter"] = 3
    optimizer.step(closure)
    return {**stored, "later": weights(model)}


def kronecker_sample():
    model, optimizer = started(27, torch.float64, total_steps=100, weight_decay=0.01)
    stored = copy.deepcopy({"model": model.state_dict(), "optimizer": optimizer.state_dict()})
    train(model, optimizer, range(27, 30))
    return {**stored, "later": weights(model)}


if __name__ == "__main__":
    if not (path := Path(__file__).parent / "stored" / f"kronecker-v{FORMAT}.pt").exists():
        torch.save(kronecker_sample(), path)
    path = Path(__file__).parent / "stored" / f"optimizers-v{VERSION}.pt"
    old = torch.load(path, weights_only=True) if path.exists() else {}
    new = {method.__name__: sample(method) for method in EVERY if method.__name__ not in old}
    if new:
        torch.save({**old, **new}, path)
    print(f"added to {path.name}: {', '.join(new) or 'nothing'}")
