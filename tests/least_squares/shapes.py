"""Small networks for each way to compute a Jacobian, and their Jacobians by plain autograd."""

import warnings

import torch
from torch import nn
from torch.autograd.functional import jacobian
from torch.nn.utils import parametrize, prune
from torch.nn.utils.parametrizations import orthogonal, spectral_norm, weight_norm
from torch.utils.checkpoint import checkpoint

from torch_newtonopt._studies.problems.on_module import OnModule

N = 70


def points(*shape):
    generator = torch.Generator().manual_seed(1)
    return torch.randn(N, *shape, generator=generator, dtype=torch.float64)


def mlp(*middle, outputs=1):
    return nn.Sequential(
        nn.Linear(2, 6), *middle, nn.Tanh(), nn.Linear(6, 6), nn.SiLU(), nn.Linear(6, outputs)
    )


def slope(u, x):
    return torch.autograd.grad(u.sum(), x, create_graph=True)[0]


def pde(model):
    x = points(2).requires_grad_()
    u = model[0](x)[:, 0]
    u_x, u_t = slope(u, x).unbind(1)
    return u_t + model[1].weight * u * u_x - model[1].bias.exp() * slope(u_x, x)[:, 0]


def joined_at_the_same_points(model):
    x = points(2).requires_grad_()
    u = model(x)
    return torch.cat((u[:, 0], slope(u, x).flatten(), u[:5, 0])) - 1


def shared():
    layer = nn.Linear(6, 6)
    return mlp(nn.Tanh(), layer, nn.Tanh(), layer)


class Radial(nn.Module):
    def __init__(self):
        super().__init__()
        self.weights, self.centres = nn.Parameter(torch.randn(8)), nn.Parameter(torch.randn(8, 2))

    def forward(self, x):
        distances = self.centres.square().sum(1, keepdim=True) + x.square().sum(1) + 1
        return self.weights @ torch.addmm(distances, self.centres, x.T, alpha=-2).sqrt()


def convolutions(kind):
    layers = kind(2, 3, 3, stride=2, padding=1), nn.Tanh(), kind(3, 2, 2), nn.Flatten()
    return nn.Sequential(*layers, nn.Linear(2, 2))


def attention():
    layer = nn.TransformerEncoderLayer(4, 2, 4, dropout=0.0, activation="gelu", batch_first=True)
    return nn.Sequential(layer, nn.Flatten(), nn.Linear(12, 1))


def plain(model):
    return model(points(2))


class Operator(nn.Module):
    """A DeepONet, whose entry (i, j) pairs function i with place j."""

    def __init__(self):
        super().__init__()
        self.branch, self.trunk = mlp(outputs=4), mlp(outputs=4)
        self.bias = nn.Parameter(torch.tensor(0.3))

    def forward(self, product, places):
        return product(self.branch(points(2)[:9]), self.trunk(places))

    def as_in_deepxde(self, branch, trunk):
        fields = torch.einsum("bi,ni->bn", branch, trunk)
        fields += self.bias
        return fields


def on_a_grid(product):
    return lambda model: model(product or model.as_in_deepxde, points(2)[20:33])


def slopes_of_each_function(model):
    x = points(2)[20:33].requires_grad_()
    return torch.stack([u + slope(u, x)[:, 0] for u in model(model.as_in_deepxde, x)])


def quadrature(model):
    u, rule = model(points(4, 2).view(-1, 2)), torch.block_diag(*points(1, 3))
    return u[:N] - rule @ u[N:]


class Splines(nn.Module):
    """Two layers of a KAN. The second has a computed weight."""

    def __init__(self):
        super().__init__()
        self.first, self.second = (nn.Parameter(torch.randn(*s)) for s in ((2, 3, 5), (3, 2, 5)))

    def forward(self, x):
        for weight in (self.first, self.second.tanh()):
            bumps = (-((x[..., None] - torch.linspace(-2, 2, 5)) ** 2)).exp()
            x = torch.einsum("pfb,fhb->pfh", bumps, weight).sum(1)
        return x


def tied(model):
    """One weight whole, in part, transposed and with two biases."""
    first, weight = model[0](points(2)).tanh(), model[2].weight
    hidden = model[2](first).tanh() @ weight + first[:, :4] @ weight[:, 1:5].T
    return model[4](nn.functional.linear(hidden, weight, model[0].bias).tanh())


