"""Closures that Hypothesis builds from parts."""

from dataclasses import dataclass

import numpy as np
import torch
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional
from torch.nn.utils.parametrizations import weight_norm
from torch.utils.checkpoint import checkpoint

WIDTH = 4


class Part(nn.Module):
    """``forward(inner, h)``, from ``[points, WIDTH]`` to the same."""

    def __init__(self, forward, inner=None):
        super().__init__()
        self._forward, self.inner = forward, inner or nn.Linear(WIDTH, WIDTH)
        self.register_buffer("table", torch.linspace(0.5, 1.5, 3))

    def forward(self, h):
        return self._forward(self, h)


def hooked(part, h):
    h = part.inner(h).tanh()
    if h.requires_grad:
        h.register_hook(lambda grad: grad * 1)
    return h


def by_numpy(part, h):
    h = part.inner(h)
    return h * torch.from_numpy(np.where(h.detach().numpy() > 0, 1.0, 0.5)).to(h.dtype)


def by_list(part, h):
    h = part.inner(h)
    return h * (1.0 if h[0].tolist()[0] > 0 else 0.9)


def by_item(part, h):
    h = part.inner(h)
    return h.tanh() if h[0, 0].item() > 0 else h.sin()


def by_tensor(part, h):
    h = part.inner(h)
    return h.tanh() if h[0, 0] > 0 else h.sin()


def guarded_index(part, h):
    h = part.inner(h).tanh()
    place = (6 * h.detach()[0, :1]).floor().long()
    return h * part.table[place] if ((place >= 0) & (place < 3)).all() else h


def in_a_buffer(part, h):
    out = h.new_zeros(h.shape)
    out[:, :2], out[:, 2:] = part.inner(h)[:, :2].tanh(), h[:, 2:]
    return out


def solved(part, h):
    matrix = part.inner.weight @ part.inner.weight.T + torch.eye(WIDTH, dtype=h.dtype)
    return torch.cholesky_solve(h.T, torch.linalg.cholesky(matrix)).T + part.inner.bias


def recurrent(kind):
    return lambda: Part(
        lambda p, h: p.inner(h.unsqueeze(0).expand(2, -1, -1))[0][-1], kind(WIDTH, WIDTH)
    )


LAYERS = {
    "dense": lambda: Part(lambda p, h: p.inner(h).tanh()),
    "used twice": lambda: Part(lambda p, h: p.inner(p.inner(h).sin())),
    "transposed": lambda: Part(lambda p, h: p.inner(h).tanh() @ p.inner.weight),
    "skip": lambda: Part(lambda p, h: h + p.inner(h).relu_()),
    "layer norm": lambda: nn.LayerNorm(WIDTH),
    "batch norm": lambda: nn.BatchNorm1d(WIDTH),
    "dropout": lambda: nn.Dropout(0.2),
    "weight norm": lambda: weight_norm(nn.Linear(WIDTH, WIDTH)),
    "convolution": lambda: Part(
        lambda p, h: p.inner(h[:, None])[:, 0], nn.Conv1d(1, 1, 3, padding=1)
    ),
    "embedding": lambda: Part(
        lambda p, h: h + p.inner(torch.arange(len(h)) % 3), nn.Embedding(3, WIDTH)
    ),
    "coupled": lambda: Part(lambda p, h: p.inner(h - h.mean(0)).tanh()),
    "gru": recurrent(nn.GRU),
    "lstm": recurrent(nn.LSTM),
    "checkpoint": lambda: Part(lambda p, h: checkpoint(p.inner, h.sin(), use_reentrant=False)),
    "hook": lambda: Part(hooked),
    "numpy": lambda: Part(by_numpy),
    "tolist": lambda: Part(by_list),
    "item": lambda: Part(by_item),
    "branch": lambda: Part(by_tensor),
    "guarded index": lambda: Part(guarded_index),
    "buffer": lambda: Part(in_a_buffer),
    "solve": lambda: Part(solved),
}


def slope(model, x):
    x = x.clone().requires_grad_()
    u = model(x)
    return u + torch.autograd.grad(u.sum(), x, create_graph=True)[0][:, :1]


def slope_by_backward(model, x):
    x = x.clone().requires_grad_()
    (u := model(x)).sum().backward(inputs=[x], create_graph=True)
    return u + x.grad[:, :1]


OUTPUTS = {
    "values": lambda model, x: model(x),
    "slope": slope,
    "slope by backward": slope_by_backward,
    "with a weight": lambda model, x: torch.cat([model(x), model[0].bias[:2].expand(1, -1)]),
}

# Each is ½ Σ r².
SPELLINGS = {
    "square": lambda r: r.square().sum() / 2,
    "product": lambda r: 0.5 * (r * r).mean() * r.numel(),
    "mse": lambda r: functional.mse_loss(r + 1, torch.ones_like(r), reduction="sum") / 2,
    "dot": lambda r: r.flatten() @ r.flatten() / 2,
    "norm": lambda r: r.norm() ** 2 / 2,
    "in two": lambda r: (r[:3].pow(2).sum() + (2 * r[3:]).abs().square().sum() / 4) / 2,
    "huber": lambda r: functional.huber_loss(r, torch.zeros_like(r), "sum", 1e9),
}


@dataclass(frozen=True)
class Recipe:
    layers: tuple[str, ...]
    output: str
    spelling: str
    points: int
    offset: float
    scale: float
    seed: int

    def model(self, dtype=torch.float64):
        torch.manual_seed(self.seed)
        middle = [LAYERS[name]() for name in self.layers]
        return nn.Sequential(nn.Linear(2, WIDTH), *middle, nn.Linear(WIDTH, 2)).to(dtype)

    def residuals(self, model):
        steps = torch.arange(2 * self.points, dtype=model[0].bias.dtype)
        u = OUTPUTS[self.output](model, (steps * steps + self.seed).sin().view(-1, 2))
        return self.scale * ((u + self.offset) - (torch.arange(len(u))[:, None] % 3 + self.offset))

    def loss(self, model):
        return SPELLINGS[self.spelling](self.residuals(model))


recipes = st.builds(
    Recipe,
    st.lists(st.sampled_from(list(LAYERS)), max_size=3).map(tuple),
    st.sampled_from(list(OUTPUTS)),
    st.sampled_from(list(SPELLINGS)),
    st.sampled_from([4, 5, 24]),
    st.sampled_from([0.0, 100.0]),
    st.sampled_from([1.0, 1e-3, 1e3]),
    st.integers(0, 99),
)

options = st.fixed_dictionaries(
    {},
    optional={
        "bounds": st.just((-0.4, 1.2)),
        "weight_decay": st.just(0.01),
        "max_eval": st.just(20),
        "lr": st.just(0.5),
    },
)
