"""Whatever the route, the Jacobian is that of ``torch.autograd.functional``."""

import pytest
import torch
from support import linearized
from torch import nn
from torch.autograd.functional import jacobian
from torch.nn.utils.parametrizations import weight_norm
from torch.utils.checkpoint import checkpoint

import torch_newtonopt as no
from torch_newtonopt._least_squares import model as models
from torch_newtonopt._least_squares.jacobians import choice, routes
from torch_newtonopt._studies.on_module import OnModule

pytestmark = pytest.mark.filterwarnings("ignore:the Jacobian of")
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


# A module, its residuals, and the route that they should take.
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
    "weight norm": (lambda: mlp(weight_norm(nn.Linear(6, 6))), plain, "rows"),
    "radial": (Radial, plain, "rows"),
    "BatchNorm in eval": (lambda: mlp(nn.BatchNorm1d(6)).eval(), plain, "rows"),
    "conv1d": (lambda: convolutions(nn.Conv1d), lambda m: m(points(2, 4)), "rows"),
    "conv2d": (lambda: convolutions(nn.Conv2d), lambda m: m(points(2, 4, 4)), "rows"),
    "attention": (attention, lambda m: m(points(3, 4)), "rows"),
    "checkpoint": (mlp, lambda m: checkpoint(m, points(2), use_reentrant=False), "rows"),
    "BatchNorm": (lambda: mlp(nn.BatchNorm1d(6)), plain, "rows, and vmap"),
    "PReLU and GroupNorm": (lambda: mlp(nn.PReLU(), nn.GroupNorm(2, 6)), plain, "rows, and vmap"),
    "centred": (mlp, lambda m: (u := plain(m)) - u.mean(), "vmap"),
    "neighbours": (mlp, lambda m: plain(m).diff(dim=0), "vmap"),
    "cumulative": (mlp, lambda m: plain(m).cumsum(0).repeat(2, 1), "vmap"),
    "weakly coupled": (mlp, lambda m: (u := plain(m)) + 1e-5 * u.roll(32), "vmap"),
}


def problem(name, seed):
    torch.manual_seed(seed)
    module = CASES[name][0]().double()
    return module, nn.utils.parameters_to_vector(module.parameters()).detach()


def expected(module, residuals, x):
    return jacobian(lambda w: OnModule(module, residuals, None)(w).flatten(), x)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("way", ["closure", "function"])
@pytest.mark.parametrize("seed", [0, 1])
def test_jacobian(name, way, seed, monkeypatch):
    if seed:  # in several chunks
        monkeypatch.setattr(routes.Block, "rows_at_once", 16)
    (module, x), (_, residuals, route) = problem(name, seed), CASES[name]

    def loss(model):
        return residuals(model).square().sum() / 2

    subject = (
        (module, lambda: loss(module)) if way == "closure" else (x, OnModule(module, loss, None))
    )
    model, router = linearized(*subject)
    (taken,) = router.routes
    true = expected(module, residuals, x)
    true = true if taken.order is None else true[taken.order]
    torch.testing.assert_close(model.jacobian[0], true, rtol=1e-9, atol=1e-11)
    assert taken.name.partition(" over")[0] == route


def test_a_route_that_stops_holding_is_replaced():
    (module, x), mix = problem("plain", 0), torch.zeros(())

    def residuals(model):
        return (u := plain(model)) + mix * u.flip(0)

    router = linearized(module, lambda: residuals(module).square().sum() / 2)[1]
    assert router.terms[0].route == "rows"
    mix.fill_(0.5)
    model, _ = linearized(module, lambda: residuals(module).square().sum() / 2, router)
    torch.testing.assert_close(model.jacobian[0], expected(module, residuals, x))


def test_a_penalty_goes_on_the_diagonal():
    module, x = problem("plain", 0)
    model, router = linearized(
        module, lambda: sum(p.square().sum() for p in module.parameters()) + 0
    )
    assert {term.route for term in router.terms} == {"diagonal"}
    torch.testing.assert_close(model.columns[0], torch.full_like(x, 2))


@pytest.mark.parametrize("name", ["sequences", "cumulative"])
def test_a_jacobian_that_is_too_large_to_keep_gives_the_same_run(name, monkeypatch):
    def run():
        module, _ = problem(name, 0)
        optimizer = no.LevenbergMarquardt(module.parameters(), max_iter=4)
        optimizer.step(lambda: (CASES[name][1](module) - 1).square().mean())
        return optimizer.result

    kept = run()
    monkeypatch.setattr(models, "_KEPT", 0)
    monkeypatch.setattr(choice, "_HELD", 0)
    chunked = run()
    assert chunked.n_eval > kept.n_eval
    torch.testing.assert_close(chunked.x, kept.x)


def test_a_slow_route_gets_one_warning_with_its_cause():
    torch.manual_seed(0)
    module = nn.Sequential(
        nn.Linear(8, 16), nn.BatchNorm1d(16), nn.Tanh(), nn.Linear(16, 1)
    ).double()
    x, optimizer = points(4, 8).view(-1, 8), no.LevenbergMarquardt(module.parameters(), max_iter=2)
    with pytest.warns(UserWarning, match="BatchNorm in training mode") as caught:
        [optimizer.step(lambda: (module(x) - x[:, :1].sin()).square().mean()) for _ in range(2)]
    assert len(caught) == 1