def tied_to_a_lookup(model):
    """One use of the weight has a rule for rows, and the other has none."""
    return plain(model) + model[0].weight[torch.arange(N) % 6, :1]


class LowRank(nn.Module):
    """A computed weight that has more values than there are parameters."""

    def __init__(self):
        super().__init__()
        self.left, self.right = (nn.Parameter(torch.randn(12, 1)) for _ in range(2))

    def forward(self, x):
        return (x @ (self.left @ self.right.T)).tanh().sum(1)


def operator_with_prelu():
    """Its branch has a weight with no rule, so that its output is a computed weight."""
    operator = Operator()
    operator.branch = mlp(nn.PReLU(), outputs=4)
    return operator


class Computed(nn.Module):
    """The parametrization ``formula(V, *others)``, with further parameters of these shapes."""

    def __init__(self, formula, *shapes):
        super().__init__()
        self.formula = formula
        self.others = nn.ParameterList(torch.randn(shape) / 3 for shape in shapes)

    def forward(self, weight):
        return self.formula(weight, *self.others)


def computed(layer, formula, *shapes):
    return parametrize.register_parametrization(layer, "weight", Computed(formula, *shapes))


def old_weight_norm(layer):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        return nn.utils.weight_norm(layer)


# Each turns a square linear layer into one whose weight is computed.
PARAMETRIZATIONS = {
    "weight norm": weight_norm,
    "old weight norm": old_weight_norm,
    "norms of columns": lambda f: weight_norm(f, dim=1),
    "one norm": lambda f: weight_norm(f, dim=None),
    "spectral norm": lambda f: spectral_norm(f).eval(),
    "factorised": lambda f: computed(f, lambda v, s: s.exp() * v, (f.in_features, 1)),
    "scaled on both sides": lambda f: computed(
        f, lambda v, r, c: r.exp() * v * c.exp(), (f.in_features, 1), (f.in_features,)
    ),
    "constant factor": lambda f: computed(f, lambda v: v / 3),
    "pruned": lambda f: prune.random_unstructured(f, "weight", 0.3),
    "positive": lambda f: computed(f, lambda v: nn.functional.softplus(v) / len(v)),
    "symmetric": lambda f: computed(f, lambda v: v.triu() + v.triu(1).T),
    "centred rows": lambda f: computed(f, lambda v: v - v.mean(1, keepdim=True)),
    "low-rank update": lambda f: computed(
        f, lambda v, b, a: v + 0.5 * (b @ a), (f.in_features, 2), (2, f.in_features)
    ),
}


def normed_everywhere():
    module = mlp()
    for layer in module[::2]:
        weight_norm(layer)
    return module


def normed_operator():
    operator = Operator()
    for network in (operator.branch, operator.trunk):
        weight_norm(network[2])
    return operator


def also_taken_directly(model):
    """The direction of a normalised weight is another layer's plain weight."""
    direction = model[2].parametrizations.weight.original1
    hidden = nn.functional.linear(model[:3](points(2)), direction.T, model[0].bias)
    return model[3:](hidden)


