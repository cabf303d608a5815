"""Each special case in the planning of a Jacobian, on a problem that needs it."""

from functools import reduce
from types import SimpleNamespace

import pytest
import torch
from shapes import N, attention, mlp, plain, points, problem
from support import linearized
from torch import nn
from torch.nn.utils.parametrizations import weight_norm

import torch_newtonopt as no
from torch_newtonopt._least_squares.jacobians import choice
from torch_newtonopt._least_squares.jacobians.colours import colourings
from torch_newtonopt._least_squares.jacobians.factored import FactoredJacobian
from torch_newtonopt._least_squares.jacobians.layers import layers
from torch_newtonopt._least_squares.jacobians.layout import Layout
from torch_newtonopt._least_squares.jacobians.owners import MIXED, NOBODY, Ownership, find_owners
from torch_newtonopt._least_squares.jacobians.places import Place
from torch_newtonopt._least_squares.jacobians.uses import Use

pytestmark = pytest.mark.filterwarnings("ignore:the Jacobian of")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def routes_of(module, *terms):
    model, _ = linearized(module, lambda: sum(r(module).square().sum() for r in terms))
    return [term.route for term in model.terms]


def outputs(*shape):
    """A tensor whose own shape is all that a colouring can go by."""
    return torch.ones(shape, requires_grad=True).sin()


# Residuals, and a count of colours that only one of the guesses gives.
COLOURS = {
    "leading axes": (lambda: torch.cat((outputs(5, 2), outputs(6, 2))), 2),
    "all but a piece's last axis": (lambda: outputs(5, 3, 2).flatten(), 2),
    "a piece's first axis": (lambda: outputs(5, 3, 2).flatten(), 6),
    "the last axis": (lambda: torch.cat((outputs(3, 5), outputs(3, 6)), dim=1), 3),
    "a piece's last axis": (lambda: outputs(3, 5).flatten(), 3),
    "channels": (lambda: outputs(5, 2, 3), 2),
}


@pytest.mark.parametrize("name", COLOURS)
def test_the_points_may_lie_along(name):
    residuals, count = COLOURS[name]
    assert count in map(len, colourings(residuals(), 100))


def test_a_colouring_is_offered_once_however_deep_the_graph():
    assert len(colourings(reduce(torch.add, range(1200), outputs(5)), 100)) == 1


@pytest.mark.parametrize(
    ("inputs", "rows", "route"),
    [
        (12, 3, "rows"),
        (2000, 2, "rows"),
        (12, 2, "loop over residuals"),
        (11, N, "vmap over 12 parameters"),
    ],
)
def test_few_rows_or_columns_take_plain_passes(inputs, rows, route):
    module = nn.Linear(inputs, 1).double()
    assert routes_of(module, lambda m: m(points(inputs)[:rows]))[0].name == route


def test_colours_and_terms_that_are_alike_share_one_search():
    first, second = routes_of(mlp(outputs=2).double(), plain, lambda m: m(-points(2)))
    assert first is second
    assert first.sites[0] is first.sites[1]


def test_a_bias_joins_its_weight():
    (route,) = routes_of(mlp().double(), plain)
    assert [bias is not None for _, bias in route.weights()] == [True] * 3


def test_attention_is_planned_in_as_few_passes_as_a_plain_network():
    def passes(module, x):
        seen = []

        def residuals(model):
            r = model(x)
            r.register_hook(lambda gradient: seen.append(1))
            return r

        routes_of(module.double(), residuals)
        return len(seen)

    norms = [nn.LayerNorm(6), nn.Linear(6, 6), nn.LayerNorm(6), nn.Linear(6, 6)]
    assert passes(attention(), points(3, 4)) <= passes(mlp(*norms), points(2))


@pytest.mark.parametrize("limits", [{"_MOST_COLOURS": 2}, {"_FACTORS": 0, "_FACTORS_PER_VALUE": 0}])
def test_rows_give_way_beyond_their_limits(limits, monkeypatch):
    for name, value in limits.items():
        monkeypatch.setattr(choice, name, value)
    assert routes_of(mlp(outputs=3).double(), plain)[0].name.startswith("vmap")