# A module, its residuals, and the start of the name of the route that they should take.
CASES = {
    "plain": (mlp, plain, "rows"),
    "several outputs": (lambda: mlp(outputs=3), plain, "rows"),
    "flattened outputs": (lambda: mlp(outputs=3), lambda m: (plain(m) - 1).T.flatten(), "rows"),
    "sequences": (lambda: mlp(outputs=2), lambda m: m(points(3, 2)), "rows"),
    "shared weights": (shared, plain, "rows"),
    "two passes": (mlp, lambda m: plain(m) - m(-points(2)), "rows"),
    "sliced": (mlp, lambda m: plain(m)[5:-9], "rows"),
    "strided and masked": (mlp, lambda m: plain(m)[::2][points()[::2] > -1], "rows"),
    "permuted": (mlp, lambda m: plain(m)[points().argsort()], "rows"),
    "concatenated": (mlp, lambda m: torch.cat((plain(m), m(points(2)[:7] + 1))), "rows"),
    "joined at the same points": (mlp, joined_at_the_same_points, "rows"),
    "summed over groups": (mlp, lambda m: m(points(3, 2)).sum(1), "rows"),
    "unknown coefficients": (lambda: nn.Sequential(mlp(), nn.LayerNorm(1)), pde, "rows"),
    "dead units": (lambda: mlp(nn.ReLU()), lambda m: plain(m).relu() + 0 * plain(m), "rows"),
    "LayerNorm": (lambda: mlp(nn.LayerNorm(6)), plain, "rows"),
    **{
        name: (lambda wrap=wrap: mlp(wrap(nn.Linear(6, 6))), plain, "rows")
        for name, wrap in PARAMETRIZATIONS.items()
    },
    "orthogonal": (lambda: mlp(orthogonal(nn.Linear(6, 6))), plain, "rows"),
    "weight norm in a PDE": (
        lambda: nn.Sequential(normed_everywhere(), nn.LayerNorm(1)),
        pde,
        "rows",
    ),
    "weight norm in two passes": (normed_everywhere, lambda m: plain(m) - m(-points(2)), "rows"),
    "weight norm in an operator": (normed_operator, slopes_of_each_function, "rows"),
    "weight norm in a checkpoint": (
        normed_everywhere,
        lambda m: checkpoint(m, points(2), use_reentrant=False),
        "rows",
    ),
    "weight norm, tied": (normed_everywhere, also_taken_directly, "rows"),
    "weight norm of kernels": (
        lambda: convolutions(lambda *args, **options: weight_norm(nn.Conv1d(*args, **options))),
        lambda m: m(points(2, 4)),
        "rows",
    ),
    "radial": (Radial, plain, "rows"),
    "BatchNorm in eval": (lambda: mlp(nn.BatchNorm1d(6)).eval(), plain, "rows"),
    "conv1d": (lambda: convolutions(nn.Conv1d), lambda m: m(points(2, 4)), "rows"),
    "conv2d": (lambda: convolutions(nn.Conv2d), lambda m: m(points(2, 4, 4)), "rows"),
    "attention": (attention, lambda m: m(points(3, 4)), "rows"),
    "checkpoint": (mlp, lambda m: checkpoint(m, points(2), use_reentrant=False), "rows"),
    "wide pictures": (
        lambda: nn.Sequential(nn.Conv2d(1, 2, 2), nn.Tanh(), nn.Flatten(), nn.Linear(32, 1)),
        lambda m: m(points(1, 5, 5)),
        "rows",
    ),
    "tied": (mlp, tied, "rows"),
    "operator": (Operator, on_a_grid(lambda b, t: b @ t.T), "rows"),
    "operator by broadcasting": (Operator, on_a_grid(lambda b, t: (b[:, None] * t).sum(2)), "rows"),
    "operator with a bias in place": (Operator, on_a_grid(None), "rows"),
    "operator with slopes": (Operator, slopes_of_each_function, "rows"),
    "quadrature": (lambda: mlp(nn.Linear(6, 30), nn.Linear(30, 6)), quadrature, "rows"),
    "splines": (Splines, plain, "rows"),
    "matrix times vector": (lambda: nn.Linear(14, 1), lambda m: points(14) @ m.weight[0], "rows"),
    "operator with PReLU": (operator_with_prelu, on_a_grid(lambda b, t: b @ t.T), "rows"),
    "tied to a lookup": (mlp, tied_to_a_lookup, "rows, and vmap"),
    "low rank": (LowRank, lambda m: m(points(12)), "rows"),
    "BatchNorm": (lambda: mlp(nn.BatchNorm1d(6)), plain, "rows, and vmap"),
    "PReLU and GroupNorm": (lambda: mlp(nn.PReLU(), nn.GroupNorm(2, 6)), plain, "rows, and vmap"),
    "centred": (mlp, lambda m: (u := plain(m)) - u.mean(), "vmap"),
    "neighbours": (mlp, lambda m: plain(m).diff(dim=0), "vmap"),
    "cumulative": (mlp, lambda m: plain(m).cumsum(0).repeat(2, 1), "vmap"),
    "weakly coupled": (mlp, lambda m: (u := plain(m)) + 1e-5 * u.roll(32), "vmap"),
}


def detach_stored_weights(module):
    """A weight that a hook has computed and stored would keep the module from being copied."""
    for layer in module.modules():
        if "weight" in vars(layer):
            layer.weight = layer.weight.detach()


def problem(name, seed):
    torch.manual_seed(seed)
    module = CASES[name][0]().double()
    detach_stored_weights(module)
    return module, nn.utils.parameters_to_vector(module.parameters()).detach()


def expected(module, residuals, x):
    detach_stored_weights(module)
    return jacobian(lambda w: OnModule(module, residuals, None)(w).flatten(), x)