@pytest.mark.parametrize(
    ("passes", "length", "graph", "affordable"),
    [
        (30, 10**7, 10**8, True),  # few passes, however long
        (100, 10**5, 10**8, True),
        (100, 10**6, 10**8, False),  # too much to hold
        (1000, 1000, 1000, True),  # many passes, but quick ones
        (1000, 1000, 10**5, False),
    ],
)
def test_plain_passes_or_matrix_free_steps(passes, length, graph, affordable):
    block = SimpleNamespace(survey=SimpleNamespace(total=graph))
    assert choice._affordable(block, passes, length) == affordable


def test_derivatives_that_are_stored_in_float32_may_be_rounded():
    true = torch.ones(1, 3, dtype=torch.float64)
    for kept_as, wrong in ((torch.float32, False), (torch.float64, True)):
        assert choice.disagree(true + 1e-5, true, true, torch.float64, kept_as).any() == wrong


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("name", ["shared weights", "LayerNorm", "weight norm"])
def test_autocast_goes_by_rows(name, dtype):
    @torch.autocast("cpu", dtype)
    def residuals(model):
        return model(points(2).float()).float()

    assert routes_of(problem(name, 0)[0].float(), residuals)[0].name == "rows"


def owners_of(backward, dtype=torch.float32):
    return find_owners(lambda v: [backward(v)], 4, torch.zeros(1, 1, dtype=dtype), [])[0].tolist()


def test_a_subnormal_value_gets_no_wrong_owner():
    assert owners_of(lambda v: v * 0.6 * torch.tensor([1, 2.0**-149, 1, 1])) == [0, NOBODY, 2, 3]


def test_a_value_that_has_cancelled_to_rounding_does_not_couple_rows():
    assert owners_of(lambda v: torch.stack([v[0], 1e-6 * v.sum()])) == [0, NOBODY]


def test_a_sum_over_residuals_shows_in_16_bits():
    assert owners_of(lambda v: torch.stack([v[3], v.sum() / 9]), torch.bfloat16) == [3, MIXED]


@pytest.mark.parametrize(
    ("owners", "pattern"),
    [([0, 0, 1, NOBODY, 2, 2], (2, 0)), ([NOBODY, 0, 1, 2, NOBODY, NOBODY], (1, 1))],
)
def test_regular_rows_need_no_table(owners, pattern):
    found = Ownership.from_owners(torch.tensor(owners), 3)
    assert (found.group, found.shift, found.table) == (*pattern, None)


def test_a_table_that_is_mostly_padding_is_refused():
    assert Ownership.from_owners(torch.arange(-200, N).clamp_min(0), N) is None


def test_what_gets_no_rule():
    assert layers((outputs(3, 2) * outputs(3, 2)).grad_fn) == []
    assert layers(torch.bmm(outputs(2000, 1, 1), outputs(2000, 1, 1)).grad_fn) == []


@pytest.mark.parametrize(("size", "uses", "factored"), [(4, 8, True), (4, 9, False), (20, 9, True)])
def test_a_layer_with_many_uses_is_multiplied_out_if_that_is_smaller(size, uses, factored):
    place, like = Place.of(torch.arange(size**2).view(size, size)), torch.zeros(1, size**2)
    jacobian = FactoredJacobian(Layout([(place, None)], like), like, like.dtype)
    for _ in range(2):
        jacobian.add([Use(place, *torch.ones(2, 5, uses, size))], 5)
    jacobian.finish()
    (panel,) = jacobian.panels
    assert bool(panel.factors) == factored


def test_a_small_computed_weight_is_compiled(replayed):
    model, x = mlp(weight_norm(nn.Linear(6, 6))).double(), points(2)
    optimizer = no.LevenbergMarquardt(model.parameters(), max_iter=24, compile=True)
    calls = []

    def closure():
        calls.append(1)
        return (model(x) - x[:, :1].sin()).square().mean()

    optimizer.step(closure)
    assert len(calls) < optimizer.result.n_iter
